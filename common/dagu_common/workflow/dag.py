"""A DAG: one document of a DAG file, with base.yaml merged in."""

import re
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dagu_common.clock import MINUTE
from dagu_common.workflow.approvals import RESERVED_VARIABLE, from_here_on
from dagu_common.workflow.dag_values import read_consts, read_labels, read_registries, read_switch_or_duration
from dagu_common.workflow.fields import (
    VARIABLE_NAME,
    Count,
    Dependencies,
    Duration,
    Env,
    Filled,
    Node,
    Seconds,
    Selector,
    Texts,
    Words,
    listed,
    matching,
    shaped,
    written_as,
)
from dagu_common.workflow.limits import Limits, Resources
from dagu_common.workflow.otel import Otel
from dagu_common.workflow.params import Params
from dagu_common.workflow.policies import Conditions, RunRetry
from dagu_common.workflow.problems import NodeError
from dagu_common.workflow.schedule import CircuitBreaker, Entry, Schedule
from dagu_common.workflow.step import Defaults, LogOutput, Step
from dagu_common.workflow.targets import Container, RegistryAuth
from dagu_common.workflow.watching import DagTrigger, Expect, Notify, Webhook

DAG_NAME = re.compile(r"(?!\.{1,2}$)[^\x00-\x1f\x7f/\\\ud800-\udfff]{1,128}")
DAG_NAME_RULE = "be 1 to 128 characters, with no slash"
MAX_PRIORITY = 1000
_LONG_WAIT = 5 * MINUTE
_PROVIDERS = ("vault", "kubernetes", "aws", "gcp", "azure", "alibaba")


def _nested(steps: Iterable[Step | None]) -> Iterator[Step]:
    for step in filter(None, steps):
        yield step
        yield from _nested(step.foreach.steps if step.foreach else ())


class Secret(Node):
    name: Annotated[str, matching(VARIABLE_NAME, "be a valid environment variable name")]
    provider: str
    key: Filled
    options: dict[str, str] = {}

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and "ref" in value:
            raise NodeError(
                value["ref"], 'dagu-py does not support the secret registry ("ref"); use env or file'
            )
        return value

    @model_validator(mode="after")
    def _is_supported(self) -> Self:
        if self.provider not in ("env", "file"):
            in_dagu = self.provider.startswith(_PROVIDERS)
            verdict = "dagu-py does not support the" if in_dagu else "there is no"
            raise ValueError(f'{verdict} secret provider "{self.provider}"; use env or file')
        if RESERVED_VARIABLE.fullmatch(self.name):
            raise ValueError(f'the secret name "{self.name}" is reserved for variables that Dagu manages')
        return self


class Handlers(Node):
    init: Step | None = None
    success: Step | None = None
    failure: Step | None = None
    abort: Step | None = None
    exit: Step | None = None
    wait: Step | None = None


class Smtp(Node):
    lacking = {"oauth": "OAuth for SMTP"}

    host: str = ""
    port: Annotated[str, written_as(str | int)] = "587"
    username: str = ""
    password: str = ""


class Mail(Node):
    from_: str = Field("", alias="from")
    to: Texts = ()
    prefix: str = ""
    attach_logs: bool = False


class MailOn(Node):
    failure: bool = False
    success: bool = False
    wait: bool = False


class RunConfig(Node):
    disable_param_edit: bool = False
    disable_run_id_edit: bool = False


class Artifacts(Node):
    enabled: bool | None = None  # By default, if the file uses them.
    dir: str = ""


class Dag(Node):
    lacking = {
        **dict.fromkeys(("llm", "tasks", "harness", "harnesses"), "LLM steps and agents"),
        "kubernetes": "Kubernetes steps",
        "tools": "managed tools",
    }

    name: Annotated[str, matching(DAG_NAME, DAG_NAME_RULE)] = ""
    description: str = ""
    on_disconnect: Literal["continue", "stop"] = "continue"
    group: str = ""
    labels: Annotated[tuple[str, ...], shaped(read_labels, str | list[Any] | dict[str, Any])] = ()

    schedule: Annotated[Schedule | None, written_as(str | list[str | Entry] | Entry | Schedule)] = None
    catchup_window: Duration = 0
    overlap_policy: Literal["skip", "all", "latest"] = "skip"
    skip_if_successful: bool = False
    restart_wait_sec: Seconds = 0
    circuit_breaker: CircuitBreaker | None = None

    triggers: Annotated[tuple[DagTrigger, ...], Field(max_length=100), shaped(listed, list[DagTrigger])] = ()
    webhook: Webhook | None = None
    notify: Annotated[
        tuple[Notify, ...], Field(max_length=100), shaped(listed, str | list[str | Notify])
    ] = ()
    expect: Expect | None = None

    queue: Annotated[str, matching(re.compile(".{0,255}"), "be one line of at most 255 characters")] = ""
    disable_queue: bool = False
    max_active_runs: Annotated[int, Field(ge=-1, le=1_000_000)] = 1  # -1 is no limit.
    priority: Annotated[int, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY)] = 0
    concurrency_key: Filled | None = None
    durable_waits: Annotated[bool | int | None, shaped(read_switch_or_duration, bool | str)] = None
    worker_selector: Selector = {}
    retry_policy: RunRetry | None = None
    hist_retention_days: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] = 0  # 0 is 30; below is for ever.
    hist_retention_runs: Annotated[Count, Field(ge=1)] | None = None
    run_config: RunConfig | None = None

    params: Annotated[Params | None, written_as(str | list[Any] | dict[str, Any])] = None
    consts: Annotated[dict[str, str], shaped(read_consts, list[dict[str, Any]])] = {}  # Keyed `consts.name`.
    env: Env = ()
    dotenv: Texts = (".env",)
    secrets: tuple[Secret, ...] = ()
    working_dir: str = ""
    dependencies: Dependencies = ()
    artifacts: Artifacts | None = None
    container: Annotated[Container | None, written_as(str | Container)] = None
    registry_auths: Annotated[
        dict[str, RegistryAuth], shaped(read_registries, str | dict[str, str | RegistryAuth])
    ] = {}
    resources: Resources | None = None
    shell: Words = ()
    shell_args: Texts = ()
    log_dir: str = ""
    log_output: LogOutput = "separate"
    max_output_size: Count = 1 << 20
    otel: Otel | None = None

    type: Literal["graph", "chain"] | None = None
    steps: Annotated[tuple[Step, ...], written_as(list[str | Step | list[str | Step]] | dict[str, Step])]
    defaults: Defaults | None = None  # Already applied to the steps.
    actions: dict[str, Any] = {}  # This and the next are already written out in the steps that use them.
    step_types: dict[str, Any] = {}
    ssh: dict[str, Any] = {}  # This and the next two are already merged into the steps that they are for.
    s3: dict[str, Any] = {}
    redis: dict[str, Any] = {}
    handler_on: Handlers | None = None
    preconditions: Conditions = ()
    max_active_steps: Count = 0
    timeout_sec: Seconds = 0
    delay_sec: Seconds = 0
    max_clean_up_time_sec: Seconds = 5

    smtp: Smtp | None = None
    mail_on: MailOn | None = None
    error_mail: Mail | None = None
    info_mail: Mail | None = None
    wait_mail: Mail | None = None

    classic_: bool = False  # Set by the loader: the file predates `run:` and `action:`.
    own_env_: frozenset[str] = frozenset()  # Set by the loader: the names that are not base.yaml's alone.
    written_consts_: Any = ()  # Set by the loader: each name and its text, before it was resolved.
    shipped_: tuple[str, ...] = ()  # Set by the loader: the dependencies of the whole file.
    collects_: bool = False  # Set by the loader: its runs have a folder for artifacts.
    needs_: tuple[str, ...] = ()  # Set by the loader: the features that its worker must have.

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.hist_retention_days and self.hist_retention_runs:
            raise ValueError('give "hist_retention_days" or "hist_retention_runs", not both')
        if self.container and self.ssh:
            raise ValueError('give "container" or "ssh", not both')
        if any(self.name in each.completed for each in self.triggers):
            raise ValueError("its own completion would trigger it for ever")
        if len({each.key for each in self.triggers}) < len(self.triggers):
            raise ValueError("two triggers are the same")
        if len({secret.name for secret in self.secrets}) < len(self.secrets):
            raise ValueError("two secrets have the same name")
        if any(step and step.checkpoint for _, step in self.handler_on or ()):
            raise ValueError('a handler cannot have a "checkpoint", since no retry keeps its result')
        if any(step and step.asks for _, step in self.handler_on or ()):
            raise ValueError("a handler cannot wait for a person")
        for each in (step for step in self.steps if step.approval):
            if each.name not in self.rewound_by(each):
                raise ValueError(
                    f'"rewind_to" of step "{each.name}" must name it, or a step that it depends on'
                )
        is_off = self.artifacts and self.artifacts.enabled is False
        if is_off and (step := next((each for each in self.every_step() if each.uses_artifacts), None)):
            raise ValueError(f'step "{step.name}" uses artifacts, but "artifacts.enabled" is false')
        return self

    def every_step(self) -> Iterator[Step]:
        """Handlers and the bodies of `foreach` steps too."""
        return _nested((*self.steps, *(step for _, step in self.handler_on or ())))

    def rewound_by(self, step: Step) -> set[str]:
        """The steps that run again when this one is pushed back."""
        return from_here_on(self.steps, (step.approval and step.approval.rewind_to) or step.name)

    def is_durable(self, wait: int, *, by_default: bool) -> bool:
        """Whether a wait of this length frees the worker. A container or a timeout would not outlive that."""
        if self.durable_waits is None:
            return by_default and wait > _LONG_WAIT and not self.container and not self.timeout_sec
        if isinstance(self.durable_waits, bool):
            return self.durable_waits and wait > _LONG_WAIT
        return wait > self.durable_waits

    @property
    def stops_on_disconnect(self) -> bool:
        """In a container that steps share, the one that holds a lock cannot be stopped alone."""
        locks_in_container = self.container and any(step.lock for step in self.every_step())
        return self.on_disconnect == "stop" or bool(locks_in_container)

    @property
    def fills_work_dir(self) -> bool:
        """Whether the run's directory is given files: dependencies, or earlier attempts' checkpoints."""
        return bool(self.needs_) and (bool(self.shipped_) or any(step.checkpoint for step in self.steps))

    @property
    def limits(self) -> Limits | None:
        limits = self.resources.limits if self.resources else None
        return limits if limits and (limits.cpu or limits.memory) else None

    @property
    def has_alerts(self) -> bool:
        """Whether anything has to happen when a run fails."""
        handlers = self.handler_on and (self.handler_on.failure or self.handler_on.exit)
        return bool(handlers or (self.mail_on and self.mail_on.failure))
