"""Child runs: ordinary runs with a parent, made and awaited on behalf of the parent's worker.

A child's run id is derived from the call, so a repeated call finds the same child, and a retry
of the parent reruns only the children that did not succeed.
"""

import asyncio
import hashlib
import os
from dataclasses import replace
from functools import partial

from dagu_common.errors import ConflictError, DaguError, InvalidError, UnavailableError
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import LOCAL_WORKER
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State, Trigger
from dagu_common.protocol.status import outputs_of
from dagu_common.protocol.trace_context import TRACEPARENT, TRACESTATE, trace_variables
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import amended
from dagu_common.workflow.step import CHILD_ACTIONS
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.lookup import find_listed
from dagu_coordinator.runs import inputs
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.store import (
    claims,
    definitions,
    lease,
    lifecycle,
    records,
    renames,
    runs,
    statuses,
    waits,
    workers,
)
from dagu_coordinator.store.records import (
    LOCAL,
    PINNED,
    Attempt,
    Cause,
    Priority,
    describe_labels,
    labels_of,
)
from dagu_coordinator.store.runs import NewRun, Placement
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Topic, Tx

MAX_DEPTH = 32
_FREEZING_SECONDS = 25  # A worker repeats a call that takes much longer.


class Children:
    def __init__(self, catalog: Catalog, store: Store, dependencies: Dependencies) -> None:
        self._catalog, self._store, self._dependencies = catalog, store, dependencies
        self._waiting: dict[asyncio.Future[None], int] = {}
        self.finished = store.alarm(Topic.FINISHED)

    async def start(self, request: pb.ChildRequest) -> pb.ChildRun:
        try:
            run, warnings = await asyncio.to_thread(self._prepare, request)
            if not run.dependencies and (dag := self._catalog.loader.load(run.definition)).shipped_:
                run = replace(run, dependencies=await self._freeze(run, dag))
            child = await self._store.submit(partial(_create, request=request, run=run))
        except UnavailableError:
            raise
        except DaguError as error:
            raise InvalidError(str(error)) from None
        child.warnings.extend(warnings)
        return child

    async def wait(self, handle: pb.ChildHandle) -> pb.ChildRun:
        ended = asyncio.get_running_loop().create_future()
        self._waiting[ended] = handle.attempt_id
        try:
            child = await self._look_up(handle)
            if State.of(child.state).at_rest:
                return child
            await ended
        finally:
            del self._waiting[ended]
        return await self._look_up(handle)

    async def stop(self, handle: pb.ChildHandle) -> pb.ChildRun:
        def stop_child(tx: Tx) -> pb.ChildRun:
            child = _child(tx, handle)
            if not child.stops:
                lifecycle.stop(tx, child, "its parent step was stopped")
            return _describe(tx, child)

        return await self._store.submit(stop_child)

    async def once(self) -> float:
        """Wake those whose child has finished or waits, with one look at the store for all of them."""
        if waiting := dict(self._waiting):
            ids = list(waiting.values())
            under_way = await asyncio.to_thread(self._store.read, lambda tx: records.under_way(tx, ids))
            for ended, attempt_id in waiting.items():
                if attempt_id not in under_way and not ended.done():
                    ended.set_result(None)
        return 5

    async def _look_up(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return await asyncio.to_thread(self._store.read, partial(result_of, handle=handle))

    async def _freeze(self, run: NewRun, dag: Dag) -> str:
        """A child that exists keeps what it was made with, whatever has become of the files."""
        if made := await asyncio.to_thread(
            self._store.read, lambda tx: records.latest(tx, run.dag, run.run_id)
        ):
            return made.dependencies
        return await self._dependencies.freeze_patiently(run.definition, dag, _FREEZING_SECONDS)

    def _prepare(self, request: pb.ChildRequest) -> tuple[NewRun, list[str]]:
        """The run, and what to warn its parent of."""
        parent, calling = self._store.read(partial(_caller, request=request))
        loader = self._catalog.loader
        if not any(step.action in CHILD_ACTIONS for step in loader.load(calling).every_step()):
            raise InvalidError(f"{parent.dag} has no step that runs a child DAG")
        if parent.depth >= MAX_DEPTH and not request.enqueue:
            raise InvalidError(f"child runs are nested deeper than the limit of {MAX_DEPTH}")
        definition = self._definition(request, calling)
        params = dict(sorted(request.params.items()))
        called_by = self._store.read(partial(renames.first_name, run=parent.run))
        call = [
            called_by or parent.dag,
            parent.run_id,
            request.step,
            request.dag,
            list(params.items()),
            request.round,
        ]
        run_id = hashlib.sha256(to_json(call).encode()).hexdigest()[:32]
        dag = loader.load(definition)
        run = inputs.new_run(definition, dag, params, run_id, request.queue)
        warnings = (
            inputs.param_warnings(definition, dag, params) if request.enqueue else [inputs.queue_warning(dag)]
        )
        return replace(
            run,
            selector=_wanted(request, run),
            trigger=Trigger.SUBDAG,
            variables=_variables(request),
            parent=parent,
            dependencies=parent.dependencies if definition.document else "",
            parent_step=request.step,
            awaited=not request.enqueue,
            stops_on_disconnect=run.stops_on_disconnect
            or bool(parent.stops_on_disconnect and not request.enqueue),
        ), list(filter(None, warnings))

    def _definition(self, request: pb.ChildRequest, calling: pb.Definition) -> pb.Definition:
        """The DAG that is called: a later document of the caller's own file, or else another file."""
        if request.dag and request.dag in self._catalog.loader.documents(calling):
            source, document = calling, request.dag
        else:
            source, _ = find_listed(self._catalog, request.dag, os.path.dirname(calling.path)).valid()
            document = ""
        return amended(source, name="", document=document, child=not request.enqueue, working_dir="")


def _variables(request: pb.ChildRequest) -> dict[str, str]:
    trace = trace_variables({TRACEPARENT: request.traceparent, TRACESTATE: request.tracestate})
    return trace | ({"ITEM": request.item} if request.HasField("item") else {})


def _parent(tx: Tx, instance: str, attempt_id: int) -> Attempt:
    parent = records.by_id(tx, attempt_id)
    if parent is None or parent.instance != instance or parent.state is not State.RUNNING:
        raise InvalidError("the parent run is not running on this worker")
    return parent


def _caller(tx: Tx, request: pb.ChildRequest) -> tuple[Attempt, pb.Definition]:
    parent = _parent(tx, request.instance, request.parent_attempt_id)
    return parent, definitions.load(tx, parent.definition)


def _child(tx: Tx, handle: pb.ChildHandle) -> Attempt:
    parent = _parent(tx, handle.instance, handle.parent_attempt_id)
    child = records.by_id(tx, handle.attempt_id)
    if child is None or child.parent != parent.run:
        raise InvalidError("the run is not a child of this parent")
    return child


def _create(tx: Tx, request: pb.ChildRequest, run: NewRun) -> pb.ChildRun:
    parent = _parent(tx, request.instance, request.parent_attempt_id)
    existing = records.latest(tx, run.dag, run.run_id)
    placement = runs.ORDINARY
    if run.awaited:
        selector = _selector(tx, parent, run)
        placement = Placement(Priority.CHILD, selector=selector, invocation=f"{parent.id}.{request.retry}")
        runs.note_children(tx, parent)
        run = _under(tx, parent, run, request)
    if existing is None:
        runs.create(tx, replace(run, parent=parent), placement)  # An import may have renumbered it.
    elif run.awaited and existing.state is State.WAITING:
        if waits.is_due(tx, existing):
            waits.resume(tx, [existing], placement)
    elif (
        run.awaited
        and not request.continues
        and existing.invocation != placement.invocation
        and (request.rerun or not existing.state.successful)
    ):
        runs.set_variables(tx, existing.run, run.variables)  # Its caller's span is a new one.
        try:
            runs.add_attempt(tx, existing, Cause.MANUAL, placement, resume=not existing.state.successful)
        except ConflictError:
            raise UnavailableError("the child's previous attempt is still stopping") from None
    child = _describe(tx, records.latest(tx, run.dag, run.run_id) or parent)
    child.existed = existing is not None
    return child


def _under(tx: Tx, parent: Attempt, run: NewRun, request: pb.ChildRequest) -> NewRun:
    """The child as its callers bind it. It is refused if it would wait for one of them."""
    if Feature.WAITS in run.needs.split(",") and not request.can_wait:
        raise InvalidError(
            f"{run.dag} may have to wait, and worker {parent.worker_id} is too old to wait with it"
        )
    for above in (
        [parent, *(each for each, _ in records.ancestors(tx, parent))] if run.concurrency_key else ()
    ):
        if (above.dag, above.concurrency_key) == (run.dag, run.concurrency_key):
            raise InvalidError(
                f'it needs the concurrency key "{run.concurrency_key}", which its caller holds'
            )
    is_locked = parent.uses(Feature.LIMITS) and claims.around(tx, claims.locking(tx), parent, request.step)
    return replace(run, stops_on_disconnect=True) if is_locked else run


def _wanted(request: pb.ChildRequest, run: NewRun) -> str:
    """The calling step's labels add to the child's own, and cannot take those away."""
    own = labels_of(run.selector)
    if request.local and own:
        raise InvalidError(f'{run.dag} asks for a worker with labels, so it cannot run on "local"')
    if request.local:
        return LOCAL
    return inputs.encode_selector({**own, **request.selector}) if request.selector else run.selector


def _selector(tx: Tx, parent: Attempt, run: NewRun) -> str:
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


def _can_run(tx: Tx, parent: Attempt, run: NewRun) -> bool:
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


def result_of(tx: Tx, handle: pb.ChildHandle) -> pb.ChildRun:
    return _describe(tx, _child(tx, handle))


def _describe(tx: Tx, child: Attempt) -> pb.ChildRun:
    status = statuses.read(tx, child.id) if child.state.finished else pb.DAGRunStatus()
    return pb.ChildRun(
        attempt_id=child.id,
        dag=child.dag,
        run_id=child.run_id,
        state=child.state.name,
        error=child.error,
        params=child.param_values,
        outputs=outputs_of(status),
        warnings=status.warnings,
        queue=child.queue,
        is_due=waits.is_due(tx, child),
    )
