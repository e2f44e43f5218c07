"""Starting, retrying and stopping runs."""

from collections.abc import Mapping, Sequence

from dagu_common.errors import ConflictError, NotFoundError
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.operations import answers, history
from dagu_coordinator.operations.acts import Actor, actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import events, lease, lifecycle, queues, records, runs
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import ANYWHERE, LOCAL, PINNED, Attempt, Cause, labels_of
from dagu_coordinator.store.runs import NewRun, Placement
from dagu_coordinator.store.transaction import Tx

_ON_REQUEST = "stopped on request"


def enqueue(installation: Installation, prepared: Sequence[NewRun]) -> None:
    """Queue all of these runs, or none."""

    def create(tx: Tx) -> None:
        runs.create_all(tx, prepared)
        if len(prepared) == 1:
            events.add(tx, _queued(by, prepared[0]))
        elif prepared:
            by.did(
                tx,
                EventType.RUN_ENQUEUED,
                f"queued {len(prepared):,} runs of {prepared[0].dag}",
                prepared[0].dag,
            )

    by = actor()
    installation.store.write(create)


async def submit(installation: Installation, run: NewRun, *, singleton: bool = False) -> None:
    """Queue one run from an event loop, which goes on while it is committed."""
    event = _queued(actor(), run)
    if singleton:
        await installation.store.submit(lambda tx: _create(tx, run, runs.ORDINARY, singleton, event))
    else:
        await installation.store.submit_item(_create_all, (run, event))


def start(installation: Installation, run: NewRun, here: str = "", *, singleton: bool = False) -> None:
    """Start a run without waiting for its queue. `here` is the instance of a worker in this process."""
    event = actor().event(EventType.RUN_STARTED, f"started {run.dag}", run.dag, run.run_id)
    installation.store.write(lambda tx: _create(tx, run, _at_once(tx, run.selector, here), singleton, event))


def retry(installation: Installation, dag: str, run_id: str, step: str = "", here: str = "") -> Attempt:
    """Add an attempt that keeps what succeeded. Retrying a run that succeeded runs all of it again."""
    found = history.details(installation, dag, run_id)
    run = found.attempt
    if run.root:
        raise ConflictError(
            f"run {run.run_id} is a child; retry its root run, which reruns the children that failed"
        )
    only_step = history.step_named(installation, found, step) if step else ""
    if only_step and found.status.steps and only_step not in {each.name for each in found.status.steps}:
        raise ConflictError(f'"{only_step}" is a handler or part of a foreach, and cannot be retried alone')

    if only_step:
        answers.refuse_bypass(installation, found, only_step)

    def add(tx: Tx) -> Attempt:
        run = records.by_id(tx, found.attempt.id) or found.attempt  # An import may have renumbered it.
        selector = runs.selector_of(tx, run.run)
        is_bound = run.parent and selector not in (ANYWHERE, LOCAL)  # A child's labels hold in every mode.
        placement = _at_once(tx, selector, "" if is_bound else here) if here else runs.ORDINARY
        resume = bool(only_step) or run.state is not State.SUCCEEDED
        runs.add_attempt(tx, run, Cause.MANUAL, placement, resume=resume, only_step=only_step)
        what = f'step "{only_step}" of {run.dag}' if only_step else run.dag
        by.did(tx, EventType.RUN_RETRIED, f"retried {what}", run.dag, run.run_id)
        return history.find_run(tx, run.dag, run.run_id)

    by = actor()
    return installation.store.write(add)


def unmet_labels(installation: Installation, attempt: Attempt) -> Mapping[str, str]:
    """Those that its run asks for, if it was started here for want of a coordinator."""
    selector = installation.store.read(lambda tx: runs.selector_of(tx, attempt.run))
    return labels_of(selector) if attempt.selector != selector else {}


def stop(installation: Installation, dag: str, run_id: str = "", reason: str = _ON_REQUEST) -> list[Attempt]:
    """Stop one run. Without an id, stop the DAG's running runs or, if none is, those that wait."""

    def stop_runs(tx: Tx) -> list[Attempt]:
        if run_id:
            run = history.find_run(tx, dag, run_id)
            chosen = [each for each in records.of_run(tx, run.run) if each.active]
            if not chosen:
                raise ConflictError(
                    f"run {run.run_id} of {dag} has already finished: {run.state}", "not_running"
                )
        else:
            active = records.active(tx, shorten(dag, 512))
            chosen = [each for each in active if each.state is State.RUNNING] or active
        return _stop(tx, chosen, reason, by)

    by = actor()
    history.repair(installation)
    return installation.store.write(stop_runs)


def stop_all(installation: Installation, dag: str) -> list[Attempt]:
    """Stop every run of a DAG that is running, queued, waiting or due for a retry."""
    by = actor()
    return installation.store.write(
        lambda tx: _stop(tx, records.active(tx, shorten(dag, 512)), _ON_REQUEST, by)
    )


def dequeue(installation: Installation, *, queue: str = "", dag: str = "", run_id: str = "") -> Attempt:
    """Abort a queued run: the one named, or else the next in `queue`."""

    def remove(tx: Tx) -> Attempt:
        run: Attempt | None = None
        if run_id:
            run = history.find_run(tx, dag, run_id)
        elif queue:
            run = next(iter(queues.in_order(tx, State.QUEUED, 1, queue=queue)), None)
        if run is None:
            raise NotFoundError(f'nothing is waiting in the queue "{queue}"')
        if run.state is not State.QUEUED:
            raise ConflictError(f"run {run.run_id} of {run.dag} is {run.state}, not queued")
        return _stop(tx, [run], "removed from the queue", by)[0]

    by = actor()
    return installation.store.write(remove)


def _stop(tx: Tx, attempts: list[Attempt], reason: str, by: Actor) -> list[Attempt]:
    events.add(
        tx,
        *(by.event(EventType.RUN_STOPPED, f"stopped {each.dag}", each.dag, each.run_id) for each in attempts),
    )
    for attempt in attempts:
        lifecycle.stop(tx, attempt, reason)
    return attempts


def _create_all(tx: Tx, new: Sequence[tuple[NewRun, Event]]) -> list[None]:
    runs.create_all(tx, [run for run, _ in new])
    events.add(tx, *(event for _, event in new))
    return [None] * len(new)


def _create(tx: Tx, run: NewRun, placement: Placement, singleton: bool, event: Event) -> None:
    if singleton and records.is_busy(tx, run.dag):
        raise ConflictError(f"{run.dag} is already queued or running", "max_run_reached")
    runs.create(tx, run, placement)
    events.add(tx, event)


def _queued(by: Actor, run: NewRun) -> Event:
    return by.event(EventType.RUN_ENQUEUED, f"queued {run.dag}", run.dag, run.run_id)


def _at_once(tx: Tx, selector: str, here: str) -> Placement:
    """A run with labels goes to a worker if there is a coordinator to reach one through."""
    dispatched = selector not in (ANYWHERE, LOCAL) and lease.serves_workers(tx)
    return Placement(skip_queue=True, selector=PINNED + here if here and not dispatched else None)
