"""The measures that the peers take part in."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from statistics import median

from bench import systems
from bench.plan import Plan
from bench.probe import Probe
from bench.report import Row, Target, ratio
from bench.rig import Rig
from bench.systems import System
from bench.systems.ours import SLOTS, Ours

Make = Callable[[Rig], System]
OURS, DAGU, PROCRASTINATE, CELERY = "dagu-py", "Go Dagu", "Procrastinate", "Celery"


def drain(plan: Plan) -> Iterator[Row]:
    count = plan.size(2000, 100)
    samplers = {"xargs -P4": partial(_xargs_rate, count)}
    for name, make in _contenders(plan, celery_sizes=(4, SLOTS)).items():
        samplers[name] = partial(drain_rate, make, count // 10 if name == DAGU else count)
    samplers[f"{OURS}, 2 processes"] = partial(drain_rate, partial(Ours, processes=2), count)
    rates = plan.interleave(samplers)
    yield from (Row(name, each, " runs/s") for name, each in rates.items())
    if celeries := [each for name, each in rates.items() if name.startswith(CELERY)]:
        rates["the faster Celery"] = max(celeries, key=median)
    yield from _ratios(
        rates,
        {"xargs -P4": ("at least", 0.55), "the faster Celery": ("at least", 1.8), DAGU: ("at least", 10)},
    )
    yield ratio("2 processes / 1", rates[f"{OURS}, 2 processes"], rates[OURS])


def drain_postgres(plan: Plan) -> Iterator[Row]:
    if not systems.has_postgres():
        return
    with databases() as database:
        contenders: dict[str, Make] = {
            OURS: lambda rig: Ours(rig, database()),
            **_procrastinate(plan, database),
        }
        count = plan.size(2000, 100)
        rates = plan.interleave({name: partial(drain_rate, make, count) for name, make in contenders.items()})
    yield from (Row(name, each, " runs/s") for name, each in rates.items())
    yield from _ratios(rates, {PROCRASTINATE: ("at least", 3)})


def latency(plan: Plan) -> Iterator[Row]:
    count = plan.size(40, 5)
    with Rig() as rig, databases() as database, ExitStack() as rigs:
        probe = Probe(rig)
        launches = {"sh -c, started directly": partial(rig.timed, "sh", "-c", probe.command)}
        for name, make in (_contenders(plan) | _procrastinate(plan, database)).items():
            system = _warm(make(rigs.enter_context(Rig())), probe.command)
            launches[name] = partial(system.enqueue, "job")
        times = plan.interleave(
            {
                name: partial(probe.milliseconds, launch, max(1, count // 10) if name == DAGU else count)
                for name, launch in launches.items()
            }
        )
    yield from (Row(f"{name}, p50", each, " ms") for name, each in times.items())
    yield from _ratios(times, {CELERY: ("at most", 1.25), DAGU: ("at most", 0.1), PROCRASTINATE: None})


def chain(plan: Plan) -> Iterator[Row]:
    steps, rounds = plan.size(100, 20), plan.size(3, 1)
    loop = f"i=0; while [ $i -lt {steps} ]; do sh -c true; i=$((i + 1)); done"
    with Rig() as rig, databases() as database, ExitStack() as rigs:
        samplers = {"a shell loop": partial(median_of, rounds, partial(rig.timed, "sh", "-c", loop))}
        for name, make in (_contenders(plan) | _procrastinate(plan, database)).items():
            system = _warm(make(rigs.enter_context(Rig())), "true", steps)
            samplers[name] = partial(median_of, 1 if name == DAGU else rounds, partial(run_seconds, system))
        times = plan.interleave(samplers)
    yield from (Row(f"{name}, {steps} steps", each, " s") for name, each in times.items())
    yield from _ratios(times, {"a shell loop": ("at most", 4), CELERY: None, PROCRASTINATE: None, DAGU: None})


def median_of(count: int, sample: Callable[[], float]) -> float:
    return median(sample() for _ in range(count))


def run_seconds(system: System, name: str = "job") -> float:
    """From asking for a run to its recorded end."""
    began = time.time()
    system.enqueue(name)
    return system.settle()[1] - began


def _warm(system: System, command: str, steps: int = 1) -> System:
    system.define("job", command, steps)
    system.define("warm", "true")
    system.start()
    system.work()
    run_seconds(system, "warm")
    return system


def drain_rate(make: Make, count: int) -> float:
    with Rig() as rig:
        system = make(rig)
        system.define("job", "true")
        system.start()
        system.enqueue("job", count)
        system.work()
        first, last = system.settle()
    return count / (last - first)


def _xargs_rate(count: int) -> float:
    with Rig() as rig:
        return count / rig.timed("xargs", "-P4", "-n1", "sh", "-c", "true", stdin=b"x\n" * count)


def _ratios(figures: dict[str, list[float]], targets: dict[str, Target | None]) -> Iterator[Row]:
    for name, target in targets.items():
        if name in figures:
            yield ratio(f"{OURS} / {name}", figures[OURS], figures[name], target)


def _contenders(plan: Plan, celery_sizes: tuple[int, ...] = (4,)) -> dict[str, Make]:
    contenders: dict[str, Make] = {OURS: Ours}
    if systems.has_celery(plan):
        from bench.systems.celery_redis import Celery

        for size in celery_sizes:
            name = f"{CELERY}, {size} processes" if celery_sizes[1:] else CELERY
            contenders[name] = partial(Celery, processes=size)
    if systems.has_dagu(plan):
        from bench.systems.go_dagu import GoDagu

        contenders[DAGU] = partial(GoDagu, binary=str(plan.dagu_binary))
    return contenders


def _procrastinate(plan: Plan, database: Callable[[], str]) -> dict[str, Make]:
    if not systems.has_procrastinate(plan):
        return {}
    from bench.systems.procrastinate_postgres import Procrastinate

    return {PROCRASTINATE: lambda rig: Procrastinate(rig, database())}


@contextmanager
def databases() -> Iterator[Callable[[], str]]:
    """New databases on a PostgreSQL with its default durability, which starts when it is first needed."""
    from tests.support.postgres import Postgres

    with ExitStack() as stack:

        @cache
        def server() -> Postgres:
            return stack.enter_context(closing(Postgres()))

        yield lambda: server().new_database()
