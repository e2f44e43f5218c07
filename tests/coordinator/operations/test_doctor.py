"""Each fault is found, with what to mend, and nothing is changed or sent."""

import shutil
import socket
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from dagu_cli.options import make_loader
from dagu_common import clock, extras
from dagu_common.config import load_config
from dagu_common.files.packing import Packed
from dagu_common.files.trees import digest_of
from dagu_coordinator.operations.doctor.checks import MAX_PROBLEMS, examine
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.store import Store
from tests.support.api import Api
from tests.support.waiting import free_port


def problems(site, **variables):
    """The messages of each check that failed, as a command that has just started sees them."""
    with Installation(load_config({}, site.env | variables), make_loader) as installation:
        checks = examine(installation)
    assert all(problem.remedy for check in checks for problem in check.problems)
    return {each.name: "\n".join(text for text, _ in each.problems) for each in checks if each.problems}


def test_a_new_installation_is_well_and_stays_empty(site):
    site.write("job", "steps: [echo]")
    before = set(site.root.rglob("*"))
    assert problems(site) == {}
    assert set(site.root.rglob("*")) == before


@pytest.mark.parametrize(
    "any_site", ["sqlite", pytest.param("postgres", marks=pytest.mark.long)], indirect=True
)
def test_what_files_name_and_nothing_provides_is_found(any_site, monkeypatch):
    monkeypatch.setitem(extras.EXTRAS, "jq", "not_installed")
    any_site.configure("pools: {database: 2}\ncalendars: {broken: {file: nowhere.ics}}\nprot: 1")
    any_site.write("bad", "stepz: []")
    any_site.write("later", "params: [ZONE: a]\nworker_selector: {zone: $ZONE}\nsteps: [echo]")
    any_site.write("gpu", "worker_selector: {gpu: 'yes'}\nsteps: [echo]")
    any_site.write(
        "job",
        """
        schedule: {start: [{cron: 0 1 * * *, except: holidays}]}
        notify: [{to: ops}]
        steps:
          - {id: a, run: echo, pool: databse, rate_limit: partner}
          - {id: b, run: echo, pool: {name: database, units: 3}}
          - {id: c, action: jq.filter, with: {filter: ., data: 1}}
        """,
    )
    any_site.enqueue("later", "r", ZONE="b")
    found = problems(any_site)
    expected = {
        "settings": ["prot"],
        "scheduler": ["no scheduler is active, so job cannot start by itself"],
        "files": ["bad.yaml:1:1"],
        "workers": ["gpu cannot run: no worker with the labels gpu=yes", "run r of later cannot run"],
        "extras": ["job needs the extra jq, which this machine lacks"],
        "pools": ['not configured; did you mean "database"', '"partner"', "3 units"],
        "calendars": ['"broken" is broken', 'the calendar "holidays", which is not configured'],
        "channels": ['job notifies "ops", which is not a channel'],
    }
    assert found.keys() == expected.keys(), found
    assert [part for name, parts in expected.items() for part in parts if part not in found[name]] == [], (
        found
    )


def test_a_flood_of_problems_is_cut_short(site):
    for number in range(MAX_PROBLEMS + 3):
        site.write(f"bad{number}", "[")
    assert problems(site)["files"].split("\n")[MAX_PROBLEMS:] == ["and 3 more"]


def test_channels_are_checked_without_a_call_or_a_word_of_their_address(site):
    with socket.create_server(("127.0.0.1", 0)) as receiver:
        good = f"http://127.0.0.1:{receiver.getsockname()[1]}/"
        channels = (
            f"{{a: {{webhook: '{good}'}}, b: {{webhook: 'ftp://secret'}}, c: {{webhook: '${{UNSET}}'}}}}"
        )
        site.configure(f"notifications: {{heartbeat_url: '{good}', channels: {channels}}}")
        assert problems(site)["channels"].split("\n") == [
            "the channel b cannot be used: its address must start with http:// or https://",
            "the channel c cannot be used: the variable UNSET is not set",
        ]
        receiver.setblocking(False)
        with pytest.raises(BlockingIOError):
            receiver.accept()


@pytest.mark.parametrize("kind", ["DAGU_", "DAGU_PEER_"])
def test_a_certificate_is_reported_before_it_expires_and_when_it_cannot_be_used(site, kind):
    def verdict(start, end, key=None):
        now = datetime.now(UTC)
        leaf = authority.issue_cert(
            "a.test", not_before=now + timedelta(start), not_after=now + timedelta(end)
        )
        leaf.cert_chain_pems[0].write_to_path(site.tmp / "cert")
        (key or leaf.private_key_pem).write_to_path(site.tmp / "key")
        files = {f"{kind}CERT_FILE": str(site.tmp / "cert"), f"{kind}KEY_FILE": str(site.tmp / "key")}
        return problems(site, **files).get("certificates", "")

    authority = trustme.CA()
    assert verdict(-1, 15) == verdict(-1, 20_000) == ""
    assert f"expires at {datetime.now(UTC) + timedelta(13):%Y-}" in verdict(-1, 13)
    assert "expired at" in verdict(-9, -1)
    assert "is not valid until" in verdict(1, 99)
    assert "does not match" in verdict(-1, 99, authority.private_key_pem)
    assert "cannot read" in problems(site, DAGU_PEER_CLIENT_CA_FILE=str(site.tmp / "none"))["certificates"]


def test_an_older_store_is_not_upgraded_and_a_ruined_one_stops_no_other_check(site):
    path = site.home / "data/dagu.db"
    with Installation(site.installation.config, make_loader) as installation:
        assert installation.store
    site.write("bad", "[")
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("DELETE FROM migrations WHERE version > 3")
        assert "has schema version 3" in problems(site)["store"]
        assert database.execute("SELECT max(version) FROM migrations").fetchall() == [(3,)]
    path.write_bytes(b"not a database" * 100)
    assert problems(site).keys() == {"store", "files"}


def test_damage_inside_a_store_that_still_opens_is_found(site):
    with Installation(site.installation.config, make_loader) as installation:
        sql = "SELECT rootpage * page_size FROM sqlite_master, pragma_page_size WHERE name = 'run_labels'"
        end = installation.store.read(lambda tx: tx.value(sql))
    with open(site.home / "data/dagu.db", "r+b") as file:
        file.seek(end - 4096)
        file.write(b"\xff" * 4096)
    assert "is damaged" in problems(site)["store"]


def test_folders_that_are_in_the_way_or_have_lost_their_blobs_are_found(site):
    site.installation.blobs.put(Packed(digest_of(b"x"), b"x"), lambda *_: None)
    assert problems(site) == {}
    shutil.rmtree(site.installation.config.blob_dir)
    (site.home / "logs").touch()
    found = problems(site, DAGU_DAGS_DIR=str(site.tmp / "none"))
    assert found.keys() == {"folders", "blobs", "files"}
    assert "logs is not a folder" in found["folders"] and "is missing from" in found["blobs"]


@pytest.mark.long
def test_a_bucket_is_read_and_one_that_is_away_is_found(site, s3):
    site.env |= s3.settings()
    site.installation.blobs.put(Packed(digest_of(b"x"), b"x"), lambda *_: None)
    assert problems(site) == {}
    away = problems(site, DAGU_BLOBS_ENDPOINT=f"http://127.0.0.1:{free_port()}")
    assert away.keys() == {"blobs"} and "cannot read from the blob store" in away["blobs"]


@pytest.mark.long
def test_a_clock_that_went_back_or_differs_from_the_databases_is_found(site, postgres, monkeypatch):
    site.write("job", "steps: [echo]")
    site.enqueue("job")
    site.installation.store.write(lambda tx: tx.run("UPDATE runs SET created_at = created_at + 3600000"))
    assert "the store has a record made at" in problems(site)["clock"]
    Store(PostgresDriver(url := postgres.new_database())).close()
    monkeypatch.setattr(clock, "now", lambda real=clock.now: real() + 60_000)
    assert "ahead of the database's" in problems(site, DAGU_STORE_URL=url)["clock"]
    standby = f"{url}?options=-cdefault_transaction_read_only%3Don"
    assert "cannot be written" in problems(site, DAGU_STORE_URL=standby)["store"]
    away = problems(site, DAGU_STORE_URL=f"postgresql://dagu:secret@127.0.0.1:{free_port()}/x")
    assert away.keys() == {"store"} and "secret" not in away["store"]


@pytest.mark.long
def test_a_running_installation_is_well_once_what_the_doctor_says_is_done(site):
    site.write("gpu", "schedule: 0 0 1 1 *\nworker_selector: {gpu: 'yes'}\nsteps: [{run: echo, pool: db}]")
    service = site.web(env={"DAGU_POOLS": "db=1"}).wait_for_log("DAGs loaded")
    site.dagu("pause")
    said = site.dagu("doctor", exits=1)
    assert (
        "FAIL  scheduler     everything was paused" in said.stdout and "-> run `dagu unpause`" in said.stdout
    )
    assert said.stderr == "\n2 problems to mend.\n"
    with Api(service.url) as api:
        report = api.read("/doctor")
        assert [each["name"] for each in report["checks"] if each["status"] != "ok"] == [
            "scheduler",
            "workers",
        ]
        site.dagu("unpause")
        site.worker("--worker.labels=gpu=yes")
        assert site.json("doctor")["ok"] and api.read("/doctor")["ok"] and not report["ok"]
