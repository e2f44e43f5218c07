"""Routes that create runs."""

from fastapi import APIRouter, HTTPException
from fastapi.concurrency import run_in_threadpool

from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.workflow.dag import DAG_NAME, DAG_NAME_RULE, Dag
from dagu_common.workflow.param_text import parse_params
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import control, dag_files, dags, launch
from dagu_coordinator.runs import inputs
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import bodies, responses
from dagu_coordinator.web.api.dependencies import File, FileName, Running, require

router = APIRouter(tags=["runs"])
_SMALL_PARAMS = 4096
_AS_DECLARED = bodies.Queueing()


@router.post("/dags/{fileName}/enqueue")
async def enqueue(
    installation: Running, file_name: FileName, body: bodies.Enqueue | None = None
) -> responses.Started:
    """Queue a run. It is committed before the answer is sent."""
    body = body or bodies.Enqueue()
    # A thread costs more than the usual request does, but a large one must not hold up the event loop.
    small = len(body.params) <= _SMALL_PARAMS and not body.dag_name
    if small and (file := dags.find_small(installation, file_name)) and not file.dag.shipped_:
        prepared = _check(installation, file, body, body)
    else:
        prepared = await run_in_threadpool(prepare_named, installation, file_name, body, body)
    await control.submit(installation, prepared.run, singleton=body.singleton)
    return _started(prepared)


@router.post("/dags/{fileName}/start")
def start(installation: Running, file_name: FileName, body: bodies.Start | None = None) -> responses.Started:
    """Start a run without waiting for a place in its queue."""
    body = body or bodies.Start()
    prepared = prepare_named(installation, file_name, body)
    control.start(installation, prepared.run, singleton=body.singleton)
    return _started(prepared)


@router.post("/dags/{fileName}/enqueue-batch")
def enqueue_batch(installation: Running, file: File, body: bodies.EnqueueBatch) -> responses.StartedMany:
    """Queue all of these runs in order, or none."""
    file.valid()
    prepared = []
    for index, request in enumerate(body.runs):
        try:
            prepared.append(_check(installation, file, request, body))
        except InvalidError as error:
            raise InvalidError(f"runs.{index}: {error}") from None
    prepared = launch.with_dependencies(installation, file, prepared)
    control.enqueue(installation, [run for run, _ in prepared])
    many: responses.StartedMany = {"dagRunIds": [run.run_id for run, _ in prepared]}
    return responses.warned(many, (each for _, warnings in prepared for each in warnings))


@router.post("/dag-runs")
def start_spec(installation: Running, body: bodies.StartSpec) -> responses.Started:
    """Start a run of a definition that is in no file. It needs both permissions."""
    prepared = _prepare_spec(installation, body)
    control.start(installation, prepared.run, singleton=body.singleton)
    return _started(prepared)


@router.post("/dag-runs/enqueue")
async def enqueue_spec(installation: Running, body: bodies.EnqueueSpec) -> responses.Started:
    """Queue a run of a definition that is in no file. It needs both permissions."""
    prepared = await run_in_threadpool(_prepare_spec, installation, body, body)
    await control.submit(installation, prepared.run, singleton=body.singleton)
    return _started(prepared)


def prepare_named(
    installation: Installation, file_name: str, body: bodies.Start, queueing: bodies.Queueing = _AS_DECLARED
) -> launch.Prepared:
    file = dags.find_listed(installation, file_name)
    if body.dag_name and body.dag_name != file.name:
        if not DAG_NAME.fullmatch(body.dag_name):
            raise InvalidError(f"dagName must {DAG_NAME_RULE}")
        definition, _ = file.valid()
        file = installation.catalog.parse(file.path, definition.source, body.dag_name)
    return launch.with_dependencies(installation, file, [_check(installation, file, body, queueing)])[0]


def _prepare_spec(
    installation: Installation, body: bodies.StartSpec, queueing: bodies.Queueing = _AS_DECLARED
) -> launch.Prepared:
    require(installation, Config.write_dags)
    path = dag_files.path_for(installation, body.name or "inline")
    launch.refuse_dependencies(file := dag_files.parse(installation, path, body.spec, body.name))
    return _check(installation, file, body, queueing)


def _check(
    installation: Installation, file: DagFile, request: bodies.RunRequest, queueing: bodies.Queueing
) -> launch.Prepared:
    definition, dag = file.valid()
    given = parse_params(request.params)
    wanted = launch.Request(
        given, request.dag_run_id, queueing.queue, request.labels + request.tags, priority=queueing.priority
    )
    run, _ = prepared = launch.check(installation, file, wanted)
    check_run_id(dag, request.dag_run_id)
    is_locked = dag.run_config and dag.run_config.disable_param_edit
    if is_locked and given and run.params != inputs.bind_params(definition, dag, {}):
        raise HTTPException(403, f"{dag.name} sets disable_param_edit, so its parameters cannot be changed")
    return prepared


def check_run_id(dag: Dag, run_id: str) -> None:
    if run_id and dag.run_config and dag.run_config.disable_run_id_edit:
        raise HTTPException(403, f"{dag.name} sets disable_run_id_edit, so a run id cannot be chosen")


def _started(prepared: launch.Prepared) -> responses.Started:
    started: responses.Started = {"dagRunId": prepared.run.run_id}
    return responses.warned(started, prepared.warnings)
