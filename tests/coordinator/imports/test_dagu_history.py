"""Dagu's runs and logs, brought into either store."""

import os
import re
import shutil
from itertools import count

import pytest

from dagu_common import clock
from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_common.protocol.status import outputs_of
from dagu_coordinator.operations import history
from dagu_coordinator.operations.imports import dagu, dagu_history
from dagu_coordinator.operations.imports.dagu import Count
from dagu_coordinator.store import retention, run_order
from dagu_coordinator.store.search import Filter
from tests.support.api import serving
from tests.support.dagu_home_writer import (
    ABORTED,
    FAILED,
    ONE_STEP,
    QUEUED,
    RETRY,
    RUNNING,
    SKIPPED,
    WAITING,
    DaguHome,
)
from tests.support.site import Site, steps_of

THEN = clock.now() // SECOND * SECOND - 5 * HOUR
TWO_STEPS = "steps:\n  - {name: first, command: exit 9, output: A}\n  - {name: second, command: echo $A}\n"


@pytest.fixture
def home(tmp_path):
    return DaguHome(tmp_path / "go")


def bring(site, home, config="", report=lambda *_: None):
    return dagu.import_home(site.installation, str(home.path), config, report)


def ids(site, **wanted):
    return [run.run_id for run in history.search(site.installation, Filter(**wanted), 1000)][::-1]


def own_run(site, run_id, at):
    """One of ours, as if it had been queued then."""
    site.write("job", ONE_STEP)
    site.enqueue("job", run_id)
    sql = "UPDATE runs SET created_at = ? WHERE run_id = ?"
    site.installation.store.write(lambda tx: tx.run(sql, at, run_id))


def failed_half_way(home):
    first = home.node("job", "r", THEN, "first", out=b"one\n", outputVariables={"A": "A=one=1"})
    error = "exit status 3\nrecent stderr (tail):\nno\n"
    second = home.node("job", "r", THEN, "second", FAILED, err=b"no\n", error=error, retryCount=2)
    more = {"paramsList": ["WHO=two words", "1=a"], "labels": ["team=data"], "source": TWO_STEPS}
    handler = home.node("job", "r", THEN, "onFailure", out=b"alarm\n")
    return home.run("job", "r", THEN, FAILED, nodes=[first, second], onFailure=handler, **more), first


def test_attempts_steps_outputs_and_logs_arrive_and_the_source_is_only_read(any_site, home):
    folder, kept = failed_half_way(home)
    large = os.urandom(2_500_000)
    home.run("job", "r", THEN + MINUTE, QUEUED, into=folder)
    again = home.node("job", "r", THEN + 2 * MINUTE, "second", out=large)
    home.run("job", "r", THEN + 2 * MINUTE, into=folder, nodes=[kept, again], triggerType=RETRY)
    before = home.contents()
    assert bring(any_site, home)[1:] == ([], [])
    assert home.contents() == before
    found, first = any_site.run("job", "r"), any_site.run("job", "r", 1)
    assert [(each.cause, each.state) for each in found.attempts] == [
        ("first", "failed"),
        ("manual", "succeeded"),
    ]
    assert (found.attempt.trigger_type, found.attempt.created_at) == ("manual", THEN)
    assert (found.attempt.param_values, found.attempt.label_list) == (
        {"WHO": "two words", "1": "a"},
        ["team=data"],
    )
    assert [(value.name, value.data) for value in outputs_of(found.status)] == [("A", b"one=1")]
    assert steps_of(first) == {"first": "succeeded", "second": "failed", "onFailure": "succeeded"}
    assert first.attempt.error == 'step "second" failed: exit status 3'
    assert (first.status.steps[1].exit_code, first.status.steps[1].retries) == (3, 2)
    assert (any_site.log("job", "first"), any_site.log("job", "second")) == (b"one\n", large)
    assert any_site.log("job", "second", stream="stderr", attempt=1) == b"no\n"
    assert any_site.log("job", "onFailure", attempt=1) == b"alarm\n"


@pytest.mark.parametrize("holder", ["children/child_", "subdags/sub_"])
def test_children_hang_from_their_steps_and_go_with_their_root(site, home, holder):
    calling = home.node("top", "t", THEN, "fan", children=[{"dagRunId": "c"}])
    root = home.run("top", "t", THEN, nodes=[calling])
    home.child(root, ("top", "t"), "kid", "c", THEN + 1, holder)
    home.child(root, ("kid", "c"), "leaf", "a", THEN + 2, holder)
    assert bring(site, home).counts[Count.CHILDREN] == 2
    top, kid, leaf = site.runs()
    assert (kid.parent, kid.parent_step, kid.root) == (top.run, "fan", top.run)
    assert (leaf.parent, leaf.root, leaf.depth, site.log("leaf", "work")) == (kid.run, top.run, 2, b"a\n")
    site.installation.store.write(lambda tx: retention.remove(tx, [top.run]))
    assert site.runs() == []


def test_imported_runs_take_their_places_in_time_among_ours(any_site, home):
    for minute in (1, 3, 5):
        own_run(any_site, f"m{minute}", THEN + minute * MINUTE)
    for minute in (2, 4, 6):
        home.run("job", f"m{minute}", THEN + minute * MINUTE)
    bring(any_site, home)
    home.run("job", "m0", THEN)
    assert bring(any_site, home).counts[Count.PRESENT] == 3
    any_site.enqueue("job", "m7")
    assert ids(any_site) == ids(any_site, dag="job") == [f"m{minute}" for minute in range(8)]
    assert ids(any_site, since=THEN + 2 * MINUTE, until=THEN + 5 * MINUTE) == ["m2", "m3", "m4", "m5"]
    assert any_site.log("job", "work", "m4") == b"m4\n"


def test_every_column_that_names_a_run_moves_with_it(site):
    sql = """SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c
             WHERE t.type = 'table' AND c.name IN ('run', 'parent', 'root')"""
    assert {*site.installation.store.read(lambda tx: tx.rows(sql)), ("runs", "id")} == {*run_order.REFERENCES}


@pytest.mark.parametrize("store", ["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def test_an_import_that_is_interrupted_at_any_write_is_finished_by_the_next(
    tmp_path, request, store, monkeypatch
):
    monkeypatch.setattr(dagu_history, "BATCH", 2)
    home = DaguHome(tmp_path / "go")
    root = home.run("job", "m0", THEN)
    home.child(root, ("job", "m0"), "job", "m1", THEN + MINUTE)
    home.run("job", "m4", THEN + 4 * MINUTE)
    for point in count():
        url = request.getfixturevalue("postgres").new_database() if store == "postgres" else ""
        site = Site(tmp_path / str(point), DAGU_STORE_URL=url)
        request.addfinalizer(site.close)
        for minute in (2, 3, 5):
            own_run(site, f"m{minute}", THEN + minute * MINUTE)
        if not interrupted(site, home, point):
            break
        assert ids(site) == sorted(ids(site))
        assert bring(site, home).faults == []
        assert ids(site) == [f"m{minute}" for minute in range(6)]
        assert [site.log("job", "work", each) for each in ("m0", "m1", "m4")] == [b"m0\n", b"m1\n", b"m4\n"]
    assert point > 6


def interrupted(site, home, point):
    store, numbers = site.installation.store, count()

    def write(operation):
        result = type(store).write(store, operation)
        if next(numbers) == point:
            raise KeyboardInterrupt
        return result

    store.write = write
    try:
        bring(site, home)
    except KeyboardInterrupt:
        return True
    finally:
        del store.write
    return False


def test_a_second_import_follows_dagu_unless_the_run_was_retried_here(site, home):
    theirs = home.run("job", "theirs", THEN - MINUTE, FAILED)
    folder, _ = failed_half_way(home)
    bring(site, home)
    assert site.dagu("retry", "job", "--run-id", "r").stdout == "one=1\n"
    for each, run_id in ((theirs, "theirs"), (folder, "r")):
        home.run("job", run_id, THEN + HOUR, ABORTED, into=each)
    bring(site, home)
    assert [(run.run_id, run.state, run.number) for run in site.runs()] == [
        ("theirs", "aborted", 2),
        ("r", "succeeded", 2),
    ]


def test_an_attempt_that_dagu_queued_for_a_retry_is_kept_as_failed_and_does_not_start_afresh(site, home):
    site.write("job", ONE_STEP)
    home.queue_retry(folder := home.run("job", "r", THEN, FAILED), 1)
    home.run("job", "r", THEN + MINUTE, FAILED, into=folder, triggerType=RETRY, autoRetryCount=1)
    home.queue_retry(folder, 2)
    assert "had retries to come" in bring(site, home).warnings[0]
    found = site.run("job", "r")
    assert [(each.cause, each.state) for each in found.attempts] == [
        ("first", "failed"),
        ("automatic", "failed"),
    ]
    assert (found.attempt.trigger_type, found.attempt.active) == ("manual", False)


def test_a_remote_workers_silent_stream_has_no_file_and_is_no_fault(site, home):
    log = home.write("logs/job/r/0a1b2c/work.stdout.log", "far")
    paths = {"stdout": str(log), "stderr": str(log.with_name("work.stderr.log"))}
    home.run("job", "r", THEN, nodes=[{"step": {"name": "work"}, "status": 4, **paths}], workerId="far")
    assert (bring(site, home).faults, site.log("job", "work")) == ([], b"far")


def test_what_retention_would_remove_is_left_out_and_the_rest_is_under_it(site, home):
    site.write("counted", f"hist_retention_runs: 2\n{ONE_STEP}")
    site.write("forever", f"hist_retention_days: -1\n{ONE_STEP}")
    for dag in ("counted", "forever", "fileless"):
        for days in (40, 20, 1):
            home.run(dag, f"d{days}", THEN - days * DAY)
    assert bring(site, home).counts[Count.EXPIRED] == 2
    assert ids(site, dag="counted") == ids(site, dag="fileless") == ["d20", "d1"]
    assert ids(site, dag="forever") == ["d40", "d20", "d1"]
    assert sorted(site.installation.store.read(lambda tx: retention.due(tx, 9))) == [
        "counted",
        "fileless",
        "forever",
    ]


def test_unfinished_runs_wait_for_dagu_to_stop_and_are_then_ended(site, home):
    home.run("job", "cut", THEN, RUNNING)
    home.run("job", "asking", THEN + 1, WAITING)
    heartbeat = home.write("data/proc/job/job/proc_1.proc")
    result = bring(site, home)
    assert (len(result.faults), site.runs()) == (2, [])
    assert "Dagu seems to be running" in result.warnings[0]
    os.utime(heartbeat, (0, 0))
    assert len(bring(site, home).warnings) == 2
    assert [(run.state, run.active) for run in site.runs()] == [("failed", False), ("aborted", False)]
    assert steps_of(site.run("job", "cut")) == {"work": "failed"}


def test_what_cannot_be_read_is_named_and_stops_nothing_else(site, home):
    names = ("torn", "empty", "odd", "piped", "logless", "linked", "bare", "taken")
    attempts = {name: next(home.run("job", name, THEN + n).iterdir()) for n, name in enumerate(names)}
    with open(attempts["torn"] / "status.jsonl", "a") as file:
        file.write('{"name":"job","sta')
    (attempts["empty"] / "status.jsonl").write_text("")
    (attempts["odd"] / "status.jsonl").write_text('{"name": "job", "dagRunId": "odd", "status": 99}\n')
    (attempts["piped"] / "status.jsonl").unlink()
    os.mkfifo(attempts["piped"] / "status.jsonl")
    shutil.move(next(home.path.glob("logs/job/*_logless")), home.path / "aside")
    (link := next(home.path.glob("logs/job/*_linked/*/*.out"))).unlink()
    link.symlink_to(home.write("private", "not a log"))
    (attempts["bare"] / "dag.json").unlink()
    home.write("data/scheduler/state.json", '{"version": 3, "las')
    home.write("data/old-0123/old.20240101.dat")
    own_run(site, "taken", THEN + HOUR)
    result = site.dagu("import", "dagu", home.path, exits=1)
    for cause in (
        r"_empty/.*status.jsonl: it holds no whole status",
        r"_odd/.*status.jsonl: status: ",
        r"_piped/.*: it is not a regular file",
        r"a log of run logless of job: .*no such file",
        r"a log of run linked of job: .*symbolic link",
        r"the definition of run bare of job",
        r"state.json: it is not whole JSON",
        r"job has a run taken of its own",
        r"migrate history",
    ):
        assert re.search(cause, result.stderr), result.stderr
    assert re.search(r"Runs imported: +4\n", result.stdout)
    assert (site.run("job", "torn").attempt.state, site.log("job", "work", "linked")) == ("succeeded", b"")
    shutil.move(home.path / "aside", home.path / "logs/job" / attempts["logless"].parent.name)
    bring(site, home)
    assert site.log("job", "work", "logless") == b"logless\n"


def test_a_moved_home_with_folders_of_its_own_and_logs_beside_the_status_is_read(site, home):
    home.run("job", "moved", THEN)
    beside = {"step": {"name": "work"}, "status": SKIPPED, "stdout": "/old/place/work.stdout.log"}
    (next(home.run("job", "beside", THEN + 1, nodes=[beside]).iterdir()) / "work.stdout.log").write_text(
        "here"
    )
    home.path = home.path.rename(home.path.with_name("copy"))
    (home.path / "logs").rename(home.path / "journal")
    (home.path / "data/dag-runs").rename(home.path / "history")
    home.write("config.yaml", f"logDir: journal\npaths: {{dag_runs_dir: {home.path}/history}}\n")
    assert bring(site, home).faults == []
    assert (site.log("job", "work", "moved"), site.log("job", "work", "beside")) == (b"moved\n", b"here")


@pytest.mark.long
def test_a_folder_that_is_not_dagus_is_refused(site):
    assert "holds nothing of Dagu's" in site.dagu("import", "dagu", site.tmp, exits=1).stderr


@pytest.mark.long
def test_a_run_whose_definition_does_not_load_here_still_has_its_pages(site, home):
    home.run("job", "r", THEN, source="steps: [{name: work, type: chat, llm: {model: any}}]\n")
    bring(site, home)
    with serving(site, DAGU_HEADLESS="false") as api:
        assert api.run("job", "r")["nodes"][0]["statusLabel"] == "succeeded"
        assert api.get(f"{api.url}/dag-runs/job/r").status_code == 200
    assert site.dagu("logs", "job").stdout.endswith("\nr\n")


@pytest.mark.long
def test_a_running_parent_and_its_child_finish_though_an_import_moves_them(any_site, home):
    gate = any_site.root / "gate"
    any_site.write("top", "steps: [{action: dag.run, with: {dag: kid}}]\n")
    any_site.write("kid", f"steps:\n  - run: until test -e {gate}; do sleep 0.05; done\n")
    any_site.scheduler()
    any_site.enqueue("top", "live")
    before = any_site.running("kid").attempt.run
    for number in range(300):
        home.run("job", f"r{number}", THEN + number)
    bring(any_site, home)
    gate.touch()
    assert any_site.finished("top").attempt.state == "succeeded"
    assert any_site.run("kid").attempt.run > before + 300
    assert [run.dag for run in any_site.runs()[-3:]] == ["job", "top", "kid"]
