"""Step processes end when they should, and leave nothing behind."""

import os
import signal
from pathlib import Path

import pytest

from dagu_coordinator.store.logs import blocks
from tests.support.runner import Runner
from tests.support.site import steps_of
from tests.support.waiting import is_alive, wait_for

STUBBORN = "trap '' TERM; sh -c 'sleep 300 & echo $$ $!; wait' & echo $$; wait"


def test_nothing_survives_a_timeout_even_if_it_ignores_the_signal(anywhere):
    ran = anywhere(f'max_clean_up_time_sec: 0.2\nsteps: [{{id: s, timeout_sec: 1, run: "{STUBBORN}"}}]')
    assert ran.step("s").error == "timed out after 1s"
    assert ran.out()
    wait_for(lambda: not any(map(is_alive, ran.out().split())))


def test_a_stop_sends_the_chosen_signal_and_waits_for_the_clean_up(anywhere):
    started = anywhere.start("""
        max_clean_up_time_sec: 60
        steps:
          - id: s
            signal_on_stop: SIGUSR1
            run: trap 'sleep 0.2; echo tidied; exit 0' USR1; echo up; while true; do sleep 0.05 || true; done
        """)
    wait_for(lambda: anywhere.site.log(started[0], "s"))
    ran = anywhere.stop(*started)
    assert (ran.state, ran.out()) == ("aborted", "up\ntidied\n")


def test_a_step_ends_with_its_process_though_a_background_child_holds_its_output(anywhere):
    ran = anywhere("steps: [{run: 'sleep 100 & echo $!', output: PID}]")
    assert ran.state == "succeeded" and is_alive(ran.out().strip())
    os.kill(int(ran.out()), signal.SIGKILL)


def test_output_that_is_not_text_passes_through_a_variable(anywhere):
    ran = anywhere(r"""
        steps:
          - {id: a, run: printf 'a\377\0b', output: V}
          - {depends: a, run: 'printf %s "$V${env.V}" | od -An -tx1'}
        """)
    assert ran.out().split() == ["61", "ff", "62"] * 2


@pytest.mark.parametrize("steps", [200, pytest.param(5000, marks=pytest.mark.long)])
def test_many_short_steps_leave_no_process_descriptor_or_stray_text(anywhere, steps):
    process = Path(f"/proc/{getattr(anywhere.site, anywhere.place).pid}")

    def pipes():
        return [
            fd
            for fd in process.glob("fd/*")
            if any(kind in os.path.realpath(fd) for kind in ("pipe:", "pidfd"))
        ]

    before = len(pipes())
    ran = anywhere("max_active_steps: 16\nsteps:\n" + "- run: echo ok\n  log_output: merged\n" * steps)
    assert set(ran.steps.values()) == {"succeeded"}
    logs = anywhere.site.installation.logs
    assert {b"".join(blocks(logs, ran.found.log_key(name, "stdout"))) for name in ran.steps} == {b"ok\n"}
    wait_for(lambda: len(pipes()) <= before)
    children = [pid for file in process.glob("task/*/children") for pid in file.read_text().split()]
    assert all(map(is_alive, children))


def test_a_runs_directory_is_kept_only_for_a_local_failure(anywhere):
    failed, succeeded = (
        Path(anywhere(f"steps: [{{run: 'mkdir -p a/b; chmod 500 a; pwd; exit {code}'}}]").out().strip())
        for code in (1, 0)
    )
    wait_for(lambda: not succeeded.exists() and failed.exists() == (anywhere.place == "local"))


def test_output_past_the_log_limit_is_dropped_behind_a_marker_and_the_step_goes_on(site):
    site.configure("worker: {max_log_size: 1000}")
    site.scheduler()
    ran = Runner(site, "local", site.root)("""
        steps: [{id: fits, run: yes | head -c 1000}, {id: over, run: yes | head -c 500000; echo end >&2}]
        """)
    assert (ran.state, ran.out("fits"), ran.out("over", "stderr")) == ("succeeded", "y\n" * 500, "end\n")
    assert ran.out("over").startswith("y\n" * 500 + "\n[dagu: the rest of this output was dropped")


def test_a_run_killed_in_its_second_step_keeps_the_first_and_a_retry_goes_on_from_there(site):
    site.write(
        "two",
        """
        type: chain
        steps:
          - {id: one, run: 'echo kept ${attempt.id}', output: V}
          - {id: two, run: 'test ${attempt.id} = 1 || exec echo $V; echo $$; exec sleep 300'}
        """,
    )
    started = site.spawn("start", "two")
    pid = int(wait_for(lambda: site.log("two", "two")))
    site.running("two", step="two")
    started.kill()
    assert steps_of(site.finished("two")) == {"one": "succeeded", "two": "failed"}
    assert site.log("two", "one") == b"kept 1\n"
    wait_for(lambda: not is_alive(pid))
    assert site.dagu("retry", "two").stdout == "kept 1\n"


def test_a_run_that_cannot_be_launched_fails_once_and_the_next_one_runs(anywhere):
    dag = anywhere.write("params: dir=/dev/null/x\nworking_dir: $dir\nsteps: [{run: 'true'}]")
    bad, good = anywhere.site.enqueue(dag), anywhere.site.enqueue(dag, dir=str(anywhere.here))
    assert anywhere.wait(dag, good).state == "succeeded"
    (attempt,) = anywhere.wait(dag, bad).attempts
    assert "cannot use the working directory" in attempt.error


def test_a_copy_to_a_pipe_that_nobody_reads_fails_its_step_and_stalls_no_worker(run):
    os.mkfifo(run.here / "pipe")
    ran = run("steps: [{run: echo lost, stdout: $HERE/pipe}]")
    assert ran.state == "failed"
    assert f"cannot open {run.here}/pipe" in ran.error
