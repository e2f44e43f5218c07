"""A step, in the form that current Dagu files use. `translate` brings older forms to it."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Protocol, Self

from pydantic import Field, model_validator

from dagu_common.workflow.approvals import HUMAN_TASK, Approval
from dagu_common.workflow.fields import (
    Dependencies,
    Env,
    Filled,
    Globs,
    Identifier,
    Json,
    Node,
    RelativePath,
    Seconds,
    Selector,
    SignalName,
    Texts,
    shaped,
    written_as,
)
from dagu_common.workflow.holding import Names, Pools
from dagu_common.workflow.policies import Conditions, ContinueOn, Repeat, StepRetry
from dagu_common.workflow.problems import NodeError
from dagu_common.workflow.targets import Container, Ssh

SHELL, FOREACH = "shell", "foreach"  # The actions behind `run:` and `foreach:`.
COMMAND_ACTIONS = (SHELL, "exec")
ROUTER = "router.route"
CHILD_ACTIONS = ("dag.run", "dag.enqueue")
Concurrency = Annotated[int, Field(ge=1, le=1000)]
LogOutput = Literal["separate", "merged"]


class ActionSpec(Protocol):
    """What the loader needs to know of a step type. The worker supplies them."""

    @property
    def options(self) -> type[Node]: ...

    @property
    def extra(self) -> str: ...


Actions = Mapping[str, ActionSpec]


def commands_in(value: Any) -> list[str]:
    if isinstance(value, str):
        commands = [value]
    elif isinstance(value, list):
        commands = [_command(item) for item in value if item is not None]
    else:
        raise ValueError("expected a string or an array of commands")
    if not any(command.strip() for command in commands):
        raise ValueError("it must not be empty")
    return [command for command in commands if command.strip()]


def _command(item: Any) -> str:
    # YAML reads an unquoted `echo note: done` as a map.
    if isinstance(item, dict) and len(item) == 1 and isinstance(next(iter(item.values())), str):
        item = ": ".join(*item.items())
    if not isinstance(item, str):
        raise NodeError(item, "each entry of the array must be one command, not a map or a nested array")
    if "\n" in item.rstrip("\n"):
        raise NodeError(item, "an entry of the array must not contain a line break")
    return item.rstrip("\n")


class OutputField(Node):
    """One named value: a literal, or something read from a stream or a file."""

    value: Json = None
    source: Literal["stdout", "stderr", "file"] | None = Field(None, alias="from")
    path: Filled | None = None
    decode: Literal["text", "json", "yaml"] = "text"
    select: str = ""

    @classmethod
    def longhand(cls, value: Any) -> Any:
        is_rule = isinstance(value, dict) and value.keys() & {"value", "from", "path", "decode", "select"}
        return value if is_rule else {"value": value}

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if (self.source == "file") != (self.path is not None):
            raise ValueError('"from: file" and "path" go together')
        if self.select and self.decode == "text":
            raise ValueError('"select" needs "decode: json" or "decode: yaml"')
        return self


class StdoutOutputs(Node):
    field: str | None = None
    decode: Literal["text", "json", "yaml"] = "text"
    select: str = ""
    fields: dict[str, OutputField] = {}

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, str) else value


class Redirect(Node):
    path: Filled | None = None
    artifact: RelativePath | None = None
    outputs: StdoutOutputs | None = None

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class DeclaredOutput(Node):
    lacking = {"path": "build workflows"}

    name: Identifier
    type: Literal["string", "json"] = "string"


class Parallel(Node):
    renames = {"variable": "items"}

    items: Json
    max_concurrent: Concurrency = 10

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"items": value}

    @model_validator(mode="after")
    def _has_flat_items(self) -> Self:
        if not isinstance(self.items, str | list) or not self.items:
            raise ValueError('"items" must be a list or a reference to one, and not empty')
        if isinstance(self.items, str):
            return self
        for item in self.items:
            values = item.values() if isinstance(item, dict) else [item]
            if any(isinstance(value, dict | list | None) for value in values):
                raise ValueError("an item must be a string, a number or a flat map, with nothing nested")
        return self


class Foreach(Node):
    items: Json
    as_: Identifier = Field("item", alias="as")
    key: str | None = None
    max_concurrent: Concurrency = 10
    steps: Annotated[tuple["Step", ...], Field(min_length=1)]
    collect: dict[Identifier, str] = {}

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.as_ in ("index", "key"):
            raise ValueError(f'"as" cannot be "{self.as_}", which is reserved')
        if not isinstance(self.items, str | list):
            raise ValueError('"items" must be a list or a reference to one')
        return self


class Defaults(Node):
    """The step fields that `defaults` can supply."""

    renames = {"precondition": "preconditions"}
    lacking = {"agent": "LLM agents"}

    retry_policy: StepRetry | None = None
    repeat_policy: Repeat | None = None
    continue_on: Annotated[ContinueOn | None, written_as(str | ContinueOn)] = None
    timeout_sec: Seconds = 0
    mail_on_error: bool = False
    signal_on_stop: SignalName = "SIGTERM"
    env: Env = ()
    preconditions: Conditions = ()


class Step(Defaults):
    lacking = {
        **dict.fromkeys(("agent", "llm", "messages"), "LLM steps"),
        "inputs": "build workflows",
    }

    name: str = ""
    id: str = ""
    description: str = ""
    depends: Texts = ()
    run: Annotated[tuple[str, ...], shaped(commands_in, str | list[str])] = ()
    action: str = SHELL
    with_: dict[str, Any] = Field({}, alias="with")
    container: Annotated[Container | None, written_as(str | Container)] = None
    ssh: Ssh | None = None  # The DAG's is already merged in.
    working_dir: str = ""
    dependencies: Dependencies = ()
    checkpoint: Globs = ()
    stdout: Annotated[Redirect | None, written_as(str | Redirect)] = None
    stderr: Annotated[Redirect | None, written_as(str | Redirect)] = None
    log_output: LogOutput | None = None
    output: Annotated[dict[str, OutputField] | None, written_as(str | dict[str, Any])] = None
    variable: str = Field("", alias="output_variable")  # The name in `output: NAME`.
    outputs: Annotated[tuple[DeclaredOutput, ...], Field(min_length=1)] = ()
    output_schema: Json = None
    worker_selector: Selector | None = None
    parallel: Annotated[Parallel | None, written_as(str | list[Any] | Parallel)] = None
    foreach: Foreach | None = None
    pool: Pools = ()
    lock: Names = ()
    rate_limit: Names = ()
    approval: Approval | None = None
    router_: str = ""  # Set by the loader: the step that chooses whether this one runs.

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        names = [output.name for output in self.outputs]
        if names and not self.id:
            raise ValueError('a step with "outputs" needs an "id"')
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f'"outputs" has the duplicate output name "{twice[0]}"')
        if "=" in self.variable:
            raise ValueError('"output" names a variable, so it cannot hold "="')
        if self.parallel and self.foreach:
            raise ValueError('"parallel" cannot be used with "foreach"')
        if self.stderr and self.stderr.outputs:
            raise ValueError('"outputs" belongs under "stdout", not "stderr"')
        if self.action not in CHILD_ACTIONS and (self.parallel or self.worker_selector):
            key = "parallel" if self.parallel else "worker_selector"
            raise ValueError(f'"{key}" needs a step that runs a child DAG (dag.run or dag.enqueue)')
        if self.container and self.ssh:
            raise ValueError('"container" cannot be used with "ssh"')
        if (self.container or self.ssh) and self.action not in COMMAND_ACTIONS:
            key = "container" if self.container else "ssh"
            raise ValueError(f'"{key}" needs a step that runs a command; {self.action} runs on the worker')
        if self.foreach and any(step.checkpoint for step in self.foreach.steps):
            raise ValueError('"checkpoint" belongs on the "foreach" step: a retry keeps no step of its body')
        if self.foreach and any(step.asks for step in self.foreach.steps):
            raise ValueError(
                'a step of a "foreach" cannot wait for a person; call a child DAG with "parallel"'
            )
        if self.action == HUMAN_TASK and not self.id:
            raise ValueError('a human task needs an "id"')
        return self

    @property
    def asks(self) -> bool:
        return self.approval is not None or self.action == HUMAN_TASK

    @property
    def is_limited(self) -> bool:
        return bool(self.pool or self.lock or self.rate_limit)

    @property
    def uses_artifacts(self) -> bool:
        streams = (self.stdout, self.stderr)
        return self.action.startswith("artifact.") or any(each and each.artifact for each in streams)
