"""From a container as its file describes it to one whose every reference and path is settled."""

import os
import re
from typing import TYPE_CHECKING

from dagu_common import extras
from dagu_common.workflow.references import Value
from dagu_common.workflow.targets import Container, check_volume, volume_parts
from dagu_worker.errors import StepError
from dagu_worker.file_access import joined
from dagu_worker.steps.action import RunContext
from dagu_worker.steps.elsewhere.environments import expanded
from dagu_worker.values.environment import Environment
from dagu_worker.values.run_environment import set_variables

if TYPE_CHECKING:
    from dagu_worker.runtimes.containers.lifecycle import Containers
    from dagu_worker.runtimes.containers.requests import Plan


async def containers_of(run: RunContext) -> "Containers":
    await extras.load("containers", "a container")
    from dagu_worker.runtimes.containers.lifecycle import Containers

    return run.shared.get(Containers)


async def settled(written: Container, environment: Environment) -> Container:
    container = await expanded(written, environment, but=("env", "volumes", "log_pattern"))
    variables = dict(environment.scope.variables)
    await set_variables(variables, written.env, environment.seeing(variables))
    env = tuple({name: variables[name] for name, _ in written.env}.items())
    volumes = tuple(_volume(text, environment) for text in written.volumes)
    return container.model_copy(update={"env": env, "volumes": volumes})


async def plan_of(run: RunContext, container: Container, environment: Environment) -> "Plan":
    """For a container that is settled."""
    from dagu_worker.runtimes.containers.requests import Plan

    dag, named = run.dag, environment.scope.named
    stem = re.sub(r"[^A-Za-z0-9_.-]+", "-", dag.name)[:40]
    folders = (named.get(f"context.paths.{name}") for name in ("work_dir", "artifacts_dir"))
    return Plan(
        container,
        container.name or f"dagu-{stem}-{os.urandom(6).hex()}",
        labels={"dagu.dag": dag.name, "dagu.run_id": run.task.run_id},
        auths={name: await expanded(auth, environment) for name, auth in dag.registry_auths.items()},
        limits=dag.limits,
        shared=tuple(filter(None, folders)),
        needs_shared=dag.fills_work_dir or dag.collects_,
    )


def _volume(text: str, environment: Environment) -> str:
    """Its source names something of the worker's, and so may read the worker's variables."""
    scope, (source, *rest) = environment.seeing_host().scope, volume_parts(text)
    for piece in scope.pieces(source):
        if not isinstance(piece, Value) and (unset := re.search(r"\$\{?[A-Za-z_][\w.]*\}?", piece)):
            raise StepError(f'{unset[0]} in the volume "{text}" has no value')
    source = scope.expand(source)
    parts = [source, *map(environment.scope.expand, rest)] if rest else source.split(":")
    try:
        check_volume(parts)
    except ValueError as error:
        raise StepError(f"invalid volume: {error}") from None
    if "/" in parts[0] or parts[0][0] in ".~":
        parts[0] = os.path.normpath(joined(environment.cwd, parts[0]))
    return ":".join(parts)
