"""Searching the logs of runs, through the operation, the command and the API."""

import json
import shutil
import signal
import subprocess
from contextlib import ExitStack
from functools import partial

import pytest

from dagu_coordinator.operations.log_matching import Pattern
from dagu_coordinator.operations.log_search import MAX_SEARCHES, Query, Search
from dagu_coordinator.store import lifecycle
from dagu_coordinator.store.logs import LogKey, Piece
from dagu_coordinator.store.search import Filter
from tests.support.api import serving
from tests.support.site import DAGU
from tests.support.waiting import wait_for

ENDLESS = b"a line\n" * 2_000_000  # More than every buffer on the way holds.


def logged(site, run_id, data, *, archived=False):
    site.write("job", "labels: [team=a]\nsteps: [{id: work, run: echo}]")
    site.enqueue("job", run_id)
    site.installation.store.write(partial(lifecycle.stop, attempt=site.run("job").attempt, reason="stopped"))
    attempt, logs = site.run("job").attempt, site.installation.logs
    logs.live.append("", [Piece(LogKey(attempt, "work", "stdout"), 0, data, True)])
    if archived:
        logs.archive(attempt, attempt.finished_at)


def searched(site, pattern):
    found = []
    with Search(site.installation, Query(Pattern(pattern), Filter())) as search:
        while not search.is_over:
            found += search.turn()
    return found


def records(api, **params):
    answer = api.get("/logs/search", params=params)
    assert (answer.status_code, answer.headers["content-type"]) == (200, "application/x-ndjson"), answer.text
    return [each for each in map(json.loads, answer.text.splitlines()) if each["type"] != "progress"]


def test_live_and_archived_logs_are_searched_newest_run_first(blob_site, monkeypatch):
    monkeypatch.setattr("dagu_coordinator.operations.log_search._RUNS_AT_ONCE", 2)
    logged(blob_site, "old", b"fine\n" * 300_000 + b"boom", archived=True)
    logged(blob_site, "quiet", b"fine\n")
    logged(blob_site, "new", b"boom\nfine\nboom\n")
    found = [(log.attempt.run_id, log.step, line.number) for log, line in searched(blob_site, "boom")]
    assert found == [("new", "work", 1), ("new", "work", 3), ("old", "work", 300_001)]


@pytest.mark.long
def test_the_api_filters_limits_and_goes_on_past_a_lost_archive(site):
    logged(site, "old", b"Boom\nboom\n")
    logged(site, "lost", b"boom\n", archived=True)
    shutil.rmtree(site.installation.config.blob_dir)
    with serving(site) as api:
        warning, match, end = records(
            api, pattern="o+m", limit=1, name="job", labels="team", status="aborted"
        )
        assert "attempt 1 of job lost was not searched in full: the blob" in warning["message"]
        place = {
            "name": "job",
            "dagRunId": "old",
            "attempt": 1,
            "step": "work",
            "stream": "stdout",
            "line": 1,
        }
        assert match == {"type": "match", **place, "text": "Boom", "start": 1, "end": 4}
        assert end == {"type": "end", "runs": 2, "matches": 1, "hasMore": True}
        whole = records(api, pattern="BOOM", ignoreCase=True, dagRunId="old", limit=2)[-1]
        assert (whole["matches"], whole["hasMore"]) == (2, False)
        for narrowing in ({"step": "other"}, {"stream": "stderr"}, {"labels": "x"}, {"triggerType": "retry"}):
            assert [each["type"] for each in records(api, pattern="boom", **narrowing)] == ["end"]
        assert "not a valid regular" in api.refused("GET", "/logs/search?pattern=(", 400)


@pytest.mark.long
def test_searches_are_limited_and_one_ends_when_its_client_leaves(site):
    logged(site, "r", ENDLESS)
    with serving(site) as api:
        with ExitStack() as stack:
            streams = [
                stack.enter_context(api.stream("GET", "/logs/search?pattern=line&limit=1000000")).iter_lines()
                for _ in range(MAX_SEARCHES)
            ]
            assert [json.loads(next(each))["line"] for each in streams] == [1] * MAX_SEARCHES
            assert "2 searches are under way" in api.refused("GET", "/logs/search?pattern=x", 503)
            assert api.run("job")["dagRunId"] == "r"
        wait_for(lambda: api.get("/logs/search?pattern=x&name=none").status_code == 200, timeout=10)


@pytest.mark.long
def test_the_command_prints_the_lines_of_every_attempt_and_says_when_there_are_none(site):
    site.write(
        "job",
        r"""
        steps:
          - {name: fetch/ü, run: 'printf "ok\nsaid \\033[2Jboom\n"'}
          - {name: load, depends: fetch/ü, run: 'echo "Boom $$" >&2; exit 1'}
        """,
    )
    site.dagu("start", "job", "--run-id=r", exits=1)
    site.dagu("retry", "job", exits=1)
    assert site.dagu("grep", "boom", "job", "--status=failed").stdout == "job:r:fetch/ü:2:said ?[2Jboom\n"
    lines = map(json.loads, site.dagu("grep", "-i", "boom", "--format=json").stdout.splitlines())
    assert [(each["attempt"], each["step"], each["stream"]) for each in lines] == [
        (2, "load", "stderr"),
        (1, "fetch/ü", "stdout"),
        (1, "load", "stderr"),
    ]
    assert site.dagu("grep", "boom", "--step=load", exits=1).stderr == "No line matches in 1 run.\n"
    assert "missing )" in site.dagu("grep", "(", exits=2).stderr


@pytest.mark.long
def test_the_command_prints_as_it_goes_and_can_be_interrupted(site):
    logged(site, "r", ENDLESS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([DAGU, "grep", "line"], env=site.env, **pipes) as process:
        assert process.stdout.readline() == b"job:r:work:1:a line\n"
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 130
