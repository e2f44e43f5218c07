"""What a step's environment becomes when its commands do not run on the worker."""

import os
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from typing import TypeVar

from dagu_common.workflow.fields import Node, parse
from dagu_worker.file_access import explained
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.runtimes.remote import Channel, RemoteRuntime
from dagu_worker.runtimes.remote_script import OUTPUT_FILE
from dagu_worker.steps.action import StepContext
from dagu_worker.values.environment import Environment

N = TypeVar("N", bound=Node)
# These name files and folders of the worker's.
_PATHS = (
    *("PWD", "DAG_RUN_WORK_DIR", "DAG_RUN_ARTIFACTS_DIR", "DAGU_OUTPUT_FILE"),
    *("DAG_RUN_LOG_FILE", "DAG_RUN_STEP_STDOUT_FILE", "DAG_RUN_STEP_STDERR_FILE"),
    *("DAG_SCHEDULER_LOG_PATH", "DAG_STEP_LOG_PATH", "DAG_EXECUTION_LOG_PATH"),
)


async def expanded(node: N, environment: Environment, *, but: Collection[str] = ()) -> N:
    written = node.model_dump(exclude_unset=True, exclude=set(but))
    resolved = parse(type(node), await environment.resolve_all(written))
    return resolved.model_copy(update={name: getattr(node, name) for name in but if getattr(node, name)})


def away(environment: Environment, shared: Collection[str] = ()) -> Environment:
    """Without the variables that are true only on the worker. `shared` are the paths that hold there too."""
    variables = environment.scope.variables
    own = {name for name, value in environment.host.inherited.items() if variables.get(name) == value}
    paths = {name for name in _PATHS if variables.get(name) not in shared or name == "PWD"}
    return replace(environment, withheld=frozenset(own | paths))


def output_file(context: StepContext) -> str:
    """The step's file on the worker, if anything will read it."""
    path = context.environment.scope.variables["DAGU_OUTPUT_FILE"]
    return path if os.path.exists(path) else ""


def shell_of(context: StepContext, own: tuple[str, ...], default: str) -> Shell:
    """The step's, the container's or the host's, or else the DAG's."""
    dag, shell = context.run.dag, context.environment.shell
    if not shell.fail_fast or (dag.shell and not own):
        return shell
    words = own or (default, *map(context.environment.scope.expand, dag.shell_args))
    return Shell(words[:-1] if words[-1] == "-c" else words, fail_fast=True)


@asynccontextmanager
async def through(
    context: StepContext,
    environment: Environment,
    name: str,
    open: Callable[[], AbstractAsyncContextManager[Channel]],
) -> AsyncIterator[Environment]:
    """Commands run through channels that `open` gives, and what they write as outputs comes back."""
    local = output_file(context)
    runtime = RemoteRuntime(
        name, open, context.run.warn, context.run.dag.max_output_size, b"" if local else None
    )
    environment = replace(environment, runtime=runtime)
    if local:
        scope = replace(
            environment.scope,
            variables={**environment.scope.variables, "DAGU_OUTPUT_FILE": OUTPUT_FILE},
            named={**environment.scope.named, "context.paths.step_output_file": OUTPUT_FILE},
        )
        environment = replace(environment, scope=scope, withheld=environment.withheld - {"DAGU_OUTPUT_FILE"})
    yield environment
    if runtime.outputs:
        _write(local, runtime.outputs)


def _write(path: str, data: bytes) -> None:
    with explained(path, "write to"), open(path, "wb") as file:
        file.write(data)
