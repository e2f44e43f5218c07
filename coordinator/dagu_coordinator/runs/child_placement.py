"""Which worker a child run is given to."""

from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import LOCAL_WORKER
from dagu_coordinator.runs import inputs
from dagu_coordinator.store import lease, records, runs, workers
from dagu_coordinator.store.records import LOCAL, PINNED, Attempt, Priority, describe_labels, labels_of
from dagu_coordinator.store.runs import NewRun, Placement
from dagu_coordinator.store.transaction import Tx


class Wanted(NamedTuple):
    """What a child, new or stored, asks of its worker."""

    dag: str
    selector: str
    needs: str


def wanted_selector(request: pb.ChildRequest, run: NewRun) -> str:
    """The calling step's labels add to the child's own, and cannot take those away."""
    own = labels_of(run.selector)
    if request.local and own:
        raise InvalidError(f'{run.dag} asks for a worker with labels, so it cannot run on "local"')
    if request.local:
        return LOCAL
    return inputs.encode_selector({**own, **request.selector}) if request.selector else run.selector


def placement_of(tx: Tx, parent: Attempt, run: Wanted, request: pb.ChildRequest) -> Placement:
    selector = _selector(tx, parent, run)
    return Placement(Priority.CHILD, selector=selector, invocation=f"{parent.id}.{request.retry}")


def _selector(tx: Tx, parent: Attempt, run: Wanted) -> str:
    """A child runs beside its parent unless it asks for somewhere else."""
    beside_parent, labels = f"{PINNED}{parent.instance}", labels_of(run.selector)
    if not labels:
        if run.selector == LOCAL and parent.worker_id != LOCAL_WORKER:
            return LOCAL
        # Beside an older worker it would wait for ever, so it goes to another such as its parent asked for.
        return beside_parent if _can_run(tx, parent, run) else _unpinned(tx, parent)
    remote = workers.remote(tx)
    if not remote and not lease.serves_workers(tx):
        raise InvalidError(
            f"{run.dag} needs a worker with {describe_labels(labels)}, and no coordinator is running"
        )
    fitting = [each for each in remote if each.session and labels.items() <= each.labels.items()]
    # A draining or cordoned worker gets only what is pinned to it, and its run cannot end without this child.
    fitting = [each for each in fitting if not each.lacks(run.needs)]
    cordons = lease.read(tx).maintenance.cordons
    are_closed = all(each.draining or each.worker_id in cordons for each in fitting)
    if are_closed and any(each.instance == parent.instance for each in fitting):
        return beside_parent
    return run.selector


def _can_run(tx: Tx, parent: Attempt, run: Wanted) -> bool:
    """The parent's worker will do, unless it lacks a feature, or an extra that another like it has."""
    remote = workers.remote(tx) if run.needs else []
    own = next((each for each in remote if each.instance == parent.instance), None)
    if own is None or not own.misses(run.needs):
        return True
    labels = labels_of(_unpinned(tx, parent)).items()
    others = (each for each in remote if each.session and not each.draining and labels <= each.labels.items())
    return not own.lacks(run.needs) and all(each.misses(run.needs) for each in others)


def _unpinned(tx: Tx, attempt: Attempt) -> str:
    """The labels of the nearest run above that has any."""
    selector = runs.selector_of(tx, attempt.run)
    above = records.latest_of(tx, attempt.parent) if attempt.parent and attempt.root else None
    return _unpinned(tx, above) if above and not selector else selector
