"""What pools, concurrency keys and waiting runs cost."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial

from bench import systems
from bench.measures.speed import databases
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import Rig
from bench.systems.ours import Ours

_BATCH, _POOL, _STEP_SECONDS = 5000, 4, 0.1


def pool(plan: Plan) -> Iterator[Row]:
    """Only a step's 100 ms count as busy, so starting its shell counts against the pool."""
    count = plan.size(200, 12)
    with databases() as database:
        stores = {"SQLite": str, **({"PostgreSQL": database} if systems.has_postgres() else {})}
        samplers = {store: partial(_busy, url, count) for store, url in stores.items()}
        shares = plan.interleave({"xargs": partial(_bare_busy, count), **samplers})
    yield Row(f"`xargs -P{_POOL}`: busy", shares["xargs"], "%")
    for store in stores:
        yield Row(f"{store}, a pool of {_POOL}: busy", shares[store], "%", ("at least", 90))
        yield ratio(f"{store} / `xargs`", shares[store], shares["xargs"])


def keys(plan: Plan) -> Iterator[Row]:
    few, many, count = plan.size(300, 30), plan.size(100_000, 500), plan.size(1500, 60)
    with databases() as database:
        stores = {"SQLite": str, **({"PostgreSQL": database} if systems.has_postgres() else {})}
        for store, url in stores.items():
            costs = plan.interleave({depth: partial(_cost, url, depth, count) for depth in (few, many)})
            for depth, each in costs.items():
                yield Row(f"{store}, behind {depth:,} with {depth // 10:,} keys", each, " ms of CPU a run")
            yield ratio(f"{store}, behind {many:,} / {few:,}", costs[many], costs[few], ("at most", 1.5))


def waiting(plan: Plan) -> Iterator[Row]:
    """The two servers are watched over the same seconds."""
    count, seconds = plan.size(10_000, 50), plan.size(20, 2)
    with Rig() as one, Rig() as other:
        servers = [_with_waiting(rig, runs).server for rig, runs in ((one, 0), (other, count))]
        time.sleep(plan.size(10, 1))
        windows = []
        for _ in range(plan.repeats):
            before = [each.cpu_seconds() for each in servers]
            time.sleep(seconds)
            spent = (each.cpu_seconds() - was for each, was in zip(servers, before, strict=True))
            windows.append([100 * each / seconds for each in spent])
    yield Row("start-all with none: share of a core", [none for none, _ in windows], "%")
    yield Row(f"start-all with {count:,}: share of a core", [full for _, full in windows], "%")
    yield Row("the difference", [full - none for none, full in windows], "%", ("at most", 0.2))


def _share(count: int, seconds: float) -> float:
    return 100 * count * _STEP_SECONDS / _POOL / seconds


def _bare_busy(count: int) -> float:
    with Rig() as rig:
        words = ("xargs", f"-P{_POOL}", "-n1", "sh", "-c", f"sleep {_STEP_SECONDS}")
        return _share(count, rig.timed(*words, stdin=b"x\n" * count))


def _busy(url: Callable[[], str], count: int) -> float:
    with Rig() as rig:
        ours = Ours(rig, url())
        rig.env["DAGU_POOLS"] = f"shared={_POOL}"
        _define(ours, "job", {"run": f"sleep {_STEP_SECONDS}", "pool": "shared"})
        ours.start()
        ours.work()
        ours.enqueue("job")  # The worker's first run imports what it needs.
        ours.settle()
        ours.enqueue("job", count)
        first, last = ours.settle()
        return _share(count, last - first)


def _cost(url: Callable[[], str], depth: int, count: int) -> float:
    """Of the coordinator and its database. Each key has ten runs, and a finish hands its key on."""
    with Rig() as rig:
        ours = Ours(rig, url())
        ours.define("job", "true", params=[{"customer": "none"}], concurrency_key="${params.customer}")
        ours.start()
        total = depth + count
        for start in range(0, total, _BATCH):
            numbers = range(start, min(total, start + _BATCH))
            runs = [{"params": f"customer=c{number % (total // 10)}"} for number in numbers]
            ours.rest.post("/api/v1/dags/job/enqueue-batch", {"runs": runs})

        def ended() -> int:
            return int(ours.row("SELECT count(*) FROM attempts WHERE state = 'succeeded' AND latest = 1")[0])

        ours.work()
        first, before = ended(), ours.store_cpu_seconds()
        rig.wait(lambda: ended() >= count, "the runs", every=0.2)
        cost = 1000 * (ours.store_cpu_seconds() - before) / max(1, ended() - first)
        ours.worker.popen.kill()
        return cost


def _with_waiting(rig: Rig, count: int) -> Ours:
    """Each run waits for an approval."""
    ours = Ours(rig)
    _define(ours, "job", {"run": "true", "approval": {"prompt": "Go on?"}})
    ours.start()
    ours.work()
    for start in range(0, count, _BATCH):
        ours.enqueue("job", min(_BATCH, count - start))
    sql = "SELECT count(*) FROM attempts WHERE state = 'waiting' AND latest = 1"
    rig.wait(lambda: ours.row(sql)[0] == count, "the runs to wait", every=0.5)
    return ours


def _define(ours: Ours, name: str, step: dict[str, object]) -> None:
    (ours.home / f"dags/{name}.yaml").write_text(json.dumps({"max_active_runs": -1, "steps": [step]}))
