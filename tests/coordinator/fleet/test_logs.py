"""Logs under pressure: floods, limits and full disks."""

import os
import resource
import subprocess

import pytest

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.link.spool import LogStream, Spool
from tests.support.faults import health, limit_file_size, peak_memory
from tests.support.gated import FIRST_HALF, WHOLE, Gated
from tests.support.waiting import free_port, wait_for

MARKER = b"\n[dagu: the rest of this output was dropped: "
MIB = 1 << 20


@pytest.fixture
def spool(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    made = Spool(max_stream_bytes=100, max_undelivered_bytes=150)
    yield made
    made.close()


@pytest.fixture
def small_disk(tmp_path):
    path = tmp_path / "small"
    path.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", path], capture_output=True
    ).returncode:
        pytest.skip("mounting a tmpfs is not allowed here")
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


def test_a_temporary_directory_that_cannot_be_used_is_not_passed_over_in_silence(site):
    (site.root / "file").touch()
    variables = {"TMPDIR": f"{site.root}/file/below", "TEMP": str(site.tmp)}
    site.worker(env=variables, connect=False).wait_for_log("TMPDIR cannot be written to")


def test_an_acknowledgement_gives_its_room_back_to_the_spool(spool):
    first, second = (LogStream(spool, step, pb.STDOUT, lambda _: None) for step in "ab")
    first.write(b"a" * 100)
    first.acknowledge(100)
    second.write(b"b" * 100)
    assert (first.read(0, 999), second.read(0, 999)) == (b"a" * 100, b"b" * 100)
    first.close()
    second.close()


def test_a_worker_out_of_descriptors_sends_its_log_later_and_not_garbled(spool):
    stream = LogStream(spool, "step", pb.STDOUT, lambda _: None)
    stream.write(b"precious")
    stream.close()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with pytest.raises(UnavailableError, match="Too many open files"):
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            stream.read(0, 99)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert stream.read(0, 99) == b"precious"


def test_past_a_limit_output_is_dropped_behind_a_marker_and_the_step_goes_on(site, proxy):
    site.write("long", "steps: [{id: out, run: head -c 3000000 /dev/zero}]")
    dag = Gated(site)
    site.coordinator()
    terse = site.worker("--worker.max-log-size=1MiB")
    assert site.finished("long", site.enqueue("long")).attempt.state == "succeeded"
    assert site.log("long", "out") == bytes(MIB) + MARKER + b"the log reached worker.max_log_size (1 MiB)]\n"
    assert terse.stop() == 0

    site.worker(f"--worker.max-spool-size={len(FIRST_HALF)}", ports=[proxy.port])
    dag.start()
    proxy.cut()
    dag.run_to_end()
    proxy.mend()
    assert dag.finished().attempt.state == "succeeded"
    kept, _, reason = dag.log().partition(MARKER)
    assert WHOLE.startswith(kept) and len(FIRST_HALF) <= len(kept) <= 2 * len(FIRST_HALF)
    assert reason.startswith(b"undelivered logs reached worker.max_spool_size")


@pytest.mark.long
def test_a_flood_leaves_memory_flat_and_heartbeats_on_time_even_with_the_link_cut(site, proxy):
    size, gate, done = 200 * MIB, site.root / "gate", site.root / "done"
    flood = f"echo hi; until [ -e {gate} ]; do sleep 0.1; done; head -c {size} /dev/zero; touch {done}"
    site.write("flood", f"steps: [{{id: out, run: '{flood}'}}]")
    coordinator = site.coordinator()
    worker = site.worker(ports=[proxy.port])
    site.enqueue("flood")
    wait_for(lambda: site.log("flood", "out") == b"hi\n", what="the first line, while the step still runs")
    before = [peak_memory(worker), peak_memory(coordinator)]

    proxy.cut()
    gate.touch()
    wait_for(done.exists)
    proxy.mend()

    found = site.finished("flood")
    key = found.log_key("out", "stdout")
    assert (found.attempt.state, site.installation.logs.size(key)) == ("succeeded", size + 3)
    os.unlink(site.installation.logs.live.path(key))
    assert peak_memory(worker) - before[0] < size / 4
    assert peak_memory(coordinator) - before[1] < size / 4
    assert worker.log.count("Connected to coordinator") == 2


@pytest.mark.long
def test_a_gibibyte_of_output_does_not_make_its_worker_look_silent(site):
    site.write("flood", f"steps: [{{id: out, run: head -c {1000 * MIB} /dev/zero}}]")
    site.coordinator("--coordinator.stale-threshold=6s")
    worker = site.worker()

    found = site.finished("flood", site.enqueue("flood"), timeout=150)

    key = found.log_key("out", "stdout")
    assert (found.attempt.state, site.installation.logs.size(key)) == ("succeeded", 1000 * MIB)
    os.unlink(site.installation.logs.live.path(key))
    assert "No session" not in worker.log


def test_a_full_disk_on_the_worker_cuts_the_log_with_a_marker_and_harms_no_later_run(site):
    dag = Gated(site)
    site.coordinator()
    worker = site.worker()
    dag.start()

    limit_file_size(worker, len(FIRST_HALF) + 1000)
    dag.open()

    assert dag.finished().attempt.state == "succeeded"
    reason = b"the worker cannot write to its temporary directory: File too large]\n"
    assert dag.log() == WHOLE[: len(FIRST_HALF) + 1000] + MARKER + reason
    assert "Step output is being dropped" in worker.log
    limit_file_size(worker, None)
    dag.open("later")
    site.enqueue("gated", "later")
    dag.assert_ran_once_and_whole("later")


@pytest.mark.long
def test_a_full_log_disk_on_the_coordinator_delays_the_log_but_not_the_result(site):
    site.write("long", "steps: [{id: out, run: seq 1 1500000}]")
    coordinator = site.coordinator()
    worker = site.worker()
    limit_file_size(coordinator, 8 * MIB + 1)  # The store's own files stay smaller than this.

    assert site.finished("long", site.enqueue("long")).attempt.state == "succeeded"
    worker.wait_for_log("The coordinator cannot store logs; keeping them")
    assert "File too large" in coordinator.log
    limit_file_size(coordinator, None)

    wait_for(lambda: not list(worker.tmp.glob("*/*.log")), what="the rest to be delivered")
    assert site.log("long", "out") == "".join(f"{number}\n" for number in range(1, 1_500_001)).encode()


def test_a_full_store_disk_makes_the_coordinator_unhealthy_and_loses_nothing(site, small_disk):
    site.env["DAGU_DATA_DIR"], port = str(small_disk), free_port()
    dag = Gated(site)
    site.coordinator(f"--coordinator.health-port={port}")
    site.worker()
    dag.start()

    with pytest.raises(OSError, match="No space left"), open(small_disk / "ballast", "wb") as ballast:
        ballast.write(bytes(9 * MIB))
    wait_for(lambda: "disk is full" in str(health(port)[1].get("problems")))
    dag.run_to_end()
    (small_disk / "ballast").unlink()

    dag.assert_ran_once_and_whole()
    wait_for(lambda: health(port)[0] == 200)
    assert site.installation.store.read(lambda tx: tx.value("PRAGMA integrity_check")) == "ok"
