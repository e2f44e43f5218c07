"""A stop ends everything that its step started, and nothing else."""

import os
import signal
import subprocess
from contextlib import suppress

import pytest

from dagu_coordinator.operations import control
from dagu_worker.runtimes.process_table import MARKS_VARIABLE, Process, ProcessTable
from dagu_worker.runtimes.process_tree import ProcessTree
from tests.support.faults import processes_under
from tests.support.runner import Runner
from tests.support.site import steps_of
from tests.support.waiting import is_alive, wait_for

# It notes the stop signal and goes on, so that only SIGKILL ends it.
WORK = """
trap 'echo $1 >> heard' TERM
echo $$ >> pids
for _ in 1 2 3 4 5 6; do sleep 100 & wait; done
"""
ESCAPES = {
    "timeout": "timeout 300 sh work timeout &",
    "setsid": "setsid sh work setsid &",
    "job": "bash -c 'set -m; sh work job &'",
    "nohup": "nohup sh work nohup >/dev/null 2>&1 &",
    "daemon": "(setsid sh -c 'sh work daemon &' >/dev/null 2>&1 &)",
    "cleared": "(env -i sh work cleared &)",
    "cleared-daemon": "(env -i setsid sh work cleared-daemon >/dev/null 2>&1 &)",
    "unlimited-daemon": "bash -c 'ulimit -Sx unlimited; setsid sh work unlimited-daemon &'",
    "unmarked-child": "bash -c 'ulimit -Sx unlimited; env -i setsid sh work unmarked-child & wait' &",
}


@pytest.fixture
def here(tmp_path):
    """The steps' working directory. Whatever they leave running in it is killed afterwards."""
    folder = tmp_path / "here"
    (folder / "in").mkdir(parents=True)
    (folder / "work").write_text(WORK)
    (folder / "escape").write_text("\n".join(ESCAPES.values()))
    yield folder
    for pid in processes_under(folder):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def words(path):
    return path.read_text().split() if path.exists() else []


def started(here, count):
    wait_for(lambda: len(words(here / "pids")) >= count)
    return words(here / "pids")


@pytest.mark.parametrize("commands", ["'. ./escape; sleep 300'", "[. ./escape, sleep 300]"])
def test_what_left_the_process_group_gets_the_signal_the_grace_and_then_sigkill(anywhere, here, commands):
    run = anywhere.start(f"working_dir: {here}\nmax_clean_up_time_sec: 300\nsteps: [{{run: {commands}}}]")
    pids = started(here, len(ESCAPES))
    control.stop(anywhere.site.installation, *run)
    wait_for(lambda: set(words(here / "heard")) == set(ESCAPES))
    assert all(map(is_alive, pids))
    assert anywhere.stop(*run).state == "aborted"
    assert not processes_under(here)


def test_a_timeout_ends_what_left_the_process_group(run, here):
    ran = run(f"""
        working_dir: {here}
        max_clean_up_time_sec: 0.2
        steps: [{{id: s, timeout_sec: 2, run: [. ./escape, sleep 300]}}]
        """)
    assert ran.step("s").error == "timed out after 2s"
    assert words(here / "pids") and not processes_under(here)


def test_a_stop_between_two_tries_ends_what_the_first_left(run, here):
    ids = run.start(f"""
        working_dir: {here}
        max_clean_up_time_sec: 0.2
        steps: [{{id: s, run: 'setsid sh work & exit 1', retry_policy: {{limit: 1, interval_sec: 300}}}}]
        """)
    started(here, 1)
    wait_for(lambda: steps_of(run.site.run(*ids)) == {"s": "retrying"})
    run.stop(*ids)
    assert not processes_under(here)


def test_processes_that_fork_while_they_are_killed_all_end(run, here):
    (here / "spawn").write_text("""
        trap '' TERM
        for _ in $(seq 300); do setsid sleep 100 & echo $! >> pids; done
        wait
        """)
    ids = run.start(
        f"working_dir: {here}\nmax_clean_up_time_sec: 0\nsteps: [{{run: 'setsid sh spawn & sh spawn'}}]"
    )
    started(here, 10)
    run.stop(*ids)
    assert not processes_under(here)


def test_many_steps_stop_at_once(run, here):
    step = "- run: setsid sleep 300 & echo $! >> pids; wait\n"
    ids = run.start(f"type: graph\nworking_dir: {here}\nmax_clean_up_time_sec: 300\nsteps:\n{step * 100}")
    started(here, 100)
    run.stop(*ids)
    assert not processes_under(here)


def test_a_stop_spares_other_runs_and_what_a_finished_step_left(run, here):
    head = f"working_dir: {here}\nmax_clean_up_time_sec: 0.2\ntype: chain\n"
    other = run.start(head + "steps: [{run: sh work other}]")
    ids = run.start(head + "steps: [{run: 'setsid sh work left &'}, {id: last, run: sleep 300}]")
    pids = started(here, 2)
    run.site.running(*ids, step="last")
    run.stop(*ids)
    assert all(map(is_alive, pids)) and not words(here / "heard")
    run.stop(*other)


def test_a_run_inside_a_step_stops_in_its_own_way_and_leaves_nothing(site, here):
    site.write(
        "inner",
        f"""
        working_dir: {here}
        type: chain
        steps:
          - run: setsid sh -c 'echo $$ >> pids; exec sleep 300' &
          - signal_on_stop: SIGUSR1
            run: |
              trap 'echo USR1 >> heard' USR1; trap 'echo TERM >> heard' TERM
              sleep 300 & echo $! >> pids; wait
        """,
    )
    site.scheduler()
    run = Runner(site, "local", here)
    ids = run.start("max_clean_up_time_sec: 300\nsteps: [{run: dagu start inner}]")
    started(here, 2)
    run.stop(*ids)
    assert (site.finished("inner").attempt.state, words(here / "heard")) == ("aborted", ["USR1"])
    assert not processes_under(here)


def test_a_killed_workers_guard_ends_the_same_processes(site, here):
    site.write(
        "job",
        f"""
        type: chain
        steps:
          - {{working_dir: {here}/in, run: 'setsid sleep 300 & echo $! > left'}}
          - {{working_dir: {here}, run: [. ./escape, '. ./escape; sleep 300']}}
        """,
    )
    worker = site.spawn("start", "job")
    started(here, 2 * len(ESCAPES))
    worker.kill()
    wait_for(lambda: not any(site.tmp.iterdir()), what="the guard to finish")
    assert list(map(str, processes_under(here))) == words(here / "in/left")


def test_neither_a_reused_pid_nor_an_older_session_with_a_copied_mark_is_signalled(here):
    tree = ProcessTree()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as stranger:
        real = ProcessTable(0).by_pid[stranger.pid]
        tree._found = [Process(*real[:4], real.started - 1, ())]
        assert not tree.signal(ProcessTable(0), 0, nested=True)
    env = {MARKS_VARIABLE: tree.mark}
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True, env=env) as older:
        wait_for(lambda: tree.signal(ProcessTable(0), 0, nested=True))
        later = ProcessTree(tree.mark, since=ProcessTable(0).by_pid[older.pid].started + 1)
        assert not later.signal(ProcessTable(0), 0, nested=True)


def test_a_process_that_keeps_moving_to_a_new_pid_and_session_is_caught(run, here):
    (here / "hop").write_text("""
        trap '' TERM
        echo $$ >> pids
        sleep 0.02
        [ $1 = 0 ] || setsid sh hop $(($1 - 1)) &
        """)
    ids = run.start(
        f"working_dir: {here}\nmax_clean_up_time_sec: 0\nsteps: [{{run: 'sh hop 999; sleep 300'}}]"
    )
    started(here, 5)
    run.stop(*ids)
    assert not processes_under(here)
