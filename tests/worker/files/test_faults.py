"""Transfers that are cut, disks that are full and buckets that are away."""

import hashlib
import os
import sqlite3
from contextlib import closing

import pytest

from dagu_common.files.trees import BLOB_BYTES
from tests.support.faults import health, limit_file_size
from tests.support.proxy import Proxy
from tests.support.retrying import retry_run
from tests.support.site import Site, steps_of
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.long

REPORT = """
steps:
  - {id: make, run: 'head -c 3000000 /dev/urandom | tee out > $DAG_RUN_ARTIFACTS_DIR/report', checkpoint: out}
  - {id: use, run: 'true', depends: make}
handler_on: {failure: {run: 'true'}}
"""


def waiting_for_blobs(site, dag):
    def warning():
        return next((each for each in site.run(dag).status.warnings if "wait for the blob store" in each), "")

    return wait_for(warning, what="the run to say that it waits")


@pytest.mark.parametrize("fault", ["cut", "restart"])
def test_an_upload_goes_on_where_it_broke_off(site, fault):
    size, name = 240 * BLOB_BYTES, "$DAG_RUN_ARTIFACTS_DIR/large"
    site.write("job", f"steps: [{{id: make, run: 'head -c {size} /dev/urandom | tee {name} | sha256sum'}}]")
    coordinator = site.coordinator()
    with closing(Proxy(site.grpc_port)) as proxy:
        site.worker(ports=[proxy.port])
        site.enqueue("job")
        wait_for(lambda: len(site.blob_rows()) > 40)
        proxy.cut() if fault == "cut" else coordinator.kill()
        # What is sent again is stored again, since this takes the earlier copy away.
        earliest = min(site.home.glob("data/blobs/*/*"), key=lambda path: path.stat().st_mtime_ns)
        hidden = earliest.rename(site.root / "hidden")
        assert steps_of(site.run("job")) == {"make": "running"}
        proxy.mend() if fault == "cut" else site.coordinator()
        assert site.finished("job").attempt.state == "succeeded"

    hidden.rename(earliest)
    assert len([each for each in site.blob_rows() if earliest.name[:64] in each]) == 1
    assert hashlib.sha256(site.artifacts("job")["large"]).hexdigest().encode() in site.log("job", "make")


def test_a_download_outlives_a_restart_of_its_coordinator(site):
    site.put("large", data := os.urandom(200 << 20))
    site.write("job", "dependencies: large\nsteps: [{id: sum, run: sha256sum large}]")
    coordinator, worker = site.coordinator(), site.worker()
    site.enqueue("job")
    wait_for(lambda: list(worker.tmp.glob("*/*.work/large")))
    coordinator.kill()
    assert next(worker.tmp.glob("*/*.work/large")).stat().st_size < len(data)

    site.coordinator()

    assert [each.state for each in site.finished("job").attempts] == ["succeeded"]
    assert hashlib.sha256(data).hexdigest().encode() in site.log("job", "sum")


def test_a_step_waits_while_the_coordinators_disk_is_full_and_health_says_so(site):
    site.write("job", REPORT)
    coordinator = site.coordinator(f"--coordinator.health-port={(port := free_port())}")
    site.worker()
    with closing(sqlite3.connect(database := site.home / "data/dagu.db", timeout=60)) as store:
        store.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # The migrations alone have filled its log.
    assert database.stat().st_size < BLOB_BYTES, "the limit must hit blobs and not the store"
    limit_file_size(coordinator, BLOB_BYTES - 1)
    site.enqueue("job")

    assert "cannot write to the blob store" in waiting_for_blobs(site, "job")
    assert steps_of(site.run("job"))["make"] == "running"
    wait_for(lambda: "File too large" in str(health(port)[1].get("warnings")))
    limit_file_size(coordinator, None)

    assert site.finished("job").attempt.state == "succeeded"
    assert len(site.artifacts("job")["report"]) == 3_000_000


def test_a_worker_with_a_full_disk_fails_the_run_before_any_step(site):
    site.put("large", bytes(2 << 20))
    site.write("job", "dependencies: large\nsteps: [{id: a, run: 'true'}]")
    site.coordinator()
    limit_file_size(site.worker(), 500_000)

    found = site.finished("job", site.enqueue("job"))

    assert found.attempt.error.startswith("cannot lay out the dependencies: ")
    assert (found.attempt.error.endswith("/large: File too large"), steps_of(found)) == (
        True,
        {"a": "not_started"},
    )


@pytest.fixture
def distant(tmp_path, s3):
    """A site whose bucket is behind `.road`."""
    with closing(Proxy(s3.port)) as road, closing(Site(tmp_path, **s3.settings(road.port))) as site:
        site.road = road
        yield site


@pytest.mark.parametrize("fault", ["cut", "black_hole"])
def test_a_short_outage_of_the_bucket_is_waited_out_and_delays_no_other_run(distant, fault):
    site = distant
    site.write("job", REPORT)
    site.write("plain", "steps: [{run: echo hi}]")
    site.coordinator("--coordinator.stale-threshold=5s")
    worker = site.worker()
    getattr(site.road, fault)()
    site.enqueue("job")

    assert site.env["DAGU_BLOBS_URL"] in waiting_for_blobs(site, "job")
    assert site.finished("plain", site.enqueue("plain")).attempt.state == "succeeded"
    site.road.mend()

    assert [each.state for each in site.finished("job").attempts] == ["succeeded"]
    assert (len(site.artifacts("job")["report"]), worker.log.count("Connected to")) == (3_000_000, 1)


def test_a_long_outage_fails_the_step_and_raises_its_alert_and_a_retry_mends_it(distant):
    site = distant
    site.write("job", REPORT)
    site.coordinator("--blobs.retry-window=2s")
    site.worker()
    site.road.cut()

    found = site.finished("job", site.enqueue("job", "r"))

    assert "cannot store the artifacts: cannot write to the blob store s3://" in found.attempt.error
    assert [steps_of(found)[step] for step in ("make", "use")] == ["failed", "aborted"]
    assert [each.exit_code for each in found.status.handlers if each.started_at] == [0]
    site.road.mend()
    retry_run(site.installation, "job", "r")
    assert (site.finished("job").attempt.state, list(site.artifacts("job"))) == ("succeeded", ["report"])


def test_while_the_bucket_is_away_a_request_is_refused_and_a_slot_waits_without_delaying_others(distant):
    site = distant
    site.put("a", "a")
    site.write("job", "schedule: {every: 1s}\ndependencies: a\nsteps: [{id: show, run: cat a}]")
    site.write("plain", "schedule: {every: 1s}\nsteps: [{run: 'true'}]")
    site.road.cut()
    assert "cannot write to the blob store" in site.dagu("enqueue", "job", exits=1).stderr
    site.scheduler()

    wait_for(lambda: len(site.runs("plain")) >= 3)
    assert site.runs("job") == []
    site.road.mend()

    wait_for(lambda: site.log("job", "show") == b"a")


def test_a_worker_that_is_stopped_while_its_coordinator_is_away_does_not_wait_for_ever(site):
    site.write("job", "steps: [{id: a, run: 'echo half; exec sleep 600', stdout: {artifact: a}}]")
    coordinator, worker = site.coordinator(), site.worker("--worker.drain-timeout=0")
    site.enqueue("job")
    wait_for(lambda: site.log("job", "a"))
    coordinator.kill()

    assert worker.stop() == 0
    assert list(worker.tmp.iterdir()) == []
