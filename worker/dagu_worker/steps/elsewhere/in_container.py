"""Running a step's commands in a container: the run's, one that exists already, or one of its own."""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from dagu_common.workflow.targets import Container
from dagu_worker.errors import check_exit
from dagu_worker.steps.action import RunContext, StepContext
from dagu_worker.steps.commands import Commands, check_one_line
from dagu_worker.steps.elsewhere.container_plans import containers_of, plan_of, settled
from dagu_worker.steps.elsewhere.environments import away, output_file, shell_of, through
from dagu_worker.values.environment import Environment
from dagu_worker.values.plain_words import plain_words

if TYPE_CHECKING:
    from dagu_worker.runtimes.containers.requests import Plan
    from dagu_worker.runtimes.containers.running import Running


@dataclass(frozen=True)
class Inside:
    """A running container, and the settled description that it was made or found by."""

    running: "Running"
    container: Container


@asynccontextmanager
async def opened(run: RunContext, written: Container, environment: Environment) -> AsyncIterator[Inside]:
    """The container of a whole run."""
    container = await settled(written, environment)
    plan = None if container.exec else (await _prepared(run, container, environment, {}))[0]
    async with _entered(run, container, plan, environment) as inside:
        yield inside


async def run_in(context: StepContext, inside: Inside, commands: Commands) -> None:
    container, running = inside.container, inside.running
    environment = _environment(context, container, running.shared)
    async with through(context, environment, f"the container {running.name}", running.shell) as there:
        await commands.run(context, there)


async def run_in_own(
    context: StepContext, written: Container, commands: Commands, raw: Mapping[str, Any] = {}
) -> None:
    run, environment = context.run, context.environment
    container, plan = await settled(written, environment), None
    if not container.exec:
        plan, image = await _prepared(run, container, environment, raw)
        if (argv := _one_program(context, plan, image, commands)) is not None:
            await _run_as_its_program(context, plan, image, argv)
            return
    async with _entered(run, container, plan, environment) as inside:
        await run_in(context, inside, commands)


async def _prepared(
    run: RunContext, container: Container, environment: Environment, raw: Mapping[str, Any]
) -> tuple["Plan", dict[str, Any]]:
    """The plan, and how its image runs once the plan has had its say."""
    containers = await containers_of(run)
    from dagu_worker.runtimes.containers import lifecycle, requests

    plan = replace(await plan_of(run, container, environment), raw=raw)
    image = requests.merged({"Entrypoint": None, "User": ""} | await containers.image(plan, run.warn), raw)
    image["User"] = container.user or image["User"] or "root"
    if str(image["User"]).partition(":")[0] not in ("0", "root"):
        lifecycle.open_to_others(plan.shared)
    return plan, image


@asynccontextmanager
async def _entered(
    run: RunContext, container: Container, plan: "Plan | None", environment: Environment
) -> AsyncIterator[Inside]:
    containers = await containers_of(run)
    from dagu_worker.runtimes.containers import running

    if plan:
        async with running.started(containers, plan, environment.supervision.deadline, run.warn) as started:
            yield Inside(started, container)
        return
    if run.dag.limits:
        run.warn(f"resource limits are not enforced in {container.exec}, which exists already")
    if run.dag.fills_work_dir or run.dag.collects_:
        run.warn(f"the run's files and artifacts cannot be seen in {container.exec}, which exists already")
    yield Inside(await running.existing(containers, container.exec, container.user, run.warn), container)


def _environment(context: StepContext, container: Container, shared: Collection[str]) -> Environment:
    """The container's variables outrank the DAG's, and the step's outrank both."""
    environment, own = context.environment, {name for name, _ in context.step.env}
    given = {name: value for name, value in container.env if name not in own}
    withheld = away(environment, shared).withheld - given.keys()
    is_in_files = context.run.dag.fills_work_dir and any(
        map(PurePath(environment.cwd).is_relative_to, shared)
    )
    return replace(
        environment.seeing({**environment.scope.variables, **given}),
        withheld=withheld,
        cwd=container.working_dir or (environment.cwd if is_in_files else ""),
        shell=shell_of(context, container.shell, "/bin/sh"),
    )


def _one_program(
    context: StepContext, plan: "Plan", image: Mapping[str, Any], commands: Commands
) -> list[str] | None:
    """What the container itself is to run, through its image's entrypoint. None if the step needs a shell."""
    container = plan.container
    if not commands.written:
        return list(container.command)
    if container.startup != "keepalive":
        return None
    if commands.argv:
        return list(commands.argv)
    environment = _environment(context, container, plan.shared)
    if len(commands.written) > 1 or container.shell or environment.shell.words != ("/bin/sh",):
        return None
    check_one_line(commands.written[0], environment)
    entrypoint = image["Entrypoint"] or []
    entrypoint = [entrypoint] if isinstance(entrypoint, str) else entrypoint
    return plain_words(commands.written[0], environment.scope, environment.passed, entrypoint)


async def _run_as_its_program(
    context: StepContext, plan: "Plan", image: Mapping[str, Any], argv: list[str]
) -> None:
    from dagu_worker.runtimes.containers import lifecycle, one_command

    containers, supervision = await containers_of(context.run), context.environment.supervision
    if outputs := output_file(context):
        plan = replace(plan, shared=(*plan.shared, outputs), needs_shared=True)
        lifecycle.open_to_others([outputs] if image["User"] != "root" else [])

    def process(shared: Collection[str]) -> dict[str, Any]:
        environment = _environment(context, plan.container, shared)
        return one_command.process(argv, environment.fitting(), environment.cwd)

    async with containers.made(plan, process, "stopped", supervision.deadline, context.run.warn) as made:
        check_exit(
            await one_command.run(made, plan.name, context.stdout.write, context.stderr.write, supervision)
        )
