"""`sqlite.query` and `sqlite.import`."""

from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.sql.options import SqliteImport, SqliteQuery


@action("sqlite.query", unexpanded=("query",))
async def query(context: StepContext, options: SqliteQuery) -> None:
    """Run [SQL](sql.md#queries) on SQLite and print the rows."""
    from dagu_worker.steps.sql import sqlite

    await sqlite.query(context, options)


@action("sqlite.import")
async def import_file(context: StepContext, options: SqliteImport) -> None:
    """[Load](sql.md#imports) a CSV, TSV or JSON Lines file into a SQLite table."""
    from dagu_worker.steps.sql import sqlite_import

    await sqlite_import.import_file(context, options)
