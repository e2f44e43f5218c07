"""Filters find the right runs, and at a cost that history does not raise."""

import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest

from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.store import migrate, retention, run_order, runs
from dagu_coordinator.store.search import Filter, select_runs

AWKWARD = ("Team=Data", "team=ops", "a=b=c", "Über", "50%_", "=x", "two words")


def add(desk, *given):
    """Each is a DAG, a run id and labels."""
    model = desk.new_run("any", "any")
    new = [replace(model, dag=dag, run_id=run_id, labels=tuple(labels)) for dag, run_id, labels in given]
    desk.store.write(lambda tx: runs.create_all(tx, new))


def found(desk, limit=100, **wanted):
    return [each.run_id for each in desk.store.read(lambda tx: select_runs(tx, Filter(**wanted), limit))]


def index(desk):
    return sorted(desk.store.read(lambda tx: tx.rows("SELECT run, label, dag FROM run_labels")))


def test_a_label_is_found_whole_or_by_its_key_and_goes_with_its_run(desk):
    add(desk, ("job", "bare", []), ("job", "r", AWKWARD))
    for label in ("team", "TEAM=data", " team=ops ", "a", "a=b=c", "Über", "50%_", "two words"):
        assert found(desk, labels=[label]) == ["r"], label
    for label in ("tea", "data", "team=", "a=b", "%", "\0x\ud800", "x" * 5000):
        assert found(desk, labels=[label]) == [], label
    desk.store.write(lambda tx: run_order.move(tx, [(desk.get("job", "r").run, 77)]))
    assert found(desk, labels=["team"]) == ["r"]
    desk.store.write(lambda tx: retention.remove(tx, [77]))
    assert index(desk) == []


def test_an_upgrade_files_the_runs_that_are_there_as_new_ones_are_filed(desk, tmp_path):
    add(desk, ("job", "bare", []), ("job", "r", AWKWARD), ("other", "r", ["é" * 400]))
    filed, folder = (
        index(desk),
        shutil.copytree(Path(migrate.__file__).with_name("migrations"), tmp_path / "m"),
    )
    shutil.copy(next(folder.glob("*_labels.sql")), folder / "999_again.sql")
    desk.store.write(lambda tx: tx.run("DROP TABLE run_labels"))
    migrate.migrate(desk.store.driver, str(folder))
    assert index(desk) == filed != []


def test_every_mixture_of_filters_pages_through_exactly_its_runs(desk):
    def labels_of(n):
        return [label for label, every in (("half", 2), ("rare=1", 17)) if n % every == 0]

    add(desk, *((f"dag{n % 3}", str(n), labels_of(n)) for n in range(1, 121)))
    desk.store.write(lambda tx: tx.run("UPDATE runs SET created_at = id"))
    desk.store.write(lambda tx: tx.run("UPDATE attempts SET state = 'failed' WHERE run / 5 * 5 = run"))
    choices = ("", "dag1"), ([], ["half"], ["rare=1", "half"]), ([], [State.FAILED]), ((None, None), (30, 90))
    for dag, labels, states, (since, until) in product(*choices):
        expected = [
            str(n)
            for n in range(until or 120, (since or 1) - 1, -1)
            if dag in ("", f"dag{n % 3}") and {*labels} <= {*labels_of(n)} and not (states and n % 5)
        ]
        wanted = {"dag": dag, "labels": labels, "states": states, "since": since, "until": until}
        assert found(desk, 3, **wanted) == expected[:3], wanted
        rest = [each for each in expected if int(each) < 70]
        assert found(desk, before=70, triggers=[Trigger.MANUAL], **wanted) == rest, wanted


@pytest.mark.parametrize("desk", ["sqlite"], indirect=True)
def test_a_page_costs_no_more_behind_a_long_history(desk):
    def instructions(wanted):
        counted = []
        with desk.store.driver.writing() as tx:
            desk.store.driver._writer.set_progress_handler(lambda: counted.append(1), 10)
            assert len(select_runs(tx, wanted, 10)) == 5
            desk.store.driver._writer.set_progress_handler(None, 0)
        return len(counted)

    def grow(prefix, count):
        add(desk, *(("busy", f"{prefix}{n}", ["common"]) for n in range(count)))

    add(desk, *(("quiet", f"q{n}", ["common", "rare"]) for n in range(5)))
    desk.store.write(lambda tx: tx.run("UPDATE attempts SET state = 'failed'"))
    filters = [
        Filter(labels=["rare"]),
        Filter(labels=["common", "rare"]),
        Filter("quiet", labels=["common"]),
        Filter(labels=["common"], states=[State.FAILED]),
        Filter("quiet", [State.FAILED, State.QUEUED]),
        Filter(until=2**50, before=6),
    ]
    grow("few", 50)
    before = list(map(instructions, filters))
    grow("many", 1000)
    assert [each for each, cost in zip(filters, before, strict=True) if instructions(each) > 1.2 * cost] == []
