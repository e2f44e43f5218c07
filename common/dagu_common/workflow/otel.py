"""A DAG's `otel` key: where its traces go."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.workflow.fields import Duration, Node, matching
from dagu_common.yamltree import map_at, mark_of, typed

MAX_VALUE = 4096
_ENDPOINT = re.compile(
    r"(?:(https?)://)?((?:[\w.-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::([0-9]{1,5}))?)((?:/[!-~]*)?/v1/traces)?",
    re.ASCII,
)


class Endpoint(NamedTuple):
    scheme: str  # Empty if `insecure` decides.
    address: str
    path: str  # Empty for gRPC.


def parse_endpoint(text: str) -> Endpoint:
    """The error does not quote the text, which may hold a password."""
    if match := _ENDPOINT.fullmatch(text.strip()):
        scheme, address, port, path = match.groups("")
        if (path or (port and not scheme)) and 0 < int(port or 1) < 65536:
            return Endpoint(scheme, address, path)
    raise ValueError(
        "expected host:port for gRPC, or for HTTP a URL that ends in /v1/traces and has no user name"
    )


def _endpoint(text: str) -> str:
    if text and "$" not in text:
        parse_endpoint(text)
    return text


_Text = Annotated[str, Field(max_length=MAX_VALUE)]
_Header = Annotated[
    str, matching(re.compile(r"[\w.-]{1,255}", re.ASCII), "hold only letters, digits and _.-")
]
_Attribute = Annotated[str, matching(re.compile(".{1,255}"), "be one line of 1 to 255 characters")]


class Otel(Node):
    enabled: bool = False
    endpoint: Annotated[_Text, AfterValidator(_endpoint)] = ""
    headers: Annotated[dict[_Header, _Text], Field(max_length=32)] = {}
    insecure: bool = False
    timeout: Duration = 0  # 0 is ten seconds.
    resource: Annotated[dict[_Attribute, _Text], Field(max_length=64)] = {}

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"enabled": value} if isinstance(value, str) and typed(value) is False else value

    @model_validator(mode="after")
    def _has_endpoint(self) -> Self:
        if self.enabled and not self.endpoint:
            raise ValueError('"endpoint" is required, such as localhost:4317')
        return self

    @property
    def is_turned_off(self) -> bool:
        """In so many words, which is all that a worker without tracing accepts."""
        return not self.enabled and ("enabled" in self.model_fields_set or not self.model_fields_set)


def merged_resource(inherited: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The `resource` of a DAG's `otel` adds to that of base.yaml's, attribute by attribute."""
    below, above = inherited.get("resource"), own.get("resource")
    if isinstance(below, dict) and isinstance(above, dict):
        return {"resource": map_at(mark_of(above), {**below, **above}.items())}
    return {}
