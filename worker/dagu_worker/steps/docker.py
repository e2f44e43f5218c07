"""`docker.run`: a command in a container, with the Docker API's own options at hand."""

from typing import Annotated, Any, Self

from pydantic import model_validator

from dagu_common.workflow.fields import Env, Json, Node, Words, parse, shaped
from dagu_common.workflow.step import commands_in
from dagu_common.workflow.targets import Container, Ports, PullPolicy, Volumes
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.commands import Commands

# These are expanded as those of a step's `container` are.
_AS_WRITTEN = (
    *("command", "image", "container_name", "pull", "platform", "working_dir"),
    *("volumes", "ports", "env", "shell", "user", "exec"),
)


class Exec(Node):
    user: str = ""
    """The user, in a container that exists already."""
    working_dir: str = ""
    """The directory there."""
    env: Env = ()
    """Variables there."""


class Options(Node):
    renames = {"pull_policy": "pull"}

    image: str = ""
    """The image of a new container."""
    container_name: str = ""
    """A container to run in if it is running. Otherwise, with `image`, the name of the new one."""
    command: Annotated[tuple[str, ...], shaped(commands_in, str | list[str])] = ()
    """A command, a list of them, or a script. By default, the image's own."""
    shell: Words = ()
    """A shell to run it in."""
    pull: PullPolicy = "missing"
    """`always`, `missing`, `never` or `fallback`."""
    auto_remove: bool = True
    """With false, the new container is kept."""
    platform: str = ""
    """Such as `linux/arm64`."""
    user: str = ""
    """The user inside."""
    working_dir: str = ""
    """The directory inside."""
    env: Env = ()
    """Variables, beside the step's."""
    volumes: Volumes = ()
    """Each is `SOURCE:TARGET`, with `:ro` to make it read-only."""
    ports: Ports = ()
    """Ports to publish, such as `8080:80`."""
    container: dict[str, Json] = {}
    """Fields of the API's container configuration, such as `Entrypoint`."""
    host: dict[str, Json] = {}
    """Fields of its `HostConfig`, such as `Memory`."""
    network: Json = None
    """The name of a network, or fields of its `NetworkingConfig`."""
    exec: Exec = Exec.model_construct()
    """For a container that exists already."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if not self.image and not (self.container_name and self.command):
            raise ValueError('give "image", or "container_name" and "command"')
        return self


async def _run(context: StepContext, options: Options) -> None:
    """Run a command in a [container](containers.md)."""
    from dagu_worker.runtimes.containers import running
    from dagu_worker.steps.elsewhere import container_plans, in_container

    name, containers = options.container_name, await container_plans.containers_of(context.run)
    exists = name and (
        not options.image
        or (options.command and await running.is_running(containers, await context.environment.resolve(name)))
    )
    raw = {**options.container, "HostConfig": options.host}
    if isinstance(options.network, dict):
        raw["NetworkingConfig"] = options.network
    container = _existing(options) if exists else _new(options)
    await in_container.run_in_own(context, container, Commands(options.command), raw)


def _existing(options: Options) -> Container:
    given = options.exec
    fields = {"user": given.user or options.user, "working_dir": given.working_dir or options.working_dir}
    return _container({"exec": options.container_name, **fields}, options, options.env + given.env)


def _new(options: Options) -> Container:
    fields = options.model_dump(include={"image", "platform", "user", "working_dir", "volumes", "ports"})
    fields |= {"name": options.container_name, "pull_policy": options.pull}
    fields |= {"keep_container": not options.auto_remove}
    fields |= {"network": options.network} if isinstance(options.network, str) else {}
    return _container(fields, options, options.env)


def _container(fields: dict[str, Any], options: Options, env: tuple[tuple[str, str], ...]) -> Container:
    return parse(Container, {**fields, "shell": options.shell}).model_copy(update={"env": env})


docker_run = action("docker.run", unexpanded=_AS_WRITTEN, classic=True, extra="containers")(_run)
container_run = action("container.run", unexpanded=_AS_WRITTEN, classic=True, extra="containers")(_run)
