"""The `with` of the four SQL actions."""

import io
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from dagu_common.workflow.fields import Count, Filled, Node, Seconds, Texts, shaped
from dagu_common.yamltree import typed


def _params(value: Any) -> Any:
    if not isinstance(value, dict | list | tuple):
        raise ValueError("expected a map of named parameters or a list of positional ones")
    return typed(value)


def _names(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _delimiter(value: str) -> str:
    value = "\t" if value in ("\\t", "tab") else value
    if len(value) != 1 or value in '"\r\n':
        raise ValueError("expected one character that is not a double quote or a line end")
    return value


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise ValueError(f'"{name}" is not an encoding such as utf-8, cp1252 or shift_jis') from None
    return name


Names = Annotated[tuple[Filled, ...], shaped(_names, str | list[str])]


class Import(Node):
    input_file: Filled
    table: Filled
    format: Literal["csv", "tsv", "jsonl"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    has_header: bool = True
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal_separator: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    columns: Names = ()
    null_values: Texts = ("", "NULL", "null", "\\N")
    batch_size: Count = 1000
    on_conflict: Literal["error", "ignore", "replace"] = "error"
    conflict_target: Names = ()
    update_columns: Names = ()
    skip_rows: Count = 0
    max_rows: Count = 0
    dry_run: bool = False


class Session(Node):
    dsn: Filled
    timeout: Seconds = 60
    transaction: bool = False
    isolation_level: Literal["default", "read_committed", "repeatable_read", "serializable"] = "default"

    @property
    def atomic(self) -> bool:
        """An isolation level means nothing without a transaction, so it asks for one."""
        return self.transaction or self.isolation_level != "default"


class Query(Session):
    query: Filled
    params: Annotated[Any, shaped(_params, dict[str, Any] | list[Any])] = None
    output_format: Literal["jsonl", "json", "csv"] = "jsonl"
    headers: bool = False
    null_string: str = "null"
    escape_formulas: bool = False
    max_rows: Count = 0
    streaming: bool = False  # Accepted for Dagu's files: rows always stream.
    output_file: str = ""


class Postgres(Session):
    advisory_lock: str = ""


class Sqlite(Session):
    file_lock: bool = False
    shared_memory: bool = False


class PostgresQuery(Query, Postgres):
    pass


class PostgresImport(Postgres):
    import_: Import = Field(alias="import")


class SqliteQuery(Query, Sqlite):
    pass


class SqliteImport(Sqlite):
    import_: Import = Field(alias="import")
