"""Giving an attempt its folders and its means to move files. One whose DAG has no use for them gets none."""

import os

from dagu_common.clock import SECOND
from dagu_common.file_names import run_directory
from dagu_common.workflow.references import Scope
from dagu_worker.engine.run import Run
from dagu_worker.errors import StepError
from dagu_worker.file_access import joined
from dagu_worker.files.artifacts import Artifacts
from dagu_worker.files.mover import Mover
from dagu_worker.files.run_files import RunFiles
from dagu_worker.link.blob_calls import BlobCalls
from dagu_worker.removal import remove_tree
from dagu_worker.values.run_environment import usable_directory


def open_files(run: Run, work_dir: str) -> RunFiles | None:
    dag, resources, policy = run.dag, run.resources, run.link.file_policy
    if not dag.collects_ and not dag.fills_work_dir:
        return None
    if policy is None or (dag.shipped_ and not run.task.dependencies):
        raise StepError("the coordinator that gave out this run is too old to ship files; upgrade it")

    def waiting(reason: str) -> None:
        run.warn(f"it had to wait for the blob store: {reason}")
        run.delivery.changed()

    # Neither someone at a terminal nor an alert should be kept waiting.
    patience = policy.patience_ms / SECOND if resources.service and not run.task.handlers_only else 0
    mover = Mover(
        BlobCalls(run.link, run.task.attempt_id, patience, waiting), resources.disk, resources.cache
    )
    artifacts = (
        Artifacts(_artifacts_dir(run), run.delivery.status, mover, run.warn) if dag.collects_ else None
    )
    return RunFiles(mover, policy, work_dir, artifacts, run.warn)


async def lay_out(run: Run, files: RunFiles, work_dir: str) -> None:
    if run.resources.local and run.dag.fills_work_dir and run.task.attempt > 1:
        await run.resources.disk.call(remove_tree, work_dir)  # It starts as it would on any other worker.
        usable_directory(work_dir)
    try:
        if files.artifacts:  # Only now, so that handlers hear of a fault.
            usable_directory(files.artifacts.directory, "the folder for artifacts")
        await files.lay_out(run.task.dependencies, run.delivery.status)
    except StepError as error:
        if not run.task.handlers_only:
            raise
        run.warn(str(error))


async def close_files(run: Run, files: RunFiles, work_dir: str) -> None:
    """Large folders are removed while the run holds its slot, so that they cannot pile up."""
    if files.artifacts and not (run.dag.artifacts and run.dag.artifacts.dir):
        await run.resources.disk.call(remove_tree, files.artifacts.directory)
    if run.dag.fills_work_dir and not run.resources.local:
        await run.resources.disk.call(remove_tree, work_dir)


def _artifacts_dir(run: Run) -> str:
    dag, resources = run.dag, run.resources
    if not dag.artifacts or not dag.artifacts.dir:
        return resources.work_dirs.take()
    base = Scope(resources.host.environ, dag.consts).expand(dag.artifacts.dir)
    base = joined(os.path.dirname(run.task.definition.path), base)
    return run_directory(base, dag.name, run.task.run_id)
