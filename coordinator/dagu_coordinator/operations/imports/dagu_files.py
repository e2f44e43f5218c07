"""What Dagu's JSON files hold, as far as an import needs it. A field that is not named here is ignored."""

import base64
import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any, BinaryIO, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from dagu_common.clock import parse_instant
from dagu_common.errors import InvalidError
from dagu_common.text import format_size

MAX_RECORD_BYTES = 64 << 20


class UnreadableError(InvalidError):
    """Its message names the file and the cause."""


def _instant(value: object) -> int:
    """Dagu writes a time that is not set as nothing, a dash or the year 1."""
    if not isinstance(value, str):
        raise ValueError("it is not a time")
    return 0 if value in ("", "-") or value.startswith("0001-") else parse_instant(value)


def _encoded_text(value: object) -> str:
    return base64.b64decode(str(value)).decode(errors="replace")


Instant = Annotated[int, BeforeValidator(_instant)]
Count = Annotated[int, Field(ge=0, lt=2**31)]
EncodedText = Annotated[str, BeforeValidator(_encoded_text)]


class Record(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, data: Any) -> Any:
        return (
            {key: each for key, each in data.items() if each is not None} if isinstance(data, dict) else data
        )


R = TypeVar("R", bound=Record)


class Reference(Record):
    name: str = ""
    id: str = ""


class Child(Record):
    dag_run_id: str = ""


class Condition(Record):
    error: str = ""


class Node(Record):
    step: Reference
    status: int = 0
    started_at: Instant = 0
    finished_at: Instant = 0
    error: str = ""
    retry_count: Count = 0
    done_count: Count = 0
    stdout: str = ""
    stderr: str = ""
    output_variables: dict[str, str] = {}
    children: list[Child] = []
    children_repeated: list[Child] = []


class Status(Record):
    name: Annotated[str, Field(min_length=1, max_length=128)]
    dag_run_id: Annotated[str, Field(pattern=r"^[\w.-]{1,128}$")]
    status: Annotated[int, Field(ge=0, le=8)]
    trigger_type: int | str = 0
    parent: Reference = Reference()
    worker_id: str = ""
    schedule_time: Instant = 0
    started_at: Instant = 0
    finished_at: Instant = 0
    error: str = ""
    auto_retry_count: Count = 0
    auto_retry_limit: Count = 0
    params_list: list[str] = []
    labels: list[str] = []
    tags: list[str] = []
    preconditions: list[Condition] = []
    nodes: list[Node] = []
    on_init: Node | None = None
    on_success: Node | None = None
    on_failure: Node | None = None
    on_cancel: Node | None = None
    on_abort: Node | None = None
    on_exit: Node | None = None


class Snapshot(Record):
    """An attempt's `dag.json`."""

    source_file: str = ""
    yaml_data: EncodedText = ""
    base_config_data: EncodedText = ""
    hist_retention_days: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] = 0
    hist_retention_runs: Count = 0


class QueueItem(Record):
    dag_run: Reference


class OneOff(Record):
    scheduled_time: Instant = 0
    status: str = ""


class DagState(Record):
    last_scheduled_time: Instant = 0
    one_offs: dict[str, OneOff] = {}


class SchedulerState(Record):
    last_tick: Instant = 0
    dags: dict[str, DagState] = {}


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
    """Only a regular file: a pipe would hang the import, and a link could lead anywhere."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise UnreadableError(f"{path}: it is not a regular file")
            yield file
    except OSError as error:
        reason = "it is a symbolic link" if os.path.islink(path) else error.strerror
        raise UnreadableError(f"{path}: {reason}") from None


def read_record(path: str, kind: type[R]) -> R:
    with opened(path) as file:
        data = file.read(min(os.fstat(file.fileno()).st_size, MAX_RECORD_BYTES) + 1)
    if len(data) > MAX_RECORD_BYTES:
        raise UnreadableError(f"{path}: it is larger than the limit of {format_size(MAX_RECORD_BYTES)}")
    try:
        return _checked(path, kind, json.loads(data))
    except (ValueError, RecursionError):
        raise UnreadableError(f"{path}: it is not whole JSON") from None


def read_status(path: str) -> Status:
    """Each line replaces the one before it, and a crash may have cut the last one short."""
    with opened(path) as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - MAX_RECORD_BYTES))
        lines = file.read().split(b"\n")
    for line in filter(None, reversed(lines)):
        with suppress(ValueError, RecursionError):
            return _checked(path, Status, json.loads(line))
    raise UnreadableError(f"{path}: it holds no whole status")


def _checked(path: str, kind: type[R], data: object) -> R:
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"])) or "the record"
        raise UnreadableError(f"{path}: {where}: {problem['msg']}") from None
