"""The text of /metrics. Dashboards depend on each name, and a client library would like to change some."""

from collections import Counter

from dagu_coordinator.operations import statistics
from dagu_coordinator.store.aggregates import Histogram, Today
from dagu_coordinator.web.metrics import Metrics

FAMILIES = {
    "counter": "schedule_skipped_slots_total dag_runs_total dag_runs_total_by_dag "
    "events_total channel_deliveries_total",
    "histogram": "dag_run_duration_seconds queue_wait_seconds",
    "gauge": """info uptime_seconds dags_total dags_invalid scheduler_running schedule_lag_seconds
        schedule_backlog_slots circuit_breaker_open dag_runs_currently_running dag_runs_queued_total
        dag_runs_currently_running_by_dag dag_runs_queued_by_dag dag_runs_queued_by_queue workers_registered
        worker_info worker_heartbeat_timestamp_seconds worker_health_status worker_pollers
        worker_running_tasks worker_oldest_running_task_age_seconds blobs blob_bytes blob_store_failing
        state_values state_bytes channel_failing dag_overdue trigger_firings_pending file_triggers_failing
        calendar_error schedule_suspended_entries paused workers_cordoned dag_runs_waiting questions_open
        question_oldest_age_seconds pool_size pool_used pool_waiting_steps rate_limit_size rate_limit_used
        rate_limit_waiting_steps locks_held lock_waiting_steps""",
}


def lines_of(site):
    return b"".join(Metrics(site.installation).pieces()).decode().splitlines()


def test_every_family_has_its_name_and_type(site):
    declared = [line for line in lines_of(site) if line.startswith("# TYPE ")]
    expected = [f"# TYPE dagu_{name} {kind}" for kind, names in FAMILIES.items() for name in names.split()]
    assert sorted(declared) == sorted(expected)


def test_a_family_too_large_for_one_write_is_declared_once_and_is_whole(site, monkeypatch):
    dags = [f"job-{number}" for number in range(5000)]
    waits = dict.fromkeys(dags, Histogram(1500, (1,) * 9))
    monkeypatch.setattr(statistics, "today", lambda _: Today([(dag, "failed", 1) for dag in dags], {}, waits))
    lines = lines_of(site)
    assert len(set(lines)) == len(lines)
    counts = Counter(line.partition("{")[0] for line in lines if 'dag="job-' in line)
    assert counts == {
        "dagu_dag_runs_total_by_dag": 5000,
        "dagu_queue_wait_seconds_bucket": 45_000,
        "dagu_queue_wait_seconds_sum": 5000,
        "dagu_queue_wait_seconds_count": 5000,
    }
    assert 'dagu_queue_wait_seconds_bucket{dag="job-7",le="600"} 1.0' in lines
