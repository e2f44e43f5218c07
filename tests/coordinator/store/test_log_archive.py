"""The logs of finished runs, moved into the blob store."""

import os
from contextlib import closing
from functools import partial

import pytest

from dagu_coordinator.operations import cleanup
from dagu_coordinator.store import lifecycle
from dagu_coordinator.store.logs import LogKey, Piece, blocks
from tests.support.gated import Gated
from tests.support.site import Site
from tests.support.waiting import wait_for

DATA = os.urandom(2_000_000)


def finished_attempt(site):
    site.write("job", "steps: [echo]")
    site.enqueue("job", "r")
    site.installation.store.write(partial(lifecycle.stop, attempt=site.run("job").attempt, reason="stopped"))
    return site.run("job").attempt


def test_a_log_reads_the_same_once_archived_and_goes_with_its_run(blob_site):
    logs, attempt = blob_site.installation.logs, finished_attempt(blob_site)
    large, small = LogKey(attempt, "a/ü.b", "stdout"), LogKey(attempt, "b", "stderr")
    logs.live.append("", [Piece(large, 0, DATA, True), Piece(small, 0, b"small", True)])
    assert list(logs.live.attempts()) == [attempt.id]

    logs.archive(attempt, attempt.finished_at)

    assert list(logs.live.attempts()) == []
    assert (logs.size(large), b"".join(blocks(logs, large))) == (len(DATA), DATA)
    assert (logs.read(large, 851_000, 2000), logs.read(small, 1, 99)) == (DATA[851_000:853_000], b"mall")
    assert logs.read(small, 5, 1) == logs.read(small._replace(stream="stdout"), 0, 1) == b""
    cleanup.remove(blob_site.installation, cleanup.plan(blob_site.installation, days=0))
    assert (blob_site.runs(), blob_site.blob_rows()) == ([], [])


def test_bytes_that_come_during_or_after_the_move_are_not_lost(blob_site, monkeypatch):
    logs, attempt = blob_site.installation.logs, finished_attempt(blob_site)
    key, other, release = LogKey(attempt, "a", "stdout"), LogKey(attempt, "b", "stdout"), logs.live.release
    archive = partial(logs.archive, attempt, attempt.finished_at)

    def send(offset, data):
        return logs.live.append("", [Piece(key, offset, data, False)])[0]

    logs.live.append("", [Piece(key, 0, b"one ", False), Piece(other, 0, b"other", True)])
    with monkeypatch.context() as patch:
        patch.setattr(logs.live, "release", lambda *given: (send(4, b"two "), release(*given)))
        archive()
    assert logs.read(key, 0, 99) == b"one two "

    archive()
    assert send(8, b"three") == 0  # So the worker begins again.
    assert send(0, b"one ") == 4
    archive()
    assert (logs.size(key), logs.read(key, 0, 99)) == (8, b"one two ")
    assert send(4, b"two three") == 13
    archive()
    assert (logs.read(key, 0, 99), logs.read(other, 0, 99)) == (b"one two three", b"other")
    assert list(logs.live.attempts()) == []


@pytest.mark.long
def test_the_scheduler_archives_finished_runs_alone_and_every_coordinator_reads_them(tmp_path, postgres, s3):
    shared = {"DAGU_STORE_URL": postgres.new_database(), **s3.settings()}
    with closing(Site(tmp_path / "a", **shared)) as site, closing(Site(tmp_path / "b", **shared)) as other:
        site.write("job", "steps: [{id: a, run: seq 300000}]")
        site.dagu("start", "job")
        dag = Gated(site)
        site.scheduler("--blobs.archive-logs=true")
        dag.start()

        running = site.run("gated").attempt.id
        wait_for(lambda: list(site.installation.logs.live.attempts()) == [running], what="the move")

        assert other.dagu("logs", "job", "--step=a").stdout.split() == [str(n + 1) for n in range(300_000)]
        assert s3.names(shared["DAGU_BLOBS_URL"]) == site.blob_rows() != []
        dag.open()
        wait_for(lambda: not list(site.installation.logs.live.attempts()), what="the second move")
        dag.assert_ran_once_and_whole()
