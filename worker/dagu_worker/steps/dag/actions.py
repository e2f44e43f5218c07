"""`dag.run` and `dag.enqueue`: child runs, alone or one for each `parallel` item."""

import asyncio
import re
from contextlib import suppress
from functools import partial
from typing import Any

from dagu_common.errors import DaguError
from dagu_common.json_text import as_text, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import UNMET, State
from dagu_common.protocol.status import is_asking
from dagu_common.protocol.trace_context import TRACEPARENT, TRACESTATE, trace_variables
from dagu_common.text import from_bytes, shorten
from dagu_common.workflow.fields import LOCAL, Filled, Json, Node
from dagu_common.workflow.param_text import (
    check_transportable,
    format_params,
)
from dagu_worker.concurrency import fan_out
from dagu_worker.errors import RejectedError, SkippedError, StepError
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.dag.child_inputs import item_params, items_of, params_of
from dagu_worker.values.outputs import read_json

_RUNS_OWN = re.compile(
    r"[0-9]+|PWD|ITEM|DAGU_(?:OUTPUT_FILE|PARAMS_JSON)|DAG_(?:NAME|REQUEST_ID|PARAMS_JSON|\w+_LOG_PATH)"
    r"|DAG_(?:RUN|STEP|FAILED_STEP|SCHEDULE)_\w+"
)
_POLL_SECONDS, _SECONDS_PER_CHILD = 1.0, 0.02
_STOP_SECONDS = 10  # On top of the grace period: how long a stopped parent waits for its child.


class RunOptions(Node):
    dag: Filled
    """A later document of this file, or another DAG by its name or path."""
    params: Json = None
    """Its parameters, as a map, a list or text."""


class EnqueueOptions(RunOptions):
    queue: str = ""
    """The queue, in place of the DAG's own."""


@action("dag.run", unexpanded=("dag", "params"))
async def run(context: StepContext, options: RunOptions) -> None:
    """Run a [child](workflows.md#children) and wait for it."""
    parallel = context.step.parallel
    children = await _run_children(context, await _requests(context, options))
    results = [_result(child) for child in children]
    skipped = [child for child in children if _is_skipped(child)]
    failed = [child for child in children if not State.of(child.state).successful and not _is_skipped(child)]
    outputs = [result["outputs"] for result in results if State(result["status"]).successful]
    summary = {"total": len(children), "succeeded": len(outputs), "failed": len(failed)}
    if skipped:
        summary["skipped"] = len(skipped)
    report = {"summary": summary, "results": results, "outputs": outputs} if parallel else results[0]
    context.stdout.print(to_json(report))
    context.partial = any(child.state == pb.PARTIALLY_SUCCEEDED for child in children)
    if rejected := next((child for child in failed if child.state == pb.REJECTED), None):
        raise RejectedError(f"{rejected.dag} ({rejected.run_id}) was rejected: {rejected.error}")
    if failed:
        first = failed[0]
        count = f"{len(failed)} of {len(children)} child runs did not succeed; " if parallel else ""
        run_id = first.run_id or "not created"
        raise StepError(f"{count}{first.dag} ({run_id}) {State.of(first.state)}: {first.error}")
    if not outputs:
        raise SkippedError(f"{skipped[0].error}, in {skipped[0].dag}")
    for value in () if parallel else children[0].outputs:
        if value.kind == pb.Value.PUBLISHED:
            context.publish(value.name, read_json(from_bytes(value.data)))


async def _run_children(context: StepContext, requests: list[pb.ChildRequest]) -> list[pb.ChildRun]:
    parallel = context.step.parallel
    with context.run.children.passing(context.status.name, _inheritable(context)):
        limit = parallel.max_concurrent if parallel else 1
        children = await fan_out(requests, limit, partial(_run_child, context))
        while waiting := [index for index, child in enumerate(children) if child.state == pb.WAITING]:
            await _wait_with(context, [children[at] for at in waiting])
            for index in waiting:
                requests[index].continues = True
            again = await fan_out([requests[at] for at in waiting], limit, partial(_run_child, context))
            for index, child in zip(waiting, again, strict=True):
                children[index] = child
    for child in children:
        _pass_on_warnings(context, child)
    return children


async def _wait_with(context: StepContext, waiting: list[pb.ChildRun]) -> None:
    try:
        await context.pauses.park(pb.Wait.CHILD, partial(_until_due, context, waiting))
    except asyncio.CancelledError:  # After a step's timeout its run may go on, and they would go on asking.
        with suppress(TimeoutError, DaguError):
            async with asyncio.timeout(_STOP_SECONDS if context.environment.supervision.grace() else 1):
                for child in waiting:
                    await context.run.children.stop(child)
        raise


async def _until_due(context: StepContext, waiting: list[pb.ChildRun]) -> None:
    while True:
        await asyncio.sleep(max(_POLL_SECONDS, len(waiting) * _SECONDS_PER_CHILD))
        for child in waiting:
            if (child := await context.run.children.wait(child)).is_due or child.state != pb.WAITING:
                return


def _inheritable(context: StepContext) -> dict[str, str]:
    """A child has its own positional parameters and run variables, and would not mask our secrets."""
    return {
        name: value
        for name, value in context.environment.scope.variables.items()
        if not _RUNS_OWN.fullmatch(name) and not context.run.secrets.found_in(value)
    }


def _is_skipped(child: pb.ChildRun) -> bool:
    return child.state == pb.ABORTED and child.error.startswith(UNMET)


def _pass_on_warnings(context: StepContext, child: pb.ChildRun) -> None:
    for warning in child.warnings:
        context.run.warn(f"{child.dag}: {warning}")


@action("dag.enqueue", unexpanded=("dag", "params"))
async def enqueue(context: StepContext, options: EnqueueOptions) -> None:
    """Queue a run of another DAG, and go on without waiting for it."""
    runs = []
    for request in await _requests(context, options):
        request.enqueue, request.queue = True, options.queue
        child = await context.run.children.start(request)
        _pass_on_warnings(context, child)
        result = {
            "name": child.dag,
            "dagRunId": child.run_id,
            "params": format_params(child.params),
            "queue": child.queue,
            "status": State.of(child.state),
            "alreadyExists": child.existed,
        }
        runs.append(result)
    summary = {"total": len(runs), "queued": sum(not each["alreadyExists"] for each in runs)}
    context.stdout.print(to_json({"summary": summary, "runs": runs} if context.step.parallel else runs[0]))


async def _requests(context: StepContext, options: RunOptions) -> list[pb.ChildRequest]:
    """One for each distinct DAG and parameters."""
    parallel = context.step.parallel
    run, name, round_ = context.run, context.status.name, context.run.round_of(context.status)
    calls = run.children.next_try(name, round_)
    rerun = not calls and not _resumes(run.task, name)
    requests: dict[tuple[str, str], pb.ChildRequest] = {}
    for item in await items_of(parallel, context.environment) if parallel else [None]:
        request = await _request(context, options, item)
        request.round, request.retry, request.rerun = round_, calls, rerun
        request.can_wait, request.continues = True, context.pauses.resumed is not None
        requests.setdefault((request.dag, to_json(sorted(request.params.items()))), request)
    return list(requests.values())


async def _request(context: StepContext, options: RunOptions, item: Any) -> pb.ChildRequest:
    run, environment, status = context.run, context.environment, context.status
    if item is not None:
        environment = environment.seeing({**environment.scope.variables, "ITEM": as_text(item)})
    scope = environment.scope
    params = item_params(item) if options.params is None else await params_of(options.params, environment)
    labels = context.step.worker_selector or {}
    selector = {scope.expand(key): scope.expand(value) for key, value in labels.items()}
    passed = params if item is None else {**params, "ITEM": as_text(item)}
    check_transportable(passed)
    dag = await environment.resolve(options.dag, blank=False)
    stored = (dag, *passed, *passed.values(), *selector, *selector.values())
    if secret := next(filter(None, map(run.secrets.found_in, stored)), None):
        raise StepError(
            f"a child's parameters are stored, so they cannot hold the secret {secret}; "
            "declare it in the child"
        )
    trace = {
        name: text
        for name, text in trace_variables(scope.variables).items()
        if not run.secrets.found_in(text)
    }
    return pb.ChildRequest(
        step=status.name,
        dag=shorten(dag, 4096),
        params=params,
        local=selector.pop(LOCAL, None) is not None,
        selector={shorten(key, 255): shorten(value, 255) for key, value in selector.items()},
        item=None if item is None else as_text(item),
        traceparent=trace.get(TRACEPARENT, ""),
        tracestate=trace.get(TRACESTATE, ""),
    )


def _resumes(task: pb.Task, step: str) -> bool:
    """Whether the previous attempt left this step, or the `foreach` around it, half done."""
    return any(
        (step == each.name or step.startswith(f"{each.name}["))
        and each.started_at
        and (
            each.state in (pb.FAILED, pb.ABORTED, pb.REJECTED)
            or (each.state == pb.WAITING and not is_asking(each))
        )
        for each in task.previous_status.steps
    )


async def _run_child(context: StepContext, request: pb.ChildRequest) -> pb.ChildRun:
    calls = context.run.children
    starting = asyncio.ensure_future(calls.start(request))

    async def finish(*, stop: bool) -> pb.ChildRun:
        child = await asyncio.shield(starting)  # A child that may have been created must be stopped too.
        _pass_on_warnings(context, child)
        if stop:
            await calls.stop(child)
        return child if State.of(child.state).at_rest else await calls.wait(child)

    try:
        return await finish(stop=False)
    except DaguError as error:
        return pb.ChildRun(dag=request.dag, state=pb.FAILED, error=str(error), params=request.params)
    except asyncio.CancelledError:
        grace = context.environment.supervision.grace()
        with suppress(TimeoutError, DaguError):
            await asyncio.wait_for(finish(stop=True), grace + _STOP_SECONDS if grace else 1)
        raise
    finally:
        starting.cancel()


def _result(child: pb.ChildRun) -> dict[str, Any]:
    def values(kind: pb.Value.Kind) -> dict[str, str]:
        return {value.name: from_bytes(value.data) for value in child.outputs if value.kind == kind}

    return {
        "name": child.dag,
        "dagRunId": child.run_id,
        "params": format_params(dict(sorted(child.params.items()))),
        "outputs": values(pb.Value.VARIABLE),
        "outputValues": {name: read_json(text) for name, text in values(pb.Value.PUBLISHED).items()},
        "status": State.of(child.state),
    }
