"""The keys of `with` for `data.*`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.workflow.fields import Filled, Node, Texts, shaped
from dagu_common.yamltree import typed
from dagu_worker.steps.data.selection import checked_path

Format = Literal["json", "yaml", "csv", "tsv", "text"]


def _inline(value: Any) -> Any:
    return typed(value) if isinstance(value, dict | list) else value


def _delimiter(text: str) -> str:
    character = "\t" if text == r"\t" else text
    if len(character) != 1 or character in '"\r\n':
        raise ValueError("expected one character, other than a quote or a line break")
    return character


class Source(Node):
    from_: Format = Field(alias="from")
    """`json`, `yaml`, `csv`, `tsv` or `text`."""
    data: Annotated[Any, shaped(_inline)] = None
    """Text in that format, or a map or list, which is taken as it is."""
    input: Filled | None = None
    """A file to read instead, of 16 MiB at most."""
    has_header: bool = True
    """The first row of CSV or TSV input names the columns."""
    headers: bool = True
    """Start CSV or TSV output with the columns' names."""
    columns: Texts = ()
    """The names for input that has no header; and the columns of CSV or TSV output, in order."""
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    """One character in place of the comma or tab. Between CSV and TSV, it is the CSV's."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.data is None) == (self.input is None):
            raise ValueError('give either "data" or "input"')
        if len(set(self.columns)) < len(self.columns):
            raise ValueError('"columns" has a name twice')
        return self


class Convert(Source):
    to: Format
    """The format to print, one of the same five."""


class Pick(Source):
    select: Annotated[str, Field(max_length=4096), AfterValidator(checked_path)]
    """A path as in jq, such as `.spec.image`, `.[0].name` or `.["a key"][-1]`."""
    raw: bool = False
    """Print a string without quotes, and anything else as compact JSON. It excludes `to`."""
    to: Format | None = None
    """The format to print. Without it, `json`."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.raw and self.to:
            raise ValueError('"raw" cannot be used with "to"')
        return self
