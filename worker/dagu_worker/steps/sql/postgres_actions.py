"""`postgres.query` and `postgres.import`."""

import asyncio
from importlib import import_module

from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.sql.options import PostgresImport, PostgresQuery


@action("postgres.query", unexpanded=("query",))
async def query(context: StepContext, options: PostgresQuery) -> None:
    """Run [SQL](sql.md#queries) on PostgreSQL and print the rows."""
    await _load_driver()
    from dagu_worker.steps.sql import postgres

    await postgres.query(context, options)


@action("postgres.import")
async def import_file(context: StepContext, options: PostgresImport) -> None:
    """[Load](sql.md#imports) a CSV, TSV or JSON Lines file into a PostgreSQL table."""
    await _load_driver()
    from dagu_worker.steps.sql import postgres_import

    await postgres_import.import_file(context, options)


async def _load_driver() -> None:
    """The first import takes a fifth of a second, for which other runs should not stand still."""
    await asyncio.to_thread(import_module, "psycopg")
