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
    """The file, on the machine that runs the step."""
    table: Filled
    """`name` or `schema.name`. It must exist."""
    format: Literal["csv", "tsv", "jsonl"] | None = None
    """`csv`, `tsv` or `jsonl`. Without it the extension decides, or else it is `csv`."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """UTF-8, UTF-16 and UTF-32 are detected. Name a code page: `cp1252`, `shift_jis`."""
    has_header: bool = True
    """Without a header, fields fill `columns`, or else all the table's columns in order."""
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    """One character. Without it, comma, semicolon, tab, `|` and a `sep=` line are detected."""
    decimal_separator: Literal[".", ","] | None = None
    """`,` reads `1.234,5`, and `.` reads `1,234.5`, in numeric columns."""
    date_order: Literal["dmy", "mdy"] | None = None
    """`dmy` or `mdy`, for dates like `01/02/2026` in date columns."""
    columns: Names = ()
    """The columns to import. They are picked by name if the header or the JSON keys have them; otherwise
    they name a CSV's fields in order."""
    null_values: Texts = ("", "NULL", "null", "\\N")
    """CSV fields that mean NULL, whether quoted or not."""
    batch_size: Count = 1000
    """PostgreSQL: rows for each statement."""
    on_conflict: Literal["error", "ignore", "replace"] = "error"
    """`ignore` keeps the row that is there. `replace` takes the file's, and its last if a key repeats."""
    conflict_target: Names = ()
    """For `ignore` and `replace`: the columns of a unique constraint. `replace` falls back on the primary
    key."""
    update_columns: Names = ()
    """The columns that `replace` sets. Without it, all but the target."""
    skip_rows: Count = 0
    """Data rows to pass over."""
    max_rows: Count = 0
    """The most rows to import; 0 is all."""
    dry_run: bool = False
    """Import and then roll back. PostgreSQL's sequences still advance."""


class Session(Node):
    dsn: Filled
    """PostgreSQL: a libpq URL or `host=... dbname=...`. SQLite: a path, a `file:` URI (`?mode=ro`) or
    `:memory:`."""
    timeout: Seconds = 60
    """Seconds for the step's locks, statements and output together; 0 is no limit. Past it the step fails
    with exit code 124."""
    transaction: bool = False
    """Run all statements in one transaction. Otherwise each commits by itself. An import always has one."""
    isolation_level: Literal["default", "read_committed", "repeatable_read", "serializable"] = "default"
    """`read_committed`, `repeatable_read` or `serializable`; implies `transaction`. SQLite is always
    serializable."""

    @property
    def atomic(self) -> bool:
        """An isolation level means nothing without a transaction, so it asks for one."""
        return self.transaction or self.isolation_level != "default"


class Query(Session):
    query: Filled
    """One statement, or several with `;` between them. The first that fails ends the step, and its line is
    named."""
    params: Annotated[Any, shaped(_params, dict[str, Any] | list[Any])] = None
    """A map for `:name`, or a list for `$1` (PostgreSQL) or `?` (SQLite). All the statements share it."""
    output_format: Literal["jsonl", "json", "csv"] = "jsonl"
    """`jsonl`, `json` (one array) or `csv`."""
    headers: bool = False
    """CSV: start with the column names."""
    null_string: str = "null"
    """CSV: how NULL is written. Text that equals it is quoted."""
    escape_formulas: bool = False
    """CSV: put `'` before text that starts with `=`, `+`, `-` or `@`. Set it for a file that a spreadsheet
    will open."""
    max_rows: Count = 0
    """The most rows to print for each statement; 0 is all. A read stops there; a write still runs to its
    end."""
    streaming: bool = False
    """Has no effect: every format streams, in constant memory."""
    output_file: str = ""
    """Write here instead of to stdout. The file is replaced only if the step succeeds, and secrets in it
    are not masked."""


class Postgres(Session):
    advisory_lock: str = ""
    """Wait for this named lock in the database, and hold it until the step ends."""


class Sqlite(Session):
    file_lock: bool = False
    """Wait for an exclusive lock on `<database>.lock`, and hold it until the step ends."""
    shared_memory: bool = False
    """The steps of one run share their `:memory:` database. It is a file in the run's directory."""


class PostgresQuery(Query, Postgres):
    pass


class PostgresImport(Postgres):
    import_: Import = Field(alias="import")
    """The file and the table."""


class SqliteQuery(Query, Sqlite):
    pass


class SqliteImport(Sqlite):
    import_: Import = Field(alias="import")
    """The file and the table."""
