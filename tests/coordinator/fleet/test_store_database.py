"""The databases that a store is pointed at, including those that it should not be."""

import fcntl
import os
from contextlib import closing

import psycopg
import pytest

from dagu_common.errors import DaguError, UnavailableError
from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.sqlite import SqliteDriver
from dagu_coordinator.store.store import Store
from tests.support.waiting import wait_for


def administer(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(statement)


def encoded(postgres, encoding):
    name = f"in_{encoding.lower()}"
    administer(postgres.url(), f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    return postgres.url(name)


def test_a_database_without_an_encoding_holds_any_text(site, postgres):
    site.env["DAGU_STORE_URL"] = encoded(postgres, "SQL_ASCII") + "\n"  # As a secret's file ends.
    site.write("job", "steps: [{name: 日本, run: 'true'}]")
    site.dagu("start", "job")
    assert [step.name for step in site.run("job").status.steps] == ["日本"]


def test_a_database_in_a_code_page_is_refused(postgres):
    with pytest.raises(DaguError, match="its encoding is LATIN1; create the database with ENCODING 'UTF8'"):
        PostgresDriver(encoded(postgres, "LATIN1"))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("CREATE TABLE migrations AS SELECT 1 AS version", '"migrations" already exists; give the store'),
        ("CREATE TABLE runs (id int)", '"runs" already exists; give the store'),
        ("DROP SCHEMA public", "no schema of its search path"),
    ],
)
def test_another_applications_database_is_refused(postgres, statement, message):
    administer(url := postgres.new_database(), statement)
    with pytest.raises(DaguError, match=message):
        Store(PostgresDriver(url))


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://dagu:a/hunter2@127.0.0.1:{port}/postgres", "%2F"),
        ("postgresql://dagu:a@hunter2@127.0.0.1:{port}/postgres", "%40"),
        ("postgresql://dagu:hunter2@127.0.0.1:{port}/postgres?connect_timeout=soon", "connect_timeout"),
    ],
)
def test_a_bad_dsn_is_explained_without_its_password(postgres, url, message):
    with pytest.raises(DaguError, match=message) as caught:
        PostgresDriver(url.format(port=postgres.port))
    assert "hunter2" not in str(caught.value)


def test_connections_that_can_only_read_are_replaced(postgres):
    """As after a failover, when the name of the primary led to a standby for a while."""
    Store(PostgresDriver(url := postgres.new_database())).close()
    change = f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_read_only"
    administer(postgres.url(), f"{change} = on")

    def refusal():
        try:
            store.write(lambda tx: tx.run("UPDATE lease SET term = term"))
        except UnavailableError as error:
            return str(error)
        return ""

    with closing(Store(PostgresDriver(url))) as store:
        assert "read-only" in refusal()
        administer(postgres.url(), f"{change} = off")
        wait_for(lambda: not refusal(), what="a write to succeed")


def test_no_write_to_sqlite_starts_until_anothers_commit_and_checkpoint_have_returned(tmp_path, monkeypatch):
    monkeypatch.setattr("dagu_coordinator.store.sqlite._BUSY_SECONDS", 0.05)
    with closing(SqliteDriver(str(tmp_path / "dagu.db"))) as driver:
        other = os.open(tmp_path, os.O_RDONLY)
        with driver.writing(), pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)

        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)  # As in a checkpoint: SQLite's own lock is free.
        with pytest.raises(UnavailableError, match="held it locked for too long"), driver.writing():
            pass

        os.close(other)
        with driver.writing() as tx:
            assert tx.value("SELECT 1") == 1


@pytest.mark.long
def test_a_copy_passes_over_what_is_not_a_log(site, postgres):
    site.write("job", "steps: [{id: say, run: echo hello}]")
    site.dagu("start", "job")
    [log] = site.home.glob("logs/**/say.stdout")
    (log.parent / "notes").mkdir()

    site.dagu("store", "copy", url := postgres.new_database())

    assert site.dagu("logs", "job", "--step=say", env={"DAGU_STORE_URL": url}).stdout == "hello\n"
