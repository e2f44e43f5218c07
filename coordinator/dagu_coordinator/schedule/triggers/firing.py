"""The duty that counts completions and answers pending firings, each in one commit with its run."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from dagu_common import logfmt
from dagu_common.errors import DaguError, InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import Trigger
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.loader import Loader
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.runs.inputs import new_run
from dagu_coordinator.schedule import alerts
from dagu_coordinator.schedule.slot_dependencies import SlotDependencies
from dagu_coordinator.schedule.tick import Frozen
from dagu_coordinator.schedule.triggers import completions, policy
from dagu_coordinator.store import definitions, events, firings, lease, runs, schedules, slot_runs, triggers
from dagu_coordinator.store.firings import Firing, Refusal
from dagu_coordinator.store.slot_records import Outcome
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import OutageError, Tx

BATCH = 100
_IDLE_SECONDS = 5.0


@dataclass
class Pass:
    looked_until: int  # An event's id.
    is_more_due: bool = False
    has_pending: bool = False
    decided: list[Firing] = field(default_factory=list)
    unfrozen: list[tuple[str, pb.Definition]] = field(default_factory=list)


class Firings:
    def __init__(self, store: Store, loader: Loader, dependencies: Dependencies, term: int) -> None:
        self.circles: list[list[str]] = []
        self._store, self._loader, self._term = store, loader, term
        self._files = SlotDependencies(dependencies, store)
        self._looked_until, self._has_sources, self._has_pending = 0, True, True

    @property
    def cares_for_endings(self) -> bool:
        return self._has_sources or self._has_pending

    async def notice_edits(self) -> None:
        sources = await asyncio.to_thread(self._store.read, triggers.all_sources)
        self.circles, self._has_sources = completions.circles(sources), bool(sources)

    async def once(self) -> float:
        self._has_pending = True  # Until we know, so that the end of a run meanwhile wakes us.
        if not await asyncio.to_thread(self._store.read, self._has_work):
            return _IDLE_SECONDS
        circling, frozen = {dag for circle in self.circles for dag in circle}, self._files.ready()
        done = await self._store.submit(
            partial(
                fire,
                term=self._term,
                loader=self._loader,
                after=self._looked_until,
                circling=circling,
                frozen=frozen,
            )
        )
        self._looked_until, self._has_pending = done.looked_until, done.has_pending
        self._files.use_up(each.dag for each in done.decided)
        for name, definition in done.unfrozen:
            self._files.start(name, definition, self._loader.load(definition))
        for each in done.decided:
            said = {"run_id": each.run_id} if each.outcome == Outcome.DISPATCHED else {"reason": each.reason}
            logfmt.info(
                f"Triggered run {each.outcome}", dag=each.dag, trigger=each.kind, cause=each.cause, **said
            )
        return 0 if done.is_more_due else _IDLE_SECONDS

    def _has_work(self, tx: Tx) -> bool:
        last = events.last_id(tx)
        if first := triggers.endings(tx, self._looked_until, 1):
            self._looked_until = first[0].id - 1  # Or a new term would walk every event under the write lock.
            return True
        self._looked_until, waiting = last, firings.waiting(tx)
        self._has_pending = bool(waiting)
        return any(_answers(tx, dag, self._loader) for dag in waiting)


def fire(
    tx: Tx,
    term: int,
    loader: Loader,
    after: int = 0,
    circling: Collection[str] = (),
    frozen: Mapping[str, Frozen] = {},
) -> Pass:
    lease.check(tx, term)
    last, endings = events.last_id(tx), triggers.endings(tx, after, BATCH)
    completions.count(tx, endings, circling)
    done = Pass(endings[-1].id if len(endings) == BATCH else last, is_more_due=len(endings) == BATCH)
    for name, count in firings.waiting(tx).items():
        before = len(done.decided)
        if before < BATCH:
            _settle(tx, name, loader, frozen, done)
        settled = len(done.decided) - before
        done.has_pending |= settled < count
        done.is_more_due |= settled < count and len(done.decided) >= BATCH
    return done


def is_busy(tx: Tx, dag: str) -> bool:
    return bool(slot_runs.busy_commands(tx, dag))


def _answers(tx: Tx, name: str, loader: Loader) -> tuple[pb.Definition, Dag, list[Firing]] | None:
    """The firings of a file that is broken or gone wait for it, and all wait for the end of a pause."""
    row = schedules.dag_row(tx, name)
    if (
        lease.read(tx).maintenance.pause
        or not row
        or not row.definition
        or row.error
        or row.gone_at is not None
    ):
        return None
    definition = definitions.load(tx, row.definition)
    overlap = policy.overlap_of(dag := loader.load(definition))
    pending = firings.pending(tx, name, BATCH + 1)
    # With more behind them, the last of these is not the latest.
    busy = overlap != "queue" and (is_busy(tx, name) or (overlap == "latest" and len(pending) > BATCH))
    decided = policy.decide(pending, overlap, suspended=bool(row.suspended), busy=busy)
    return (definition, dag, decided) if decided else None


def _settle(tx: Tx, name: str, loader: Loader, frozen: Mapping[str, Frozen], done: Pass) -> None:
    if not (answers := _answers(tx, name, loader)):
        return
    definition, dag, decided = answers
    starting = [each for each in decided if each.outcome == Outcome.DISPATCHED]
    files = frozen.get(name) if dag.shipped_ and starting else Frozen(definition.hash, "", "")
    if not files or files.definition != definition.hash:
        done.unfrozen.append((name, definition))
        return
    refused = {each.id: each for each in _create(tx, definition, dag, starting, files)}
    alerts.of_refused_firings(tx, name, list(refused.values()))
    for firing in (refused.get(each.id, each) for each in decided):
        firings.settle(tx, firing)
        done.decided.append(firing)


def _create(
    tx: Tx, definition: pb.Definition, dag: Dag, starting: list[Firing], files: Frozen
) -> list[Firing]:
    """Returns those that got no run."""
    try:
        if files.fault:
            raise InvalidError(files.fault)
        with tx.savepoint():
            given = tx.together(partial(firings.variables_of, firing=each) for each in starting)
            new = [
                replace(
                    new_run(definition, dag, {}, each.run_id),
                    trigger=Trigger(each.kind),
                    variables=variables,
                    dependencies=files.tree,
                )
                for each, variables in zip(starting, given, strict=True)
            ]
            created = runs.create_missing(tx, new)
    except OutageError:
        raise
    except DaguError as error:
        if len(starting) > 1 and not files.fault:
            return [refused for each in starting for refused in _create(tx, definition, dag, [each], files)]
        return [each.skipped(Refusal.INVALID_RUN, str(error)) for each in starting]
    outcomes = zip(starting, new, created, strict=True)
    return [
        each.skipped(Refusal.INVALID_RUN, runs.taken(run)) for each, run, is_new in outcomes if not is_new
    ]
