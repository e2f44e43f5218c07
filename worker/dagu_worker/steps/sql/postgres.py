"""A step's session on PostgreSQL, and `postgres.query`."""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import psycopg
from psycopg.pq.abc import PGresult

from dagu_common.text import from_bytes, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.sql.connection_pool import Pool
from dagu_worker.steps.sql.options import Postgres, PostgresQuery
from dagu_worker.steps.sql.postgres_connection import COPYING, Connection, ServerError
from dagu_worker.steps.sql.postgres_dsn import Dsn
from dagu_worker.steps.sql.results import CHUNK_ROWS, Bare, Results, Row, open_results
from dagu_worker.steps.sql.statements import Statement, statements
from dagu_worker.steps.sql.tokens import Dialect
from dagu_worker.steps.step_thread import StepThread, time_limit

_TIMESTAMP = re.compile(r"([0-9-]{10}) ([0-9:.]+)([-+][0-9]{2})?(:[0-9]{2})?")
_ROWS = (
    psycopg.pq.ExecStatus.TUPLES_OK,
    psycopg.pq.ExecStatus.TUPLES_CHUNK,
    psycopg.pq.ExecStatus.SINGLE_TUPLE,
)


@asynccontextmanager
async def session(context: StepContext, options: Postgres) -> AsyncIterator[Connection]:
    """A connection that holds the step's lock. The time limit starts once there is a connection."""
    dsn = Dsn.parse(options.dsn)
    try:
        async with AsyncExitStack() as stack:
            connection = await _connect(context, dsn, stack)
            connection.on_notice = context.stderr.print
            stack.callback(setattr, connection, "on_notice", None)
            async with time_limit(options.timeout):
                if not connection.setting("DateStyle").startswith("ISO"):
                    await connection.execute("SET DateStyle = ISO")  # For output. The order of input stays.
                if options.advisory_lock:
                    await _lock(context, connection, options.advisory_lock)
                yield connection
    except StepError as error:
        raise StepError(dsn.scrub(str(error)), error.exit_code) from None
    except psycopg.Error as error:
        reason = " ".join(str(error).split())
        raise StepError(f"the connection to PostgreSQL failed: {dsn.scrub(reason)}") from None


async def _connect(context: StepContext, dsn: Dsn, stack: AsyncExitStack) -> Connection:
    shared = context.run.shared
    if not shared.lasting:
        connection = await Connection.open(dsn)
        stack.push_async_callback(connection.close)
        return connection
    pool = shared.get(Pool)
    if pool.full:
        size = shared.config.pool_max_open
        context.stderr.print(f"Waiting for a connection: all {size} (max_open_conns) are in use")
    return await stack.enter_async_context(pool.borrow(dsn))


async def _lock(context: StepContext, connection: Connection, name: str) -> None:
    """Held until the session is reset or closed. It comes before BEGIN, so the snapshot is taken under it."""
    key = int.from_bytes(hashlib.sha256(to_bytes(name)).digest()[:8], signed=True)
    if await connection.select("SELECT pg_try_advisory_lock($1::bigint)", key) != [["t"]]:
        context.stderr.print(f'Waiting for the advisory lock "{name}"')
        await connection.execute("SELECT pg_advisory_lock($1::bigint)", [key])


async def begin(connection: Connection, options: Postgres) -> None:
    level = options.isolation_level.replace("_", " ")
    await connection.execute("BEGIN" if level == "default" else f"BEGIN ISOLATION LEVEL {level}")


async def query(context: StepContext, options: PostgresQuery) -> None:
    with StepThread() as thread:
        scope = context.environment.scope
        script = await thread.call(statements, options.query, options.params, scope, Dialect.POSTGRES)
        async with open_results(context, options, thread) as results, session(context, options) as connection:
            if options.atomic:
                await begin(connection, options)
            for statement in script:
                if summary := await _run(connection, statement, results, options.max_rows):
                    context.stderr.print(summary)
            await results.end()
            if options.atomic:
                await connection.execute("COMMIT")
            elif connection.in_transaction:
                raise StepError("the query began a transaction and did not commit it, so it was rolled back")


async def _run(connection: Connection, statement: Statement, results: Results, max_rows: int) -> str:
    """Returns the server's summary, such as `UPDATE 3`, of a statement that gives no rows."""
    _check_settings(connection, statement)
    # A cursor lets the server stop early. Cancelling would too, but would undo the transaction.
    limited = max_rows and statement.only_reads
    prefix = "DECLARE dagu_rows NO SCROLL CURSOR FOR " if limited else ""
    try:
        if not limited:
            await connection.send(statement.text, statement.values, chunk_rows=CHUNK_ROWS)
            return await _forward(connection, results)
        own_transaction = not connection.in_transaction
        if own_transaction:
            await connection.execute("BEGIN")
        await connection.execute(prefix + statement.text, statement.values)
        await connection.send(f"FETCH {max_rows} FROM dagu_rows", chunk_rows=CHUNK_ROWS)
        await _forward(connection, results)
        await connection.execute("COMMIT" if own_transaction else "CLOSE dagu_rows")
        return ""
    except ServerError as error:
        line = statement.line + (prefix + statement.text).count("\n", 0, error.position)
        raise StepError(f"line {line} of the query: {error}") from None


def _check_settings(connection: Connection, statement: Statement) -> None:
    """Either setting would make the server read our quoting in another way than we meant it."""
    if connection.setting("client_encoding") != "UTF8":
        raise StepError("the query must leave client_encoding at UTF8")
    legacy = connection.setting("standard_conforming_strings") == "off"
    if legacy and statement.has_references and "\\" in statement.text:
        raise StepError(
            f"line {statement.line} of the query: with standard_conforming_strings off, a statement "
            "cannot hold both a reference and a backslash; pass the value in params"
        )


async def _forward(connection: Connection, results: Results) -> str:
    watcher: list[Callable[[str], str]] | None = None
    summary = ""
    while result := await connection.receive():
        if result.status in COPYING:
            raise StepError("a query cannot COPY from STDIN or to STDOUT; use postgres.import or output_file")
        if result.status not in _ROWS:
            summary = from_bytes(result.command_status or b"")
            continue
        if watcher is None:
            watcher = [_READERS.get(result.ftype(column), str) for column in range(result.nfields)]
            await results.begin([from_bytes(result.fname(column) or b"") for column in range(result.nfields)])
        if not results.full:
            await results.add(_rows(result, watcher))
        await asyncio.sleep(0)  # Chunks that are already here would otherwise never give way.
    return summary


def _rows(result: PGresult, watcher: list[Callable[[str], str]]) -> list[Row]:
    value, columns = result.get_value, list(enumerate(watcher))
    return [
        [None if (data := value(row, column)) is None else read(from_bytes(data)) for column, read in columns]
        for row in range(result.ntuples)
    ]


def _number(text: str) -> str:
    return Bare(text) if text[-1].isdigit() else text  # JSON has no NaN or Infinity.


def _document(text: str) -> str:
    return Bare(text.replace("\n", " ").replace("\r", " "))  # In JSON a raw line end is only ever spacing.


def _timestamp(text: str) -> str:
    if not (match := _TIMESTAMP.fullmatch(text)):
        return text
    zone = match[3] + (match[4] or ":00") if match[3] else ""
    return f"{match[1]}T{match[2]}{'Z' if zone == '+00:00' else zone}"


_READERS: dict[int, Callable[[str], str]] = {
    psycopg.postgres.types[name].oid: read
    for names, read in (
        (("int2", "int4", "int8", "oid"), Bare),
        (("numeric", "float4", "float8"), _number),
        (("bool",), lambda text: Bare("true" if text == "t" else "false")),
        (("json", "jsonb"), _document),
        (("timestamp", "timestamptz"), _timestamp),
    )
    for name in names
}
