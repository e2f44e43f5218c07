import asyncio
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from dagu_common.errors import ConflictError, DaguError
from dagu_coordinator.store import migrate, runs
from dagu_coordinator.store.sqlite import SqliteDriver, network_file_system
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Topic, UnstorableError

MIGRATIONS = Path(migrate.__file__).with_name("migrations")


def in_one_group(store, operations):
    """Submit operations while the writer is held, so that they pile up."""

    async def main():
        entered, release = threading.Event(), threading.Event()
        first = store.submit(lambda tx: (entered.set(), release.wait()))
        entered.wait()
        rest = [store.submit(operation) for operation in operations]
        release.set()
        return (await asyncio.gather(first, *rest, return_exceptions=True))[1:]

    return asyncio.run(main())


def test_operations_that_pile_up_share_one_commit(desk):
    transactions = in_one_group(desk.store, [lambda tx: tx] * 50)
    assert len({id(tx) for tx in transactions}) == 1


@pytest.mark.parametrize("fault", ["SELECT 1 / ?", "INSERT INTO migrations VALUES (1 + ?)"])
def test_an_operation_that_fails_is_undone_and_harms_no_other(desk, fault):
    def fail_halfway(tx):
        runs.create(tx, desk.new_run("a", "undone"))
        tx.run(fault, 0)
        raise ValueError

    def creating(run_id):
        return lambda tx: runs.create(tx, desk.new_run("a", run_id))

    results = in_one_group(
        desk.store, [creating("before"), fail_halfway, creating("before"), creating("after")]
    )

    assert isinstance(results[1], Exception)
    assert isinstance(results[2], ConflictError)
    assert desk.store.read(lambda tx: tx.column("SELECT run_id FROM runs ORDER BY id")) == ["before", "after"]


def test_a_commit_in_another_process_is_noticed(desk):
    noticed = threading.Event()
    desk.store.listen(Topic.QUEUE, noticed.set)
    assert noticed.wait(30)  # Watching starts by assuming that anything may have changed.
    noticed.clear()
    with closing(Store(desk.open_driver())) as other:
        other.write(lambda tx: runs.create(tx, desk.new_run("a", "1")))
    assert noticed.wait(30)


@pytest.mark.parametrize("desk", ["postgres"], indirect=True)
def test_a_value_that_the_database_refuses_is_no_outage_and_stops_no_other(desk):
    good, too_long = (
        desk.new_run("a", "good"),
        replace(desk.new_run("a", "bad"), selector=os.urandom(9000).hex()),
    )
    operations = [partial(runs.create, run=each) for each in (too_long, good)]
    refused, stored = in_one_group(desk.store, operations)
    assert (type(refused), stored) == (UnstorableError, None)
    assert (desk.get("a", "bad"), desk.get("a", "good").state) == (None, "queued")


def test_a_later_migration_applies_once_and_keeps_the_data(desk, tmp_path):
    desk.add("a", "kept")
    later = shutil.copytree(MIGRATIONS, tmp_path / "later")
    (later / "999_more.sql").write_text("CREATE TABLE more (id {serial}); INSERT INTO more (id) VALUES (7);")
    with closing(desk.open_driver()) as driver:
        migrate.migrate(driver, str(later))
        migrate.migrate(driver, str(later))
    assert desk.store.read(lambda tx: tx.column("SELECT id FROM more")) == [7]
    assert desk.get("a", "kept").state == "queued"


def test_a_newer_store_is_refused_untouched(desk):
    desk.store.write(lambda tx: tx.run("INSERT INTO migrations VALUES (999)"))
    with pytest.raises(DaguError, match=r"schema version 999.*upgrade dagu-py"):
        Store(desk.open_driver())
    assert desk.store.read(lambda tx: tx.value("SELECT max(version) FROM migrations")) == 999


def test_concurrent_first_starts_on_sqlite_migrate_once(tmp_path):
    def identities(_):
        with closing(Store(SqliteDriver(str(tmp_path / "dagu.db")))) as store:
            return tuple(store.read(lambda tx: tx.column("SELECT store_id FROM identity")))

    with ThreadPoolExecutor(8) as pool:
        assert [len(each) for each in set(pool.map(identities, range(8)))] == [1]


def test_a_file_that_is_no_database_gets_a_clear_error(tmp_path):
    (tmp_path / "dagu.db").write_text("not a database, but long enough to be taken for one" * 100)
    with pytest.raises(DaguError, match=r"cannot use the store .*not a database"):
        SqliteDriver(str(tmp_path / "dagu.db"))


def test_a_network_file_system_is_detected_by_the_innermost_mount(tmp_path):
    mounts = tmp_path / "mounts"
    mounts.write_text(
        "/dev/a / ext4 rw 0 0\nhost:/x /srv/shared nfs4 rw 0 0\n/dev/b /srv/shared/disk xfs rw 0 0\n"
    )
    found = [
        network_file_system(path, str(mounts))
        for path in ("/srv/shared/data", "/srv/shared/disk/d", "/srv/shared2/d")
    ]
    assert found == ["nfs4", None, None]
