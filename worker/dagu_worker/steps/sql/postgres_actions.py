"""`postgres.query` and `postgres.import`."""

import asyncio
from importlib import import_module

from dagu_worker.steps.action import Action, StepContext
from dagu_worker.steps.sql.options import PostgresImport, PostgresQuery


async def query(context: StepContext, options: PostgresQuery) -> None:
    await _load_driver()
    from dagu_worker.steps.sql import postgres

    await postgres.query(context, options)


async def import_file(context: StepContext, options: PostgresImport) -> None:
    await _load_driver()
    from dagu_worker.steps.sql import postgres_import

    await postgres_import.import_file(context, options)


async def _load_driver() -> None:
    """The first import takes a fifth of a second, for which other runs should not stand still."""
    await asyncio.to_thread(import_module, "psycopg")


ACTIONS = {
    "postgres.query": Action(PostgresQuery, query, unexpanded=("query",)),
    "postgres.import": Action(PostgresImport, import_file),
}
