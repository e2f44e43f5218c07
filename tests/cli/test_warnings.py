"""Trouble shows where someone is looking, and nothing that they pass is dropped in silence."""

import httpx
import pytest

from tests.support.waiting import free_port, wait_for

JOB = "steps: [{id: s, run: 'true'}]"


def get(url):
    return httpx.get(url, trust_env=False, timeout=60)


@pytest.mark.long
def test_a_broken_base_shows_everywhere_until_it_is_mended(site):
    site.write("job", JOB)
    port = free_port()
    site.scheduler(f"--scheduler.port={port}")
    web, own = site.web("server").url, f"http://127.0.0.1:{port}/health"
    site.configure("timeout_secs: 60", "base.yaml")

    for url in (own, f"{web}/api/v1/health"):
        wait_for(lambda url=url: get(url).json()["status"] == "degraded")
        assert (get(url).status_code, get(f"{url}?strict=true").status_code) == (200, 503)
        assert list(get(url).json()["warnings"]) == ["base_config"]
    assert "timeout_secs" not in get(f"{web}/api/v1/health").text
    for page in ("/", "/system", "/api/v1/dags", "/api/v1/services/scheduler"):
        wait_for(lambda page=page: "base.yaml is broken" in get(web + page).text)
    assert "base.yaml is broken" in site.dagu("status").stdout
    assert "base.yaml is broken" in site.dagu("ls").stderr
    assert "timeout_secs" in site.dagu("status", "job").stdout

    site.configure("timeout_sec: 60", "base.yaml")
    wait_for(lambda: get(own).json() == {"status": "healthy", "scheduler": "active"})


@pytest.mark.long
def test_an_open_breaker_a_group_and_an_ignored_subfolder_show_in_lists(site):
    site.write(
        "poll", "group: Books\nschedule: {every: 1s}\ncircuit_breaker: {threshold: 1}\nsteps: ['false']"
    )
    for folder, text in (("finance", JOB), ("charts", "replicas: 3")):
        (site.dags / folder).mkdir()
        (site.dags / folder / "invoices.yaml").write_text(text)
    service = site.web().wait_for_log("finance/invoices.yaml is not listed or scheduled")
    health = f"{service.url}/api/v1/health"
    wait_for(lambda: get(health).json().get("warnings") == ["ignored_subfolder", "open_breakers"])

    listing, page = site.dagu("ls"), get(service.url).text
    assert listing.stdout.splitlines()[1].split()[:2] == ["poll", "breaker_open"]
    assert "Books" in listing.stdout and "Books" in page
    assert "dag_discovery.recursive" in listing.stderr and "dag_discovery.recursive" in page
    assert "charts" not in listing.stderr
    [listed], shown = site.json("ls"), site.json("schedule", "show", "poll")
    assert listed["breaker"] == "open" and listed["nextRunAt"] >= shown["breaker"]["probeAt"]
    assert "breaker is open" in site.dagu("status", "poll").stdout


@pytest.mark.parametrize("edited", ["dags/job.yaml", "base.yaml"])
@pytest.mark.long
def test_a_retry_says_that_it_ignores_an_edit(site, edited):
    site.write("job", "steps: [{run: exit 3}]")
    site.dagu("start", "job", "--run-id=r", exits=1)
    assert "has changed" not in site.dagu("retry", "job", exits=1).stderr
    with open(site.home / edited, "a") as file:
        file.write("\ndescription: mended")
    said, web = f"{edited.removeprefix('dags/')} has changed", site.web("server").url
    assert said in site.dagu("status", "job").stdout
    assert said in get(f"{web}/dag-runs/job/r").text
    assert said in site.dagu("retry", "job", exits=1).stderr
    assert said in site.dagu("restart", "job", exits=1).stderr
    assert said in httpx.post(f"{web}/api/v1/dag-runs/job/r/retry", trust_env=False).json()["warnings"][0]


def test_every_parameter_and_repeated_flag_arrives_or_is_named(site):
    site.write("job", "params: region=eu A=0 B=0\nsteps: [{run: echo $A $B $1 $2}]")
    flags = ("-p", "A=1 one", "-p", "B=2", "-r", "x", "-r", "y", "--", "two", "regoin=us", "B=3")
    ran = site.dagu("start", "job", *flags, env={"DAGU_DAGS_DIRR": "x", "DAGU_MINE": "x"})
    assert ran.stdout == "1 3 one two\n"
    assert [line for line in ran.stderr.splitlines() if line.startswith("warning")] == [
        "warning: --run-id is given 2 times, and the last one is used",
        "warning: the variable DAGU_DAGS_DIRR is not a setting, so dagu ignores it; "
        "did you mean DAGU_DAGS_DIR?",
        'warning: the parameter "B" is given more than once, and the last value is used',
        'warning: the parameter "regoin" is not declared; did you mean "region"?',
    ]
    url = f"{site.web('server').url}/api/v1/dags/job/enqueue"
    assert "regoin" in httpx.post(url, json={"params": "regoin=us"}, trust_env=False).json()["warnings"][0]
    assert site.json("config", "-l", "a=1", "-l", "b=2")["worker.labels"] == {"a": "1", "b": "2"}


def test_dagu_s_flags_for_a_new_run_have_their_effect(site):
    site.write("job", "labels: own\nsteps: [{run: pwd}]")
    flags = ("--labels=team=ops,a", "--tags=b", "--trigger-type=webhook", "--default-working-dir=new")
    assert site.dagu("start", "job", *flags).stdout == f"{site.root}/new\n"
    site.dagu("enqueue", "job", "--labels=a")
    [run] = site.json("history", "--labels=team=ops", "--labels=a", "--trigger=webhook")
    assert run["labels"] == ["own", "team=ops", "a", "b"]
    assert site.dagu("retry", "job", "-r", run["dagRunId"]).stdout == f"{site.root}/new\n"


def test_a_log_that_cannot_be_written_fails_the_run_and_names_the_folder(site):
    logs = site.home / "logs"
    site.write("job", f"steps: [{{run: 'rm -r {logs}; touch {logs}; echo lost; sleep 100'}}]")
    assert f"cannot write the log {logs}/job" in site.dagu("start", "job", exits=1).stderr
    assert f"cannot create {logs}" in site.dagu("start", "job", exits=1).stderr
    assert [run.state for run in site.runs("job")] == ["failed"]


def test_a_service_that_cannot_store_logs_says_so_on_the_run_and_in_its_health(site):
    site.write("job", "steps: [{run: echo held}]")
    service = site.web()
    (site.home / "logs" / "job").touch()
    [warning] = site.finished("job", site.enqueue("job")).status.warnings
    assert f"cannot write the log {site.home}/logs/job" in warning
    wait_for(lambda: get(f"{service.url}/api/v1/health").json().get("warnings") == ["logs"])


SUSPICIOUS = {
    "type: chain\nsteps: [{id: a, run: x y}, {id: b, run: x y}, {run: x y, depends: a}]": 'wait for step "b"',
    "steps: [{command: [./tool, run]}]": "read as 2 commands",
    "artifacts: {enabled: false}\nsteps: [{run: 'ls ${context.paths.artifacts_dir}'}]": 'enabled" is false',
    "artifacts: {enabled: false}\nsteps: [{run: 'cp a $DAG_RUN_ARTIFACTS_DIR/'}]": 'enabled" is false',
    "artifacts: {dir: /kept}\nsteps: [{run: ls}]": "no step uses artifacts",
    "steps: [{run: ls, dependencies: ../a}]": "every run will be refused",
    "steps: [{run: 'ls $DAG_DOCS_DIR'}]": "does not support wiki pages",
    "steps: [{run: x y, repeat_policy: {limit: 3}}]": "nothing repeats",
    "steps: [{run: x y, continue_on: {mark_success: true}}]": "mark_success",
    "steps: [{command: x, mailOn: {success: true}}]": "mail_on.success",
    f"{JOB}\nhandler_on: {{exit: {{run: x y, depends: s}}}}": '"depends" has no effect',
    f"{JOB}\n---\nname: later\nschedule: '@daily'\n{JOB}": '"schedule" has no effect',
}


def test_a_suspicious_file_loads_with_a_warning_in_validate_and_in_the_scheduler_s_log(site):
    for number, text in enumerate(SUSPICIOUS):
        site.write(f"job{number:02}", text)
    site.write("clean", "type: chain\nsteps: [{id: a, run: x y}, {command: [echo, a], depends: a}]")
    lines = site.dagu("validate", site.dags).stderr.splitlines()
    assert [words for words, line in zip(SUSPICIOUS.values(), lines, strict=True) if words not in line] == []
    site.scheduler().wait_for_log("may not do what is meant", len(SUSPICIOUS))
    assert 'wait for step "b"' in site.dagu("enqueue", "job00").stderr


def test_a_comparison_that_is_none_is_refused_by_name(site):
    site.write("job", "steps: [{run: x y, preconditions: [{condition: '1', expected: 'num:about 1'}]}]")
    assert '"num:" needs one of' in site.dagu("validate", "job", exits=1).stderr
