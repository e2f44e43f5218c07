"""The scheduling commands, through the installed `dagu`."""

import json
import re

import pytest

from dagu_common.clock import HOUR, rfc3339
from dagu_coordinator.store import schedules
from tests.support.virtual import seen_hours_ago
from tests.support.waiting import wait_for

REPLAYING = "schedule: {every: 1h}\ncatchup_window: 2h\noverlap_policy: all\nsteps: [{command: 'true'}]"


def test_schedule_next_prints_utc_instants_and_refuses_what_cannot_fire(site):
    asked = ("schedule", "next", "30 2 * * *", "--after", "2026-03-28T12:00:00Z", "--count", 2)
    assert site.dagu(*asked, "--tz", "Europe/Berlin").stdout == "2026-03-29T01:00:00Z\n2026-03-30T00:30:00Z\n"
    assert site.json(*asked) == ["2026-03-29T02:30:00Z", "2026-03-30T02:30:00Z"]
    assert "never fire" in site.dagu("schedule", "next", "0 0 30 2 *", exits=1).stderr


@pytest.mark.long
def test_every_command_and_the_scheduler_settle_h_by_the_dags_name(site):
    def previewed(after, count):
        return site.json("schedule", "next", "H * * * *", "--name", "etl", "--after", after, "--count", count)

    assert "--name" in site.dagu("schedule", "next", "H * * * *", exits=1).stderr
    site.write("etl", REPLAYING.replace("{every: 1h}", "'H * * * *'").replace("2h", "9h"))
    day = ("--start", "2026-03-01", "--end", "2026-03-01")
    backfilled = [each["scheduledTime"] for each in site.json("backfill", "etl", *day, "--dry-run")]
    assert backfilled == previewed("2026-02-28T23:59:59Z", 24)
    missed = previewed(rfc3339(seen_hours_ago(site, 2, "etl")), 2)
    assert all(time in site.dagu("catchup", "--dry-run", "etl").stdout for time in missed)
    site.scheduler().wait_for_log("Catch-up completed")
    shown = site.json("schedule", "show", "etl")
    assert sorted(each["scheduledTime"] for each in shown["slots"])[:2] == missed
    assert shown["entries"][0]["description"] == f"Every hour at :{missed[0][14:16]}"


def test_catchup_previews_and_schedule_show_explains_what_then_happened(site):
    site.write("etl", REPLAYING)
    seen = seen_hours_ago(site, 4, "etl")
    one, two, three, four, five = (rfc3339(seen + hours * HOUR) for hours in range(1, 6))
    assert site.dagu("catchup", "--dry-run", "etl").stdout.splitlines() == [
        'Catch-up preview for "etl" (overlapPolicy: all, window: 2h)',
        "",
        "  Scheduled Time           Action",
        f"  {one}     skip (missed, 2 slots to {two})",
        f"  {three}     dispatch",
        f"  {four}     dispatch",
        "",
        "2 runs would be dispatched.",
    ]
    assert "--dry-run" in site.dagu("catchup", "etl", exits=2).stderr
    assert site.runs() == []
    site.scheduler().wait_for_log("Catch-up completed")
    last = site.finished("etl").attempt
    shown = site.json("schedule", "show", "etl")
    (entry,) = shown["entries"]
    assert (entry["description"], entry["status"], entry["nextRunAt"]) == ("Every 1h", "active", five)
    assert entry["lastSuccessRunId"] == last.run_id
    assert [(each["scheduledTime"], each["outcome"]) for each in shown["slots"]] == [
        (four, "dispatched"),
        (three, "dispatched"),
        (one, "skipped"),
    ]
    assert re.search(
        rf"{one} to {two} \(2\) .* skipped +missed: no scheduler", site.dagu("schedule", "show", "etl").stdout
    )


@pytest.mark.long
def test_resume_catches_up_unless_told_not_to(site):
    for name in ("eager", "idle"):
        site.write(name, REPLAYING)
    seen_hours_ago(site, 2, "eager", "idle")
    for name in ("eager", "idle"):
        site.dagu("suspend", name)
    site.scheduler()
    shown = site.json("schedule", "show", "eager")
    assert (shown["entries"][0]["status"], shown["slots"], site.runs()) == ("paused_manual", [], [])
    site.dagu("resume", "idle", "--no-catchup")
    site.dagu("resume", "eager")
    wait_for(lambda: len(site.runs("eager")) == 2)
    (row,) = wait_for(lambda: site.installation.store.read(lambda tx: schedules.recent_slots(tx, "idle", 9)))
    assert (row.reason, row.slots, site.runs("idle")) == ("missed", 2, [])


def test_schedule_show_says_why_nothing_fires(site):
    site.write("etl", REPLAYING)
    seen_hours_ago(site, -5, "etl")
    site.write("etl", "schedule: {every: 1h, jiter: 1m}\nsteps: [{command: 'true'}]")
    shown = site.dagu("schedule", "show", "etl").stdout
    for reason in (
        "not running, so nothing fires",
        "etl.yaml:1:23: ",
        "paused_invalid",
        "clock was set back",
    ):
        assert reason in shown


def test_an_entry_that_excludes_its_every_slot_is_pointed_out(site):
    path = site.write("never", "schedule: {id: sunday, cron: '0 9 * * SUN', not_on: [sun]}\nsteps: [echo]")
    assert 'warning: the schedule entry "sunday" never fires' in site.dagu("validate", path).stderr
    assert "rules out every slot" in site.dagu("schedule", "show", "never").stdout
    assert "is not suspended" in site.dagu("resume", "never").stderr


@pytest.mark.long
def test_commands_use_the_zone_that_the_scheduler_was_started_with(site):
    def backfilled(**env):
        days = ("--start", "2026-03-01", "--end", "2026-03-01")
        shown = site.dagu("backfill", "early", *days, "--dry-run", "--format=json", env=env).stdout
        return [each["scheduledTime"] for each in json.loads(shown)]

    site.write("early", "schedule: '0 3 * * *'\nsteps: [echo]")
    scheduler = site.scheduler("--tz", "Asia/Tokyo")
    shown = site.json("schedule", "show", "early")
    assert (shown["zone"], shown["entries"][0]["nextRunAt"][10:]) == ("Asia/Tokyo", "T18:00:00Z")
    assert site.json("ls")[0]["nextRunAt"].endswith("T18:00:00Z")
    assert backfilled(DAGU_TZ="UTC") == ["2026-02-28T18:00:00Z"]
    scheduler.stop()
    assert backfilled() == ["2026-02-28T18:00:00Z"]
    assert backfilled(DAGU_TZ="UTC") == ["2026-03-01T03:00:00Z"]


def test_backfill_previews_runs_in_order_waits_and_repeats_only_on_request(site):
    trace = site.root / "trace"
    site.write(
        "daily",
        f"""
        schedule: {{id: nightly, cron: "0 3 1-3 1 *", command: sync, payload: {{region: eu, extra: [1]}}}}
        params: {{region: us}}
        steps:
          - command: echo "$DAG_RUN_SCHEDULED_TIME $DAG_SCHEDULE_ID $DAG_SCHEDULE_COMMAND $region" >> {trace}
          - name: payload
            command: echo "$DAG_SCHEDULE_PAYLOAD"; test $DAG_RUN_SCHEDULED_TIME != 2024-01-03T03:00:00Z
        """,
    )
    days = ("backfill", "daily", "--start", "2024-01-01", "--end")
    assert [each["action"] for each in site.json(*days, "2024-01-03", "--dry-run")] == ["run"] * 3
    assert site.runs() == []
    site.scheduler()
    assert "Backfill finished: 2 succeeded." in site.dagu(*days, "2024-01-02", "--wait").stderr
    more = site.dagu(*days, "2024-01-03", "--wait", exits=1)
    assert more.stdout.count("skip (already succeeded)") == 2
    assert re.search(r"\[1/1\] catchup-daily-\w{8}-20240103T030000: failed", more.stderr)
    site.dagu(*days, "2024-01-01", "--rerun", "--wait")
    assert trace.read_text().splitlines() == [
        f"2024-01-0{day}T03:00:00Z nightly sync eu" for day in (1, 2, 3, 1)
    ]
    assert json.loads(site.log("daily", "payload")) == {"region": "eu", "extra": [1]}


def test_system_breaker_shows_the_history_and_resets(site):
    site.write("flaky", "schedule: {every: 1s}\ncircuit_breaker: {threshold: 2}\nsteps: [{command: 'false'}]")
    service = site.scheduler().wait_for_log('reason="breaker_open"')
    assert re.search(r"closed +open +2 failed in a row", site.dagu("system", "breaker", "flaky").stdout)
    assert len(site.runs("flaky")) == 2
    service.stop()
    shown = json.loads(site.dagu("system", "breaker", "flaky", "--reset", "--json").stdout)
    assert (shown["state"], shown["failures"]) == ("closed", 0)
    assert [each["reason"] for each in shown["transitions"]] == ["reset by an operator", "2 failed in a row"]


def test_ps_status_and_dequeue_show_and_change_a_queue_and_cleanup_spares_it(site):
    site.configure("queues: {config: [{name: batch, max_concurrency: 1}]}")
    site.write("job", "queue: batch\nsteps: [{command: sleep 600}]")
    for name in "abcd":
        site.enqueue("job", name)
    site.scheduler()
    site.running("job", "a")
    site.dagu("dequeue", "batch")
    site.dagu("dequeue", "--dag-run", "job:d")
    assert "running, not queued" in site.dagu("dequeue", "--dag-run", "job:a", exits=1).stderr
    assert [(each["dagRunId"], each["waiting"]) for each in site.json("ps")] == [
        ("a", ""),
        ("c", 'queue "batch" is full (limit 1)'),
    ]
    assert site.json("status")["queues"] == [
        {"name": "batch", "maxConcurrency": 1, "running": 1, "queued": 1}
    ]
    assert "--yes" in site.dagu("cleanup", "--retention-days", 0, exits=2).stderr
    assert [run.state for run in site.runs()] == ["running", "aborted", "queued", "aborted"]
    assert "Removed 2 runs." in site.dagu("cleanup", "job", "--retention-days", 0, "--yes").stderr
    assert [run.run_id for run in site.runs()] == ["a", "c"]
