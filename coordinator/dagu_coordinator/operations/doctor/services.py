"""Checks that something is there to start each run, and to run it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dagu_common import extras
from dagu_common.protocol.features import EXTRA
from dagu_common.workflow.dag import Dag
from dagu_coordinator.dispatch.admission import Admission, NoWorker
from dagu_coordinator.operations.doctor.findings import Findings, Problem, Subject
from dagu_coordinator.runs.inputs import encode_selector
from dagu_coordinator.store import lease, queues, workers
from dagu_coordinator.store.catalog_state import Kind
from dagu_coordinator.store.maintenance import Maintenance
from dagu_coordinator.store.queues import Line
from dagu_coordinator.store.records import ANYWHERE, LOCAL, PINNED, Priority
from dagu_coordinator.store.workers import Worker

_REMEDIES = {
    Kind.PAUSED: "run `dagu unpause` when the maintenance is over",
    Kind.OPEN_BREAKERS: "mend what fails, and reset it with `dagu system breaker`",
    Kind.OVERDUE_DAGS: "see `dagu status DAG` for why it has not succeeded",
    Kind.FILE_TRIGGERS: "let the scheduler read that place, or correct the trigger",
}


class _Demand(NamedTuple):
    who: str
    selector: str
    needs: str = ""


def scheduler(subject: Subject) -> Findings:
    subject.need_store()
    yield from subject.troubles(_REMEDIES)
    if active := subject.scheduler:
        return f"active on {active.host}, as process {active.pid}"
    waiting = [dag.name for dag in subject.dags if dag.schedule or dag.triggers]
    if waiting or _queued(subject):
        what = f"{waiting[0]} cannot start by itself" if waiting else "queued runs wait"
        yield Problem(f"no scheduler is active, so {what}", "run `dagu start-all` or `dagu scheduler`")
    return "none is active, and nothing needs one"


def selectors(subject: Subject) -> Findings:
    subject.need_store()
    admission = _admission(subject)
    for demand in (*(each for dag in subject.dags for each in _demands(dag)), *_queued(subject)):
        if not _is_local(subject, admission, demand) and isinstance(
            place := _place(admission, demand), NoWorker
        ):
            remedy = "start a worker that matches, or correct worker_selector; `dagu workers` lists them"
            yield Problem(f"{demand.who} cannot run: {place}", remedy)
    return f"{len({each.worker_id for each in admission.workers if not each.is_local}):,} connected"


def missing_extras(subject: Subject) -> Findings:
    """A run goes to the worker that misses the fewest, so that is the one to look at."""
    admission, here = _admission(subject), extras.installed()
    for demand in (next(_demands(dag), None) for dag in subject.dags):
        if demand is None:
            continue
        if isinstance(place := _place(admission, demand), Worker):
            lacking = place.misses(demand.needs)
            where = "the scheduler's machine" if place.is_local else f"worker {place.worker_id}"
        elif _is_local(subject, admission, demand):
            lacking, where = demand.needs.split(","), "this machine"
            lacking = [each for each in lacking if each.removeprefix(EXTRA) not in here]
        else:
            continue
        if names := ",".join(each.removeprefix(EXTRA) for each in lacking if each.startswith(EXTRA)):
            message = f"{demand.who} needs the extra {names}, which {where} lacks"
            yield Problem(message, f"run there: pip install 'dagu-py[{names}]'")
    return f"installed here: {', '.join(here) or 'none'}"


def _admission(subject: Subject) -> Admission:
    """A pause is reported once, and not for each DAG."""
    if not subject.store:
        return Admission(lease.Lease(None, 0, 0, 0, 0, lease.Policy(), Maintenance()), [], [])
    held, connected = subject.store.read(lambda tx: (lease.read(tx), workers.connected(tx)))
    return Admission(held._replace(maintenance=held.maintenance._replace(pause=None)), [], connected)


def _place(admission: Admission, demand: _Demand) -> object:
    """As for a child, which waits for no queue and no free slot."""
    return admission.place(Line(Priority.CHILD, "", 0, demand.selector, demand.needs))


def _is_local(subject: Subject, admission: Admission, demand: _Demand) -> bool:
    is_distributed = subject.scheduler and admission.policy.distributed
    return demand.selector == LOCAL or (demand.selector == ANYWHERE and not is_distributed)


def _demands(dag: Dag) -> Iterator[_Demand]:
    """Its own first. A selector with a variable is known only once a run has it."""
    if _is_fixed(dag.worker_selector):
        yield _Demand(dag.name, encode_selector(dag.worker_selector), ",".join(sorted(dag.needs_)))
    for step in dag.every_step():
        if step.worker_selector and _is_fixed(step.worker_selector):
            yield _Demand(
                f'the child of step "{step.name}" of {dag.name}', encode_selector(step.worker_selector)
            )


def _is_fixed(selector: Mapping[str, str]) -> bool:
    return not any("$" in key + value for key, value in selector.items())


def _queued(subject: Subject) -> list[_Demand]:
    """One for each of the first lines that hold a run."""
    if not subject.store:
        return []
    fronts = subject.store.read(
        lambda tx: [run for head in queues.heads(tx) for run in queues.front_in_full(tx, head, 1)]
    )
    return [
        _Demand(f"the queued run {run.run_id} of {run.dag}", run.selector, run.needs)
        for run in fronts
        if not run.selector.startswith(PINNED)
    ]
