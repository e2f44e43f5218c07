"""The keys of a DAG that the coordinator acts on beside its schedule: alerts, expectations and triggers."""

import hashlib
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.clock import SECOND
from dagu_common.config.notifications import CHANNEL_NAME
from dagu_common.protocol.event_types import event_types
from dagu_common.text import shorten, to_bytes
from dagu_common.workflow.fields import Duration, Filled, Node, Texts, listed, matching, shaped

Outcome = Literal["succeeded", "partially_succeeded", "failed", "aborted"]
_FILES = re.compile(r"(?=s3://[\w${}.-]+/|(?!\w+://))[^\0]{1,900}", re.ASCII)
_MAX_KEY_BYTES = 1000  # PostgreSQL must be able to index it.


def _known_events(patterns: tuple[str, ...]) -> tuple[str, ...]:
    event_types(patterns)
    return patterns


def _header(name: str) -> str:
    if name.lower() in ("authorization", "cookie", "proxy-authorization"):
        raise ValueError(f'"{name}" holds a credential, and variables are stored')
    return name.lower()


class Notify(Node):
    to: Annotated[str, matching(CHANNEL_NAME, "be the name of a channel in config.yaml")]
    events: Annotated[Texts, AfterValidator(_known_events)] = ()  # By default, those that need a person.

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"to": value} if isinstance(value, str) else value


class Expect(Node):
    start_within: Duration = 0
    finish_within: Duration = 0
    success_every: Duration = 0


class DagTrigger(Node):
    completed: Annotated[Texts, Field(max_length=100)] = ()
    status: Annotated[tuple[Outcome, ...], Field(min_length=1), shaped(listed, str | list[str])] = (
        "succeeded",
    )
    file: (
        Annotated[Filled, matching(_FILES, "be a path or s3://bucket/key, of up to 900 characters")] | None
    ) = None
    stable_for: Duration = 10 * SECOND

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if bool(self.completed) == bool(self.file):
            raise ValueError('give one of "completed" and "file"')
        if (stray := "status" if self.file else "stable_for") in self.model_fields_set:
            raise ValueError(f'"{stray}" does not apply to this kind of trigger')
        return self

    @property
    def key(self) -> str:
        """What it is known by across edits. It reads well too."""
        outcomes = "" if self.status == ("succeeded",) else f" ({', '.join(sorted({*self.status}))})"
        names = " and ".join(sorted({*self.completed}))
        whole = f"file {self.file}" if self.file else f"completed {names}{outcomes}"
        if (start := shorten(whole, _MAX_KEY_BYTES)) == whole:
            return whole
        return f"{start} {hashlib.sha256(to_bytes(whole)).hexdigest()[:12]}"


class Webhook(Node):
    forward_headers: Annotated[
        tuple[
            Annotated[
                str,
                matching(re.compile(r"[\w.-]{1,100}", re.ASCII), "be a header's name"),
                AfterValidator(_header),
            ],
            ...,
        ],
        Field(max_length=100),
        shaped(listed, str | list[str]),
    ] = ()
