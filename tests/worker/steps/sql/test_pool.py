"""The worker's pool, as the server sees it."""

import asyncio
import json
import random

import psycopg
import pytest

from dagu_common.config import load_config
from dagu_common.errors import DaguError
from dagu_common.protocol.states import State
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.steps.sql.connection_pool import Pool
from dagu_worker.steps.sql.postgres_dsn import Dsn
from tests.support.postgres import Postgres
from tests.support.sql import Database, outcome, start
from tests.support.waiting import wait_for

PID = "SELECT pg_backend_pid() AS pid"


@pytest.fixture(scope="module")
def urls(postgres):
    return [postgres.new_database() for _ in range(3)]


@pytest.fixture
def backends(postgres, urls):
    """The process ids of the steps' connections to the three databases."""
    query = "SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'dagu%%' AND datname = ANY (%s)"
    names = [url.rpartition("/")[2] for url in urls]
    with psycopg.connect(postgres.url(), autocommit=True) as watcher:

        def look():
            return {pid for (pid,) in watcher.execute(query, [names])}

        wait_for(lambda: not look())
        yield look


@pytest.fixture
def with_pool(tmp_path):
    def run(scenario, **settings):
        variables = {
            f"DAGU_WORKER_POSTGRES_POOL_{key.upper()}": str(value) for key, value in settings.items()
        }

        async def main():
            pool = Pool(
                SharedObjects(load_config({}, variables, home=str(tmp_path)), lasting=True, connections=None)
            )
            try:
                await asyncio.wait_for(scenario(pool), 90)
            finally:
                await pool.close()

        asyncio.run(main())

    return run


async def backend(pool, url):
    async with pool.borrow(Dsn.parse(url)) as connection:
        return int((await connection.select(PID))[0][0])


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


@pytest.mark.long
def test_a_hundred_runs_over_three_databases_never_hold_more_than_five_connections(
    site, postgres, urls, backends
):
    site.configure("queues: {config: [{name: wide, max_concurrency: 100}]}")
    step = {"id": "q", "action": "postgres.query", "with": {"query": "SELECT pg_advisory_lock_shared(1)"}}
    for number, url in enumerate(urls):
        step["with"]["dsn"] = url
        site.write(f"load{number}", json.dumps({"queue": "wide", "steps": [step]}))
    site.coordinator()
    site.worker(env={"DAGU_WORKER_POSTGRES_POOL_MAX_OPEN_CONNS": "5"})
    counts = []

    def all_are(state):
        counts.extend(len(backends()) for _ in range(10))
        return [run.state for run in site.runs()] == [state] * 100

    # Until these are closed no query can end, so all the runs want a connection at once.
    gates = [psycopg.connect(url, autocommit=True) for url in urls]
    for gate in gates:
        gate.execute("SELECT pg_advisory_lock(1)")
    for number in range(100):
        site.enqueue(f"load{number % 3}")
    wait_for(lambda: all_are(State.RUNNING) and counts[-1] >= 5)
    for gate in gates:
        gate.close()
    wait_for(lambda: all_are(State.SUCCEEDED))
    assert max(counts) == 5


def test_steps_and_runs_reuse_a_backend(pg):
    name = start(pg.site, [{**pg.step(PID), "output": "FIRST"}, pg.step(PID + ", ${FIRST.pid} AS first")])
    (row,) = outcome(pg.site, name).rows
    assert row["first"] == row["pid"] == pg.query(PID).rows[0]["pid"]


def test_the_next_borrower_after_a_failed_step_gets_a_clean_session(pg):
    dirty = pg.query(
        f"""{PID}; SET statement_timeout = '77s'; SET application_name = 'other'; CREATE TEMP TABLE litter ();
        PREPARE litter AS SELECT; SELECT pg_advisory_lock(7); SET ROLE pg_monitor; BEGIN; SELECT 1 / 0""",
        advisory_lock="nightly",
    )
    assert "division by zero" in dirty.error
    assert pg.query(
        f"""{PID}, current_setting('statement_timeout') AS timeout,
          current_setting('application_name') AS app,
          current_user AS who, to_regclass('litter') AS litter,
          (SELECT count(*) FROM pg_prepared_statements) AS prepared,
          (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'
            AND pid = pg_backend_pid()) AS locks"""
    ).rows == [
        json.loads(dirty.stdout.splitlines()[0])
        | {"timeout": "0", "app": "dagu", "who": "dagu", "litter": None, "prepared": 0, "locks": 0}
    ]


def test_in_the_foreground_each_step_has_a_connection_of_its_own(site, urls, backends):
    database = Database(site, "postgres", f"{urls[0]}?application_name=report")
    query = f"{PID}, current_setting('application_name') AS app"
    site.write("two", json.dumps({"steps": [{"name": name, **database.step(query)} for name in "ab"]}))
    site.dagu("start", "two")
    first, second = (json.loads(site.log("two", name)) for name in "ab")
    assert (first["app"], first["pid"] != second["pid"], backends()) == ("dagu report", True, set())


@pytest.mark.parametrize(
    "text",
    [
        "postgresPool: {maxOpenConns: 1, maxIdleConns: 2, connMaxLifetime: 3, connMaxIdleTime: 4}",
        "postgres_pool: {max_open_conns: 1, max_idle_conns: 2, conn_max_lifetime: 3, conn_max_idle_time: 4}",
    ],
)
def test_both_spellings_configure_the_pool(site, text):
    site.configure(f"worker:\n  {text}")
    config = load_config({}, site.env)
    found = (config.pool_max_open, config.pool_max_idle, config.pool_lifetime, config.pool_idle_time)
    assert found == (1, 2, 3000, 4000)


def test_the_longest_idle_connection_gives_way_to_another_database(with_pool, urls, backends):
    async def scenario(pool):
        _, second, third = [await backend(pool, url) for url in urls]
        assert backends() == {second, third}

    with_pool(scenario, max_open_conns=2)
    wait_for(lambda: not backends())


def test_waiters_are_served_in_order_and_one_that_leaves_costs_no_place(with_pool, urls):
    served = []

    async def wait(pool, number):
        async with pool.borrow(Dsn.parse(urls[number % 2])):
            served.append(number)

    async def scenario(pool):
        async with pool.borrow(Dsn.parse(urls[0])):
            waiters = [asyncio.create_task(wait(pool, number)) for number in range(1, 6)]
            await asyncio.sleep(0)
        waiters[0].cancel()  # Just as the place passes to it.
        await wait(pool, 6)

    with_pool(scenario, max_open_conns=1)
    assert served == [2, 3, 4, 5, 6]


def test_each_dsn_keeps_only_its_share_of_idle_connections(with_pool, urls, backends):
    async def scenario(pool):
        used = await asyncio.gather(*(backend(pool, url) for url in urls[:2] * 4))
        await until(lambda: len(backends()) <= 4)
        assert (len(backends() & set(used[::2])), len(backends() & set(used[1::2]))) == (2, 2)

    with_pool(scenario, max_idle_conns=2)


@pytest.mark.parametrize("setting", ["conn_max_idle_time", "conn_max_lifetime"])
def test_an_idle_connection_is_closed_when_its_time_is_up(with_pool, urls, backends, setting):
    async def scenario(pool):
        await backend(pool, urls[0])
        await until(lambda: not backends())

    with_pool(scenario, **{"conn_max_idle_time": 0, "conn_max_lifetime": 0, setting: 0.2})


def test_a_connection_in_constant_use_is_retired_between_steps(with_pool, urls):
    async def scenario(pool):
        async with pool.borrow(Dsn.parse(urls[0])) as connection:
            ((old, _),) = await connection.select(f"{PID}, pg_sleep(0.2)")
        assert await backend(pool, urls[0]) != int(old)

    with_pool(scenario, conn_max_lifetime=0.1)


def test_stops_and_failures_at_any_moment_leak_no_query_and_no_place(with_pool, postgres, urls, backends):
    chance = random.Random(6)

    async def use(pool, url):
        async with pool.borrow(Dsn.parse(url)) as connection:
            await connection.execute("SELECT pg_sleep(600)" if chance.random() < 0.3 else "SELECT")

    async def churn(pool):
        for _ in range(15):
            url = chance.choice([*urls, postgres.url("missing")])
            task = asyncio.create_task(use(pool, url))
            await asyncio.wait([task], timeout=chance.random() * 0.05)
            task.cancel()
            (result,) = await asyncio.gather(task, return_exceptions=True)
            assert isinstance(result, asyncio.CancelledError | DaguError | None)

    async def scenario(pool):
        await asyncio.gather(*(churn(pool) for _ in range(5)))
        dsn = Dsn.parse(urls[0])
        async with pool.borrow(dsn), pool.borrow(dsn), pool.borrow(dsn):
            assert pool.full
            await until(lambda: len(backends()) == 3)

    with_pool(scenario, max_open_conns=3)


def test_the_pool_recovers_when_the_server_restarts(with_pool):
    server = Postgres("fsync=off")

    async def scenario(pool):
        before = await asyncio.gather(*(backend(pool, server.url()) for _ in range(2)))
        server.stop(crash=True)
        with pytest.raises(DaguError, match="cannot connect to PostgreSQL"):
            await backend(pool, server.url())
        server.start()
        assert await backend(pool, server.url()) not in before

    try:
        with_pool(scenario, max_open_conns=2)
    finally:
        server.close()
