"""The commands as a person uses them, with no service running unless a test starts one."""

import csv
import io
import json
import os
import pty
import re
import signal
import subprocess

import pytest

from dagu_cli.main import normalize
from dagu_common import VERSION
from dagu_coordinator.store import retention
from tests.support.site import DAGU, steps_of
from tests.support.waiting import wait_for

TALK = """
labels: {team: data}
params: WHO=nobody
steps:
  - {name: greet, command: 'echo "hello $WHO"; echo careful >&2'}
  - {name: judge, command: 'test "$WHO" != villain'}
"""


def test_start_passes_output_through_and_tells_progress_on_stderr(site):
    site.write("talk", TALK)
    result = site.dagu("start", "talk", "WHO=two words")
    assert result.stdout == "hello two words\n"
    assert "careful\n" in result.stderr
    assert "greet: succeeded" in result.stderr
    assert "\x1b" not in result.stderr

    failed = site.dagu("--quiet", "start", "talk", "--params", '{"WHO": "villain"}', exits=1)
    assert failed.stdout == ""
    assert failed.stderr.endswith('step "judge" failed: exit status 1\n')


def test_start_uses_symbols_and_colour_on_a_terminal(site):
    site.write("talk", TALK)
    master, slave = pty.openpty()
    subprocess.run([DAGU, "start", "talk"], env=site.env, stdout=slave, stderr=slave, check=True)
    shown = os.read(master, 65536).decode()
    os.close(master), os.close(slave)
    assert "\x1b[32m✓\x1b[0m greet: succeeded" in shown


def test_ctrl_c_aborts_a_foreground_run_after_its_handlers(site):
    site.write("slow", "steps: [{id: nap, run: sleep 300}]\nhandler_on: {exit: {run: echo tidy}}")
    start = site.spawn("start", "slow")
    site.running("slow")
    start.signal(signal.SIGINT)
    assert start.wait() == 1
    assert steps_of(site.run("slow")) == {"nap": "aborted", "onExit": "succeeded"}
    assert "tidy" in start.log


def test_logs_follow_prints_a_live_step_to_its_end(site):
    gate = site.root / "gate"
    site.write(
        "slow", f"steps: [{{id: a, run: 'echo early; until [ -e {gate} ]; do sleep 0.05; done; echo late'}}]"
    )
    site.spawn("start", "slow")
    site.running("slow")
    follower = site.spawn("logs", "slow", "--step", "a", "-f").wait_for_log("early")
    gate.touch()
    assert (follower.wait(), follower.log) == (0, "early\nlate\n")


def test_restart_stops_the_run_and_starts_another_with_its_parameters(site):
    marker = site.root / "second"
    site.write(
        "svc", f"steps: [{{id: a, run: 'echo $N; [ -e {marker} ] || {{ touch {marker}; sleep 300; }}'}}]"
    )
    site.spawn("start", "svc", "N=7")
    wait_for(marker.exists)
    assert site.dagu("restart", "svc").stdout == "7\n"
    assert [run.state for run in site.runs("svc")] == ["aborted", "succeeded"]


@pytest.mark.long
def test_history_filters_and_prints_each_format(site):
    site.write("talk", TALK)
    assert site.json("history") == []
    site.dagu("start", "talk", "--run-id", "bad", "WHO=villain", exits=1)
    site.dagu("enqueue", "talk", "--run-id=-later", "--", "=1+1")

    def ids(*options):
        return [run["dagRunId"] for run in site.json("history", *options)]

    assert ids("talk", "--labels", "team=data", "--last", "1h") == ["-later", "bad"]
    assert ids("--status", "failure,aborted") == ["bad"]
    assert ids("--to", "2020-01-01") == []
    rows = list(csv.DictReader(io.StringIO(site.dagu("history", "--format", "csv").stdout)))
    assert [(row["dagRunId"], row["status"]) for row in rows] == [("'-later", "queued"), ("bad", "failed")]
    assert (
        site.dagu("logs", "talk", "-r", "bad").stdout
        == "==> greet <==\nhello villain\n==> greet (stderr) <==\ncareful\n"
    )


@pytest.mark.long
def test_a_dag_in_the_schedulers_own_folder_is_found_by_name(site):
    elsewhere = site.root / "elsewhere"
    elsewhere.mkdir()
    (elsewhere / "file.yml").write_text("name: named\nsteps: [echo found]")
    site.scheduler("--dags", elsewhere)
    for reference in ("named", "file"):
        assert (
            site.finished("named", site.dagu("enqueue", reference).stdout.strip()).attempt.state
            == "succeeded"
        )
    assert [dag["name"] for dag in site.json("ls")] == ["named"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["start", "tolk"], 1, 'did you mean "talk"?'),
        (["enqueue", "talk", "--run-id", "../x"], 1, "must be 1 to 64 letters"),
        (["enqueue", "talk", "--run-id", "used"], 1, "already exists"),
        (["enqueue", "talk", "--queue", "q" * 256], 1, "at most 255 characters"),
        (["retry", "talk", "--run-id", "used"], 1, "still queued or running"),
        (["logs", "talk", "--step", "gret"], 1, 'did you mean "greet"?'),
        (["status", "talk", "--run-id", "none"], 1, 'has no run "none"'),
        (["dequeue", "--dag-run", "talk:used", "--run-id", "x"], 2, "not both"),
        (["history", "--status", "odd"], 2, "is not one of"),
        (["worker", "-l", "gpu"], 2, "expected key=value"),
        (["--config", "missing.yaml", "status"], 1, "cannot read missing.yaml"),
    ],
)
@pytest.mark.long
def test_a_mistake_gets_one_clear_message(site, arguments, status, message):
    site.write("talk", TALK)
    site.enqueue("talk", "used")
    result = site.dagu(*arguments, exits=status)
    assert message in result.stderr
    assert result.stdout == ""


def test_config_shows_sources_and_hides_secrets(site):
    site.configure("worker: {maxActiveRuns: 7}\npeer: {token: hush}")
    shown = json.loads(site.dagu("config", "--format=json", "--headless", env={"DAGU_PORT": "81"}).stdout)
    assert [shown[key] for key in ("worker.max_active_runs", "port", "headless", "peer.token")] == [
        7,
        81,
        True,
        "*******",
    ]


def test_a_switch_takes_a_value_or_none():
    given = ["worker", "--peer.insecure", "--debug", "false", "--headless=false", "--", "--debug"]
    assert normalize(given) == ["worker", "--peer.insecure=true", *given[2:]]


def test_version(site):
    assert site.dagu("version").stdout == site.dagu("--version").stdout == f"{VERSION}\n"


def test_ps_takes_a_files_stem_and_dequeue_names_the_queue(site):
    site.write("file", "name: named\nqueue: shared\nsteps: [echo]")
    site.enqueue("file", "one")
    assert [run["dagRunId"] for run in site.json("ps", "--dag", "file")] == ["one"]
    assert 'from the queue "shared"' in site.dagu("dequeue", "file", "--run-id", "one").stderr


def test_a_warning_about_the_config_is_a_plain_message_that_quiet_hides(site):
    site.configure("prot: 81")
    assert site.dagu("version").stderr.startswith("warning: ")
    assert site.dagu("version", "--quiet").stderr == ""


def test_a_service_reports_variables_that_it_ignores_and_with_debug_its_settings(site):
    variables = {"DAGU_IP_ACCESS_ALLOWED_IPS": "hush", "DAGU_PEER_TOKEN": "hush"}
    log = site.scheduler("--debug", env=variables).log
    assert re.findall(r'level=WARN msg="the variable (\w+)', log) == ["DAGU_IP_ACCESS_ALLOWED_IPS"]
    assert 'level=DEBUG msg="Setting" key="peer.token" value="*******" source="DAGU_PEER_TOKEN"' in log
    assert "hush" not in log
    assert "DAGU_IP_ACCESS_ALLOWED_IPS is not a setting" in site.dagu("config", env=variables).stderr


def test_the_password_of_a_dsn_parameter_is_not_shown(site):
    site.write("talk", TALK)
    site.enqueue("talk", A="postgres://etl:hush@db/x", B="host=db password=hush user=etl")
    shown = site.json("history")[0]["params"]
    assert shown == 'WHO=nobody A="postgres://etl:*******@db/x" B="host=db password=******* user=etl"'


def test_text_that_the_locale_cannot_show_is_escaped(site):
    site.write("greeting", "steps: [echo grüße]")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert r"gr\xfc\xdfe" in site.dagu("dry", "greeting", env=ascii_only).stdout


def test_validate_warns_of_a_schedule_that_can_start_no_run(site):
    path = site.write("needy", "schedule: '@daily'\nparams: [{name: day, required: true}]\nsteps: [echo]")
    assert 'can start no run: parameter "day" is required' in site.dagu("validate", path).stderr


@pytest.mark.long
def test_a_one_shot_long_past_keeps_its_reason_through_retention(any_site):
    any_site.write("once", "schedule: [{at: 2001-01-01T00:00:00Z}]\nsteps: [echo]")
    any_site.scheduler().wait_for_log("already_past")
    any_site.installation.store.write(lambda tx: retention.enforce(tx, "once", retention.Keep()))
    assert [slot["reason"] for slot in any_site.json("schedule", "show", "once")["slots"]] == ["already_past"]


def test_start_exits_with_0_when_there_was_nothing_to_do(site):
    site.write("gated", "preconditions: ['false']\nsteps: [echo ran]")
    assert site.dagu("start", "gated").stdout == ""
    assert site.run("gated").attempt.state == "aborted"


@pytest.mark.parametrize(("params", "message"), [("{bad", "not valid JSON"), ('A="x', "never closed")])
def test_malformed_parameters_are_refused(site, params, message):
    site.write("talk", TALK)
    assert message in site.dagu("dry", "talk", "--run-id", "any", "--params", params, exits=1).stderr


def test_validate_checks_base_yaml_itself(site):
    site.configure("timeout_sec: 5", "base.yaml")
    assert site.dagu("validate", site.home / "base.yaml").stderr == ""
    site.configure("timout_sec: 5", "base.yaml")
    assert "base.yaml:1:1: unknown key" in site.dagu("validate", site.home / "base.yaml", exits=1).stderr


def test_a_payload_sets_a_parameter_as_typed_and_base_defaults_combine(site):
    site.configure("defaults: {retry_policy: {limit: 1, interval_sec: 0}}", "base.yaml")
    keys = "schedule: [{after: 1s, payload: {v: 1.10}}]\nparams: {v: x}\ndefaults: {timeout_sec: 50}\n"
    site.write("once", keys + "steps: [{id: a, run: echo $v $DAG_SCHEDULE_ID; false}]")
    scheduler = site.scheduler()
    site.finished("once")
    assert site.log("once", "a") == b"1.10 default\n" * 2
    scheduler.signal(signal.SIGHUP)
    assert scheduler.wait() == 0
