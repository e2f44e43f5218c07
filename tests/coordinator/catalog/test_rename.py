import os
import re
import signal
import subprocess
import sys
from datetime import UTC
from functools import partial
from itertools import pairwise
from pathlib import Path

import pytest

from dagu_common.clock import DAY
from dagu_common.errors import ConflictError, InvalidError
from dagu_common.protocol.state_keys import Space
from dagu_coordinator import store as store_package
from dagu_coordinator.catalog import writing
from dagu_coordinator.operations import cleanup, control, dags, rename, scheduling, state, webhooks
from dagu_coordinator.runs import renaming
from dagu_coordinator.schedule import alerts, sync
from dagu_coordinator.schedule.rules import rules_of
from dagu_coordinator.store import lease, renames, schedules
from dagu_coordinator.store.slot_records import Hold, Slot
from tests.support.waiting import wait_for

STEPS = "steps:\n  - {name: say, run: echo hello}\n"
HANDLED_APART = {"runs", "attempts", "events", "leftovers"}


def renamed(site, old, new):
    return rename.rename(site.installation, dags.find(site.installation, old), new)


def query(site, sql, *arguments):
    return site.installation.store.read(lambda tx: tx.column(sql, *arguments))


def tables_with_a_dag():
    folder = Path(store_package.__file__).with_name("migrations")
    script = re.sub(r"--.*", "", "\n".join(path.read_text() for path in sorted(folder.glob("*.sql"))))
    return set(re.findall(r"(?:CREATE (?:\S+ )?|ALTER )TABLE (\w+)[^;]*\bdag TEXT", script))


def counts(site, name):
    return {
        table: query(site, f"SELECT count(*) FROM {table} WHERE dag = ?", name)[0]
        for table in tables_with_a_dag()
    }


def test_a_rename_handles_every_table_that_has_a_dag_column():
    assert tables_with_a_dag() == {*renames.SIMPLE_TABLES, *HANDLED_APART}, "see store/renames.py"


@pytest.mark.parametrize(
    ("source", "name", "expected"),
    [
        (
            "# é old\nname: old  # why\nsteps: [{name: old}]\n",
            "new",
            "# é old\nname: new  # why\nsteps: [{name: old}]\n",
        ),
        ("{'name': \"old\", steps: []}", "a: b", "{'name': \"a: b\", steps: []}"),
        ("name: >-\n  old\nsteps: []\n", "null", 'name: "null"\nsteps: []\n'),
        ("steps: []\n---\nname: old\n", "new", "steps: []\n---\nname: old\n"),
    ],
)
def test_only_the_value_of_the_first_documents_name_is_rewritten(source, name, expected):
    assert writing.with_name(source, name) == expected


def test_a_refused_rename_changes_nothing(site):
    for name in ("old", "other", "former"):
        site.write(name, STEPS)
    site.write("alias", f"name: claimed\n{STEPS}")
    site.write("broken", "steps: 3\n")
    installation = site.installation
    state.put(installation, Space("dag", "stateful"), "key", 1, None)
    control.stop(installation, "former", site.enqueue("former"))
    (site.dags / "former.yaml").unlink()
    for name, error, reason in [
        ("other", ConflictError, "already exists"),
        ("claimed", ConflictError, "already exists"),
        ("former", ConflictError, "still has runs"),
        ("stateful", ConflictError, "still has state"),
        ("old", InvalidError, "already"),
        ("../out", InvalidError, "no slash"),
        ("", InvalidError, "1 to 128"),
    ]:
        with pytest.raises(error, match=reason):
            renamed(site, "old", name)
    with pytest.raises(InvalidError, match="must be valid"):
        renamed(site, "broken", "new")
    site.enqueue("old", "first")
    with pytest.raises(ConflictError, match="run first of old is queued"):
        renamed(site, "old", "new")
    assert sorted(os.listdir(site.dags)) == ["alias.yaml", "broken.yaml", "old.yaml", "other.yaml"]
    assert not installation.store.read(renames.recorded)


def test_nothing_of_a_former_dag_of_the_new_name_is_inherited(site):
    installation = site.installation
    for name in ("old", "new"):
        site.write(name, STEPS)
    webhooks.create(installation, former := dags.find(installation, "new"))
    scheduling.suspend(installation, former)
    os.unlink(former.path)
    renamed(site, "old", "new")
    assert not webhooks.every(installation)
    assert not scheduling.show(installation, dags.find(installation, "new")).suspended


def test_a_scan_from_before_a_rename_is_not_believed(site):
    site.write("old", f"schedule: 0 0 * * *\n{STEPS}")
    store, catalog = site.installation.store, site.installation.catalog
    term = store.write(lambda tx: lease.acquire(tx, "scheduler", lease.policy(tx), 0))
    catalog.scan()
    found = sync.changes([], stale := catalog.files)
    store.write(partial(sync.apply, term=term, found=found, first=True))
    renamed(site, "old", "new")

    late = sync.changes(store.read(schedules.all_dags), stale)
    assert [each.name for each in late] == ["new", "old"]
    store.write(partial(sync.apply, term=term, found=late, first=False))
    assert [(row.name, row.firing) for row in store.read(schedules.all_dags)] == [("new", True)]
    assert renaming.settle(catalog, store, term)
    assert not store.read(renames.names)


def test_a_slot_in_the_backlog_keeps_its_deadline(site):
    site.write("old", f"schedule: 0 0 * * *\nexpect: {{start_within: 1h}}\n{STEPS}")
    installation = site.installation
    dag = dags.find(installation, "old").dag
    [rule] = rules_of(dag, UTC)
    held = [Hold(slot := Slot(DAY, rule.key))]
    installation.store.write(lambda tx: schedules.record(tx, "old", held, []))
    installation.store.write(lambda tx: alerts.of_backlog(tx, dag, {rule.key: rule}, held))
    renamed(site, "old", "new")
    [rule] = rules_of(dags.find(installation, "new").dag, UTC)
    assert installation.store.read(partial(schedules.backlog, dag="new")) == [slot]
    assert query(site, "SELECT run_id FROM deadlines WHERE dag = 'new'") == [rule.run_id(slot)]


EVERYTHING = """
    name: old
    schedule: 0 0 1 1 *
    circuit_breaker: {threshold: 5}
    triggers: [{completed: other}, {file: "in/*.csv", stable_for: 1s}]
    steps:
      - {name: say, run: echo hello}
      - {name: keep, action: state.set, with: {key: cursor, value: 7}}
"""


@pytest.mark.long
def test_all_that_is_kept_under_a_name_goes_with_it(any_site):
    site, installation = any_site, any_site.installation
    site.write("old", EVERYTHING)
    (site.dags / "in").mkdir()
    site.write("after", f"triggers: [{{completed: old}}]\n{STEPS}")
    site.scheduler()
    wait_for(lambda: query(site, "SELECT 1 FROM watches WHERE has_baseline = 1"))
    site.put("in/a.csv", "a")
    first = site.finished("old").attempt
    site.finished("after")
    installation.logs.archive(first, first.finished_at)
    assert not installation.logs.live.sizes(first)
    webhook, _ = webhooks.create(installation, file := dags.find(installation, "old"))
    scheduling.suspend(installation, file)
    before, seen = counts(site, "old"), query(site, "SELECT first_seen_at FROM entries")

    said = site.dagu("rename", "old", "new").stderr
    assert "still in after.yaml" in said
    assert "/webhooks/new" in said
    wait_for(lambda: not installation.store.read(renames.recorded))
    assert not any(counts(site, "old").values())
    assert counts(site, "new") == before | {"events": before["events"] + 1}
    assert query(site, "SELECT first_seen_at FROM entries") == seen
    assert site.log("new", "say") == b"hello\n"
    assert state.get(installation, Space("dag", "new"), "cursor").value == "7"
    file = dags.find(installation, "new")
    assert (file.file_name, file.definition.source.split("\n")[1]) == ("new", "name: new")
    assert webhooks.get(installation, file).token_hash == webhook.token_hash
    assert scheduling.show(installation, file).suspended

    scheduling.resume(installation, file)
    site.put("in/b.csv", "b")
    wait_for(lambda: len(site.runs("new")) > 1)
    assert [
        Path(cause).name for cause in query(site, "SELECT cause FROM firings WHERE dag = 'new' ORDER BY id")
    ] == ["a.csv", "b.csv"]


@pytest.mark.long
def test_a_retry_after_a_rename_finds_its_children_and_its_folder_and_uses_the_new_name(site):
    site.write(
        "old",
        f"""
        steps:
          - {{id: note, run: echo kept > note}}
          - {{id: each, depends: note, action: dag.run, with: {{dag: inner}}, parallel: [a, b]}}
          - {{id: last, depends: each, run: cat note; echo $DAG_NAME}}
        ---
        name: inner
        steps:
          - run: echo $ITEM >> {site.tmp}/ran; test $ITEM = a -o -e {site.tmp}/mended
        """,
    )
    site.dagu("start", "old", exits=1)
    renamed(site, "old", "between")
    renamed(site, "between", "new")
    (site.tmp / "mended").touch()
    site.dagu("retry", "new")
    assert sorted((site.tmp / "ran").read_text().split()) == ["a", "b", "b"]
    assert site.log("new", "last") == b"kept\nnew\n"
    cleanup.remove_run(site.installation, "new", site.run("new").attempt.run_id)
    assert not [path for path in Path(site.installation.config.log_dir).rglob("*") if path.is_file()]


@pytest.mark.long
def test_a_live_scheduler_loses_and_doubles_no_slot(site):
    names = ["a", "b", "a"]
    site.write("a", "schedule: {every: 1s, if_running: queue}\nsteps: [{action: noop}]\n")
    site.scheduler()

    def is_renamed(old, new):
        try:
            return renamed(site, old, new)
        except ConflictError as error:
            assert "once its runs have ended" in str(error)

    for old, new in pairwise(names):
        wait_for(partial(lambda name, least: len(site.runs(name)) > least, old, len(site.runs())))
        wait_for(partial(is_renamed, old, new))
    least = len(site.runs()) + 1
    wait_for(lambda: len(site.runs()) > least)
    runs = site.runs()
    assert {run.dag for run in runs} == {"a"}
    assert {after.scheduled_at - before.scheduled_at for before, after in pairwise(runs)} == {1000}
    assert query(site, "SELECT name FROM dags") == ["a"]


# The real command, which is killed as it is about to make its Nth move on disk.
KILLED = """
import os, signal, sys
from dagu_cli.main import main
left = int(sys.argv.pop(1))
def before(event, _):
    global left
    if event == "os.rename" and (left := left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(before)
main()
"""


@pytest.mark.long
def test_a_rename_that_is_killed_at_any_move_is_finished_by_asking_again_or_by_the_scheduler(site):
    site.write("n0", f"name: n0\nschedule: 0 0 1 1 *\n{STEPS}")
    site.dagu("start", "n0")
    moves = 3  # The run's logs, the file's text and its name.
    for move in range(1, moves + 1):
        old, new = f"n{move - 1}", f"n{move}"
        command = [sys.executable, "-B", "-c", KILLED, str(move), "rename", old, new]
        assert subprocess.run(command, env=site.env).returncode == -signal.SIGKILL
        if move < moves:
            renamed(site, old, new)
        else:
            site.scheduler()
            wait_for(lambda: not site.installation.store.read(renames.recorded))
        assert [path.name for path in site.dags.glob("*.yaml")] == [f"{new}.yaml"]
        assert dags.find(site.installation, new).name == new
        assert site.log(new, "say") == b"hello\n"
    wait_for(lambda: query(site, "SELECT name FROM dags") == [new])
