"""What becomes of a DAG's pending firings. It is pure.

A DAG that sets no `overlap_policy` gets a run for each, since ten files at once must not mean nine that are
never read. Those runs then wait in its queue.
"""

from collections.abc import Sequence

from dagu_common.workflow.dag import Dag
from dagu_coordinator.store.firings import Firing, Refusal


def overlap_of(dag: Dag) -> str:
    return dag.overlap_policy if "overlap_policy" in dag.model_fields_set else "queue"


def decide(pending: Sequence[Firing], overlap: str, *, suspended: bool, busy: bool) -> list[Firing]:
    """Those that have an answer now. The others go on waiting."""
    if suspended:
        return [each.skipped(Refusal.SUSPENDED) for each in pending]
    if overlap == "queue":
        return [each.dispatched() for each in pending]
    decided = []
    if overlap == "latest":
        decided, pending = [each.skipped(Refusal.SUPERSEDED) for each in pending[:-1]], pending[-1:]
    if pending and not busy:
        decided, pending = [*decided, pending[0].dispatched()], pending[1:]
    return decided + [each.skipped(Refusal.GUARD_BLOCKED) for each in pending if overlap == "skip"]
