from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store import statuses
from tests.support.gated import Gated


def test_progress_stores_only_what_changed_and_reads_as_a_whole(any_site):
    site, gated = any_site, Gated(any_site)
    script = (site.dags / "gated.yaml").read_text().removeprefix("steps: [")
    large = "{id: large, run: 'head -c 500000 /dev/zero | tr -c x x', output: LARGE}"
    site.write("gated", f"type: chain\nsteps: [{{run: sleep 1}}, {large}, {{run: sleep 1}}, {script}")
    site.coordinator()
    site.worker()
    gated.start()
    attempt = site.running("gated", "r", "work").attempt

    def stored(tx):
        parts = tx.rows(
            "SELECT position, sequence FROM progress WHERE attempt = ? AND length(data) > 10", attempt.id
        )
        return dict(parts), statuses.read(tx, attempt.id)

    sequences, status = site.installation.store.read(stored)
    assert sequences[1] < sequences[3], "the large step was stored again"
    assert [each.state for each in status.steps] == [*[pb.SUCCEEDED] * 3, pb.RUNNING]
    gated.open()
    assert len(gated.assert_ran_once_and_whole().status.steps[1].outputs[0].data) == 500_000
    assert not site.installation.store.read(lambda tx: tx.rows("SELECT 1 FROM progress"))
