"""The answer to "why is this not running?", for a run that has not ended."""

from collections.abc import Sequence

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State
from dagu_common.protocol.status import describe_wait, is_asking
from dagu_coordinator.dispatch.admission import Admission
from dagu_coordinator.operations import pools
from dagu_coordinator.store import lease, questions, records, statuses, turns
from dagu_coordinator.store.queues import Line
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx
from dagu_coordinator.store.workers import Worker

ABOUT_TO_START = "about to start"  # Why a queued run waits, when nothing holds it up.
_LISTED = 3


def why_waiting(tx: Tx, attempts: Sequence[Attempt]) -> dict[int, str]:
    """By the id of each that is queued or waiting, or has a step that is."""
    queued = [attempt for attempt in attempts if attempt.state is State.QUEUED]
    admission = Admission.read(tx) if queued else None
    keys = {key: _of_key(tx, *key) for key in {(each.dag, each.parked) for each in queued}}
    found = {
        each.id: keys[each.dag, each.parked] or _why_queued(admission, each) for each in queued if admission
    }
    limited = any(each.state is State.RUNNING and each.uses(Feature.LIMITS) for each in attempts)
    for_units = pools.reasons(tx) if limited else {}
    for attempt in filter(_may_have_waiting_steps, attempts):
        if listed := [*for_units.get(attempt.id, ()), *_of_steps(tx, attempt)]:
            more = [f"and {len(listed) - _LISTED} more"] if len(listed) > _LISTED else []
            found[attempt.id] = "; ".join([*listed[:_LISTED], *more])
    return found


def _of_key(tx: Tx, dag: str, key: str) -> str:
    if not key or not (held := turns.holder(tx, dag, key)):
        return ""
    doing = "due for a retry" if held.retry_at else str(held.state)
    if held.state is not State.RUNNING and not lease.active(tx):
        doing += "; start a scheduler, or stop that run"
    return f'the concurrency key "{key}" is held by run {held.run_id}, which is {doing}'


def _why_queued(admission: Admission, attempt: Attempt) -> str:
    """What the dispatcher's own rule says of it."""
    place = admission.place(Line.of(attempt))
    return ABOUT_TO_START if isinstance(place, Worker) else str(place)


def _may_have_waiting_steps(attempt: Attempt) -> bool:
    if attempt.state is State.RUNNING:
        return bool(attempt.has_children) or attempt.uses(Feature.LIMITS) or attempt.uses(Feature.WAITS)
    return attempt.state is State.WAITING and attempt.finished_at is None


def _of_steps(tx: Tx, attempt: Attempt) -> list[str]:
    listed: list[str] = []
    waiting = [each for each in statuses.read(tx, attempt.id).steps if each.state == pb.WAITING]
    answered = {each.key for each in questions.of_run(tx, attempt.run) if each.answer} if waiting else set()
    for step in waiting:
        if step.wait.kind == pb.Wait.CHILD and len(listed) < _LISTED:
            listed.append(_of_children(tx, attempt, step))
        elif not is_asking(step) or (step.name, step.attempt) not in answered:
            listed.append(describe_wait(step))
    return listed


def _of_children(tx: Tx, attempt: Attempt, step: pb.StepStatus) -> str:
    called = (each for each in records.awaited_children(tx, attempt.run) if each.parent_step == step.name)
    if not (child := next((each for each in called if each.state is State.WAITING), None)):
        return describe_wait(step)
    own = "".join(f", whose {each}" for each in _of_steps(tx, child)[:1])
    return f'step "{step.name}" waits for {child.dag} {child.run_id}{own}'
