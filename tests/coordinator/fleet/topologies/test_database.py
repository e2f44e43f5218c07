"""PgBouncer before the store, and a way to the store that hangs."""

from contextlib import closing

import psycopg
import pytest

from tests.coordinator.fleet.topologies.parts import (
    RETRY,
    SHORT,
    assert_a_large_log_arrives,
    assert_large_outputs_cross_both_ways,
    documented,
    outlive_the_threshold,
    start_coordinator,
)
from tests.support.faults import freeze, health, thaw
from tests.support.gated import Gated
from tests.support.pgbouncer import PgBouncer, by_way_of
from tests.support.proxy import Proxy
from tests.support.site import Site
from tests.support.waiting import is_alive, wait_for

pytestmark = pytest.mark.long

LEFT_BEHIND = """
SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name'
UNION ALL SELECT statement FROM pg_prepared_statements
UNION ALL SELECT pg_listening_channels()
"""


def test_everything_works_through_pgbouncer_in_transaction_mode(tmp_path, postgres, keep):
    pooler = keep(PgBouncer(postgres, documented("PostgreSQL behind PgBouncer").removeprefix("[pgbouncer]")))
    with closing(Site(tmp_path, DAGU_STORE_URL=by_way_of(pooler, postgres.new_database()))) as site:
        dag, pair = Gated(site), [start_coordinator(site) for _ in range(2)]
        site.write("brief", "max_active_runs: 8\nsteps: [{id: say, run: echo $DAG_RUN_ID}]")
        workers = [site.worker(ports=[service.port]) for service in pair]

        for run_id in [site.enqueue("brief") for _ in range(40)]:
            assert [each.state for each in site.finished("brief", run_id).attempts] == ["succeeded"]
            assert site.log("brief", "say", run_id) == f"{run_id}\n".encode()
        assert_a_large_log_arrives(site)
        assert_large_outputs_cross_both_ways(site)

        step = dag.start("stopped")
        site.dagu("stop", "gated")
        assert dag.finished("stopped").attempt.state == "aborted"
        assert not is_alive(step)
        assert [service.stop() for service in (*workers, *pair)] == [0] * 4
        assert [service.log for service in pair if "level=ERROR" in service.log] == []


def test_nothing_is_left_on_a_pooled_session_for_its_next_user(tmp_path, postgres, keep):
    pooler = keep(PgBouncer(postgres, "pool_mode = transaction\ndefault_pool_size = 1"))
    url = by_way_of(pooler, postgres.new_database())
    with closing(Site(tmp_path, DAGU_STORE_URL=url)) as site:
        site.write("brief", "steps: [{run: echo hello}]")
        site.scheduler()
        for run_id in [site.enqueue("brief") for _ in range(10)]:
            assert site.finished("brief", run_id).attempt.state == "succeeded"

        with psycopg.connect(url, autocommit=True) as connection:
            assert connection.execute(LEFT_BEHIND).fetchall() == []


def test_a_pooler_in_statement_mode_is_refused_with_the_remedy(tmp_path, postgres, keep):
    url = by_way_of(keep(PgBouncer(postgres, "pool_mode = statement")), postgres.new_database())
    with closing(Site(tmp_path, DAGU_STORE_URL=url)) as site:
        assert "set pool_mode = transaction" in site.dagu("history", exits=1).stderr


@pytest.mark.parametrize("hung", ["link", "pooler"])
def test_a_coordinator_whose_database_hangs_sends_its_worker_to_one_that_is_well(
    hung, pg_site, postgres, keep
):
    dag, road = Gated(pg_site, RETRY), keep(Proxy(postgres.port) if hung == "link" else PgBouncer(postgres))
    stricken = start_coordinator(pg_site, SHORT, database_through=road)
    well = start_coordinator(pg_site, SHORT)
    fallback = keep(Proxy(well.port))
    fallback.cut()
    pg_site.worker("--worker.id=holder", ports=[stricken.port, fallback.port])
    fallback.mend()
    dag.start()
    pg_site.worker("--worker.id=spare", ports=[well.port])

    road.black_hole() if hung == "link" else freeze(road)
    outlive_the_threshold(pg_site, "holder")

    assert "holder" in well.log
    assert health(stricken.health_port)[0] == 503
    dag.open()
    dag.assert_ran_once_and_whole()
    road.mend() if hung == "link" else thaw(road)
    wait_for(lambda: health(stricken.health_port)[0] == 200, what="the coordinator to be well again")
