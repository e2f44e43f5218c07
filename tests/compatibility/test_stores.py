"""What each release stored must open whole, and go on working."""

import json
import shutil
import sqlite3
from contextlib import closing

import psycopg
import pytest

from tests.compatibility.keep_store import DAGS, STORES, views


def as_far_as(known, found):
    """`found` without the keys that were added since `known` was recorded."""
    if isinstance(known, dict):
        return {key: as_far_as(value, found[key]) for key, value in known.items()}
    if isinstance(known, list):
        return [as_far_as(*pair) for pair in zip(known, found, strict=True)]
    return found


@pytest.mark.parametrize("kept", sorted(STORES.iterdir()), ids=lambda path: path.name)
@pytest.mark.long
def test_a_released_store_opens_whole_and_goes_on(any_site, kept):
    site = any_site
    if url := site.env.get("DAGU_STORE_URL"):
        with psycopg.connect(url) as connection:
            connection.execute((kept / "postgres.sql").read_text())
    else:
        shutil.copytree(kept / "logs", site.home / "logs")
        (site.home / "data").mkdir()
        shutil.copy(kept / "dagu.db", site.home / "data")
    for name, text in DAGS.items():
        site.write(name, text)
    known = json.loads((kept / "views.json").read_text())

    assert as_far_as(known, views(site)) == known

    retried = site.dagu("retry", "report", "--run-id", "kept", env={"DAGU_MENDED": "1"})
    assert retried.stdout == "sent rows for friday\n"
    site.coordinator()
    site.worker("--worker.labels=rare=true")
    waiting = next(run for run in known["history"] if run["status"] == "queued")
    assert site.finished("behind", waiting["dagRunId"]).attempt.state == "succeeded"
    assert site.json("schedule", "show", "behind")["backlog"] >= 3


def test_a_command_upgrades_no_store_that_an_older_service_has_open(site):
    (site.home / "data").mkdir()
    path = shutil.copy(STORES / "0.1.0" / "dagu.db", site.home / "data")
    with closing(sqlite3.connect(path)) as service:
        service.execute("PRAGMA journal_mode = WAL")
        version = "SELECT max(version) FROM migrations"
        assert service.execute(version).fetchall() == [(2,)]
        assert "older release" in site.dagu("history", exits=1).stderr
        assert service.execute(version).fetchall() == [(2,)]
    assert "report" in site.dagu("history", "--from", "2020-01-01").stdout
