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
from dagu_coordinator.runs.changes import to_repeat
from dagu_coordinator.runs.child_placement import Wanted, placement_of, wanted_selector
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.store import (
    claims,
    definitions,
    lifecycle,
    records,
    renames,
    repairs,
    runs,
    statuses,
    waits,
)
from dagu_coordinator.store.records import Attempt, Cause
from dagu_coordinator.store.runs import NewRun, Repair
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
            if request.continues and not request.enqueue:
                return await self._store.submit(partial(_continue, request=request))
            run, warnings = await asyncio.to_thread(self._prepare, request)
            if not run.dependencies and (dag := self._catalog.loader.load(run.definition)).shipped_:
                run = replace(run, dependencies=await self._freeze(run, dag))
            is_current = bool(run.parent and run.parent.is_current)
            repair = await asyncio.to_thread(self._repair_of, run) if is_current else runs.NO_REPAIR
            child = await self._store.submit(partial(_create, request=request, run=run, repair=repair))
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
        made = await asyncio.to_thread(self._store.read, lambda tx: records.latest(tx, run.dag, run.run_id))
        if made and not (run.parent and run.parent.is_current):
            return made.dependencies
        return await self._dependencies.freeze_patiently(run.definition, dag, _FREEZING_SECONDS)

    def _repair_of(self, run: NewRun) -> Repair:
        """Under `retry --current`, a child that is retried takes today's files too."""
        made = self._store.read(lambda tx: records.latest(tx, run.dag, run.run_id))
        if not made or not run.parent:
            return runs.NO_REPAIR
        load, frozen = (
            self._catalog.loader.load,
            self._store.read(partial(definitions.load, hash=made.definition)),
        )
        files = self._dependencies.changed(made.dependencies, run.dependencies)
        again = to_repeat(load(frozen), load(run.definition), files, made.param_values, run.params)
        return Repair(run.parent.actor, run.parent.reason, again, is_current=True)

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
        dag = loader.load(definition)
        run_id = self._store.read(partial(_run_id, parent=parent, request=request))
        run = inputs.new_run(definition, dag, params, run_id, request.queue)
        warnings = (
            inputs.param_warnings(definition, dag, params) if request.enqueue else [inputs.queue_warning(dag)]
        )
        return replace(
            run,
            selector=wanted_selector(request, run),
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


def _run_id(tx: Tx, parent: Attempt, request: pb.ChildRequest) -> str:
    call = [
        renames.first_name(tx, parent.run) or parent.dag,
        parent.run_id,
        request.step,
        request.dag,
        sorted(request.params.items()),
        request.round,
    ]
    return hashlib.sha256(to_json(call).encode()).hexdigest()[:32]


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


def _create(tx: Tx, request: pb.ChildRequest, run: NewRun, repair: Repair) -> pb.ChildRun:
    parent = _parent(tx, request.instance, request.parent_attempt_id)
    existing = records.latest(tx, run.dag, run.run_id)
    placement = runs.ORDINARY
    if run.awaited:
        placement = placement_of(tx, parent, Wanted(run.dag, run.selector, run.needs), request)
        runs.note_children(tx, parent)
        run = _under(tx, parent, run, request)
    if existing is None:
        runs.create(tx, replace(run, parent=parent), placement)  # An import may have renumbered it.
    elif run.awaited and existing.state is State.WAITING:
        if waits.is_due(tx, existing):
            waits.resume(tx, [existing], placement)
    elif (
        run.awaited
        and existing.invocation != placement.invocation
        and (request.rerun or not existing.state.successful)
    ):
        runs.set_variables(tx, existing.run, run.variables)  # Its caller's span is a new one.
        try:
            if repair.is_current:
                repairs.redefine(tx, existing, run)
            runs.add_attempt(
                tx, existing, Cause.MANUAL, placement, resume=not existing.state.successful, repair=repair
            )
        except ConflictError:
            raise UnavailableError("the child's previous attempt is still stopping") from None
    child = _describe(tx, records.latest(tx, run.dag, run.run_id) or parent)
    child.existed = existing is not None
    return child


def _continue(tx: Tx, request: pb.ChildRequest) -> pb.ChildRun:
    """A step that has waited goes on with the child that it made.

    The child's file may have gone since, and a parameter made of the time or of a worker's folder differs
    now.
    """
    parent = _parent(tx, request.instance, request.parent_attempt_id)
    item = request.item if request.HasField("item") else None
    child = records.descendant(tx, parent.run, _run_id(tx, parent, request))
    if not (child := child or waits.latest_child(tx, parent.run, request.step, item)):
        raise InvalidError("the step had made no such child when it began to wait")
    runs.note_children(tx, parent)
    if waits.is_due(tx, child):
        wanted = Wanted(child.dag, runs.selector_of(tx, child.run), child.needs)
        waits.resume(tx, [child], placement_of(tx, parent, wanted, request))
    return _describe(tx, records.latest_of(tx, child.run) or child)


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
