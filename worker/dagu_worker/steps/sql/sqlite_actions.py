"""`sqlite.query` and `sqlite.import`."""

from dagu_worker.steps.action import Action, StepContext
from dagu_worker.steps.sql.options import SqliteImport, SqliteQuery


async def query(context: StepContext, options: SqliteQuery) -> None:
    from dagu_worker.steps.sql import sqlite

    await sqlite.query(context, options)


async def import_file(context: StepContext, options: SqliteImport) -> None:
    from dagu_worker.steps.sql import sqlite_import

    await sqlite_import.import_file(context, options)


ACTIONS = {
    "sqlite.query": Action(SqliteQuery, query, unexpanded=("query",)),
    "sqlite.import": Action(SqliteImport, import_file),
}
