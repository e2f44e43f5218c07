"""Reading runs: lists of them, and everything about one."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from dagu_common.errors import InvalidError, NotFoundError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State
from dagu_common.protocol.status import all_steps, describe_answer, is_asking
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.fleet.zombies import Zombies
from dagu_coordinator.operations.reasons import why_waiting
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import definitions, questions, records, statuses, summaries
from dagu_coordinator.store.logs import LogKey
from dagu_coordinator.store.questions import Asked
from dagu_coordinator.store.records import Attempt, Cause
from dagu_coordinator.store.search import Filter, newest_run, select_runs
from dagu_coordinator.store.transaction import Tx

if TYPE_CHECKING:
    from dagu_common.workflow.step import Step

LATEST = "latest"
_ANSWERED = {
    pb.Answer.REJECTED: pb.REJECTED,
    pb.Answer.TIMED_OUT: pb.FAILED,
    pb.Answer.PUSHED_BACK: pb.NOT_STARTED,
}


class Details(NamedTuple):
    attempt: Attempt
    status: pb.DAGRunStatus
    attempts: list[Attempt]  # All of the run's, oldest first.
    waiting: str  # What it or its steps wait for, if anything.
    questions: Sequence[Asked] = ()  # All of the run's, oldest first.

    def log_key(self, step: str, stream: str) -> LogKey:
        """A step that a retry kept has its log in the attempt that ran it."""
        number = next((each.attempt for each in all_steps(self.status) if each.name == step), 0)
        return self.log_key_in(number, step, stream)

    def log_key_in(self, number: int, step: str, stream: str) -> LogKey:
        attempt = next((each for each in self.attempts if each.number == number), self.attempt)
        return LogKey(attempt, step, stream)


def repair(installation: Installation) -> None:
    """Fail the runs of dead local processes, so that no read shows them as running."""
    Zombies(installation.config, installation.store).repair()


def search(installation: Installation, wanted: Filter, limit: int) -> list[Attempt]:
    """The latest attempt of each matching run, newest run first."""
    repair(installation)
    return installation.store.read(lambda tx: select_runs(tx, wanted, limit))


def find_run(tx: Tx, dag: str, run_id: str) -> Attempt:
    """A run's latest attempt. No id, or `latest`, means the newest run."""
    dag, run_id = shorten(dag, 512), shorten(run_id, 200)
    if run_id in ("", LATEST):
        if newest := newest_run(tx, dag):
            return newest
        raise NotFoundError(f"{dag} has not run yet")
    found = records.latest(tx, dag, run_id)
    if found is None:
        raise NotFoundError(f'{dag} has no run "{run_id}"')
    return found


def details(installation: Installation, dag: str, run_id: str = "", number: int | None = None) -> Details:
    """`number` picks an earlier attempt."""
    repair(installation)
    return stored_details(installation, dag, run_id, number)


def stored_details(installation: Installation, dag: str, run_id: str, number: int | None) -> Details:
    """`details` for someone who asks again and again: it looks for no dead process first."""
    return installation.store.read(lambda tx: read_details(tx, dag, run_id, number))


def recent_statuses(
    installation: Installation, dag: str, limit: int
) -> list[tuple[Attempt, pb.DAGRunStatus]]:
    """Oldest first."""
    repair(installation)
    return installation.store.read(
        lambda tx: [(run, statuses.read(tx, run.id)) for run in reversed(select_runs(tx, Filter(dag), limit))]
    )


def recent_results(installation: Installation, dag: str, limit: int) -> list[summaries.Result]:
    """Oldest first."""
    return installation.store.read(lambda tx: summaries.recent_results(tx, dag, limit))


def count_active(installation: Installation, dag: str) -> int:
    return installation.store.read(lambda tx: summaries.count_active(tx, dag))


def final_state(installation: Installation, dag: str, run_id: str) -> State:
    """Wait for a run to end, with its automatic retries."""
    while run := installation.store.read(lambda tx: records.latest(tx, dag, run_id)):
        if not run.active:
            return run.state
        time.sleep(0.1)
    return State.ABORTED  # It has been removed.


def recent_details(installation: Installation, dag: str, limit: int) -> list[Details]:
    """Newest first."""
    repair(installation)
    return installation.store.read(
        lambda tx: [read_details(tx, dag, run.run_id) for run in select_runs(tx, Filter(dag), limit)]
    )


def read_details(tx: Tx, dag: str, run_id: str, number: int | None = None) -> Details:
    run = find_run(tx, dag, run_id)
    attempts = records.of_run(tx, run.run)
    attempt = next((each for each in attempts if each.number == (number or run.number)), None)
    if attempt is None:
        raise NotFoundError(f"run {run.run_id} of {dag} has no attempt {number}")
    # Until a continuation has reported, its run stands where it did.
    is_pending = attempt.cause is Cause.CONTINUED and attempt.finished_at is None and not attempt.sequence
    status = statuses.read(tx, attempt.resumes or 0 if is_pending else attempt.id)
    asked = questions.of_run(tx, run.run) if attempt.uses(Feature.WAITS) else []
    _show_answers(status, attempt, asked)
    for later in attempts:
        if later.cause is Cause.HANDLERS and later.resumes == attempt.id:
            status = _with_handlers(status, statuses.read(tx, later.id))
    return Details(attempt, status, attempts, why_waiting(tx, [attempt]).get(attempt.id, ""), asked)


def _show_answers(status: pb.DAGRunStatus, attempt: Attempt, asked: list[Asked]) -> None:
    """A stored step stays waiting until a worker acts on its answer, and so that a retry can ask again."""
    answers = {each.key: each.answer for each in asked if each.answer} if attempt.finished_at is None else {}
    for step in (each for each in status.steps if each.state == pb.WAITING):
        if attempt.state.finished:
            step.state, step.error = pb.ABORTED, "the run ended while it was waiting"
        elif is_asking(step) and (answer := answers.get((step.name, step.attempt))):
            step.state = _ANSWERED.get(answer.kind, step.wait.result)
            step.error = describe_answer(answer) if answer.kind in _ANSWERED else ""


def _with_handlers(status: pb.DAGRunStatus, later: pb.DAGRunStatus) -> pb.DAGRunStatus:
    """Handlers that a later attempt ran on this one's behalf take the place of its own."""
    names = {handler.name for handler in later.handlers}
    copy = pb.DAGRunStatus()
    copy.CopyFrom(status)
    del copy.handlers[:]
    copy.handlers.extend(handler for handler in status.handlers if handler.name not in names)
    copy.handlers.extend(later.handlers)
    copy.artifacts = later.artifacts or status.artifacts
    return copy


def children_of(installation: Installation, run: Attempt, limit: int = 10_000) -> list[Attempt]:
    return installation.store.read(lambda tx: records.children(tx, run.run, limit))


def telling_children(installation: Installation, run: Attempt, limit: int) -> tuple[list[Attempt], int]:
    """Some of a run's children, failed ones first, and how many it has."""
    return installation.store.read(
        lambda tx: (summaries.children(tx, run, limit), summaries.count_children(tx, run))
    )


def ancestors(installation: Installation, run: Attempt) -> tuple[Attempt | None, Attempt]:
    """A run's parent, if it has one that is still kept, and its root, which may be itself."""

    def read(tx: Tx, key: int | None) -> Attempt | None:
        return records.latest_of(tx, key) if key else None

    if not run.parent:
        return None, run
    return installation.store.read(lambda tx: (read(tx, run.parent), read(tx, run.root) or run))


def descendant(installation: Installation, dag: str, run_id: str, child_id: str) -> Attempt:
    """A child of a run or, if that run is a root, any run below it."""

    def read(tx: Tx) -> Attempt:
        run = find_run(tx, dag, run_id)
        if found := records.descendant(tx, run.run, shorten(child_id, 200)):
            return found
        raise NotFoundError(f'run {run.run_id} of {dag} has no child run "{shorten(child_id, 200)}"')

    return installation.store.read(read)


def definition_of(installation: Installation, run: Attempt) -> pb.Definition:
    return installation.store.read(lambda tx: definitions.load(tx, run.definition))


def defined_steps(installation: Installation, run: Attempt) -> Sequence["Step"]:
    try:
        return installation.loader.load(definition_of(installation, run)).steps
    except InvalidError:
        return ()  # Another release may have accepted it. Its status and logs are still worth showing.


def step_named(installation: Installation, found: Details, reference: str) -> str:
    """The name of a run's step or handler, given its name or its id."""
    names = [step.name for step in all_steps(found.status)]
    if reference in names:
        return reference
    dag = installation.loader.load(definition_of(installation, found.attempt))
    for step in (*dag.steps, *(handler for _, handler in dag.handler_on or () if handler)):
        if reference in (step.name, step.id or step.name):
            return str(step.name)
        if step.foreach and reference.startswith(f"{step.name}["):
            return shorten(reference, 2000)
        names.append(step.name)
    raise NotFoundError(f'{dag.name} has no step "{shorten(reference, 200)}"{did_you_mean(reference, names)}')


def waiting_reasons(installation: Installation, attempts: Sequence[Attempt]) -> dict[int, str]:
    return installation.store.read(lambda tx: why_waiting(tx, attempts))
