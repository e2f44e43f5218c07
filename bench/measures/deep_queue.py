"""Whether a long queue slows the runs that can start."""

from collections.abc import Callable, Iterator
from functools import partial

from bench import systems
from bench.measures.speed import databases
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import Rig
from bench.systems.ours import Ours

_BATCH = 5000
# The keys of the DAG whose runs fill the queue. With none, they are the very runs that are measured.
_KINDS: dict[str, dict[str, object] | None] = {
    "that can start": None,
    "on a full queue": {"max_active_runs": 1},
    "for a missing worker": {"worker_selector": {"no": "such"}},
}


def deep_queue(plan: Plan) -> Iterator[Row]:
    few, many, count = plan.size(300, 30), plan.size(100_000, 500), plan.size(1500, 60)
    with databases() as database:
        stores = {"SQLite": str, **({"PostgreSQL": database} if systems.has_postgres() else {})}
        for (store, url), (kind, keys) in ((a, b) for a in stores.items() for b in _KINDS.items()):
            costs = plan.interleave({depth: partial(_cost, url, keys, depth, count) for depth in (few, many)})
            label = f"{store}, behind {{:,}} {kind}".format
            yield from (Row(label(depth), each, " ms of CPU a run") for depth, each in costs.items())
            yield ratio(f"{label(many)} / {few:,}", costs[many], costs[few], ("at most", 1.5))


def _cost(url: Callable[[], str], keys: dict[str, object] | None, depth: int, count: int) -> float:
    """Of the coordinator and its database together, while `count` runs are drained."""
    with Rig() as rig:
        ours = Ours(rig, url())
        ours.define("job", "true")
        ours.define("blocked", "sleep 600", 1, **(keys or {}))
        ours.start()
        for start in range(0, depth, _BATCH):
            ours.enqueue("blocked" if keys else "job", min(_BATCH, depth - start))
        ours.enqueue("job", count)

        def ended() -> int:
            return int(ours.row("SELECT count(*) FROM attempts WHERE state = 'succeeded' AND latest = 1")[0])

        ours.work()
        first, before = ended(), ours.store_cpu_seconds()
        rig.wait(lambda: ended() >= count, "the runs", every=0.2)
        cost = 1000 * (ours.store_cpu_seconds() - before) / max(1, ended() - first)
        ours.worker.popen.kill()
        return cost
