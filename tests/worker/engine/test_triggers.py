"""A run is the same however it is launched and wherever it runs."""

import json

import httpx
import pytest

from tests.support.runner import Runner
from tests.support.site import Site
from tests.support.waiting import wait_for

PROBE = """
params: 'A="two words" B=`id`'
env: {OWN: '${FROM_BASE}-$A'}
steps: [{id: probe, run: env}]
"""
SEEN = {"A": "two words", "B": "`id`", "FROM_BASE": "base", "OWN": "base-two words"}
OF_A_SLOT = {"DAG_RUN_SCHEDULED_TIME", "DAG_SCHEDULE_ID", "DAG_SCHEDULE_COMMAND", "DAG_SCHEDULE_PAYLOAD"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("triggers"))
    site.configure("env: {FROM_BASE: base}", "base.yaml")
    site.url = site.web().url
    site.worker("--worker.labels=far=true")
    yield site
    site.close()


def variables(ran):
    return dict(line.split("=", 1) for line in ran.out("probe").splitlines())


@pytest.mark.long
def test_every_trigger_gives_a_step_the_same_variables(anywhere):
    site, dag = anywhere.site, anywhere.write(PROBE)
    queued = anywhere.wait(dag, site.enqueue(dag))
    seen = {"enqueue": variables(queued), "retry": variables(queued.retry())}
    site.dagu("start", dag, "--run-id", "by-hand")
    seen["start"] = variables(anywhere.wait(dag, "by-hand"))
    httpx.post(
        f"{site.url}/api/v1/dags/{dag}/start", json={"dagRunId": "by-api"}, trust_env=False
    ).raise_for_status()
    seen["api"] = variables(anywhere.wait(dag, "by-api"))
    timed = anywhere.write(f"schedule: [{{after: 1s}}, '0 0 1 1 *']{PROBE}")
    site.dagu("backfill", timed, "--start", "2020-01-01T00:00:00Z", "--end", "2020-01-01T00:00:00Z")
    for each in wait_for(lambda: len(runs := site.runs(timed)) > 1 and runs):
        seen[each.trigger_type] = variables(anywhere.wait(timed, each.run_id))

    assert seen.keys() == {"enqueue", "retry", "start", "api", "scheduler", "catchup"}
    for trigger, found in seen.items():
        assert found.keys() == seen["enqueue"].keys() | (
            OF_A_SLOT if trigger in ("scheduler", "catchup") else set()
        )
        assert SEEN.items() <= found.items()
        assert json.loads(found["DAG_PARAMS_JSON"]) == {"A": "two words", "B": "`id`"}


def test_a_retry_reads_the_dotenv_file_that_the_parameters_chose(anywhere):
    for name in "ab":
        (anywhere.here / f".env.{name}").write_text(f"WHICH={name}\n")
    ran = anywhere(
        "params: T=a\ndotenv: $HERE/.env.${T}\nsteps: [{run: 'echo $WHICH; test ${attempt.id} = 2'}]", T="b"
    ).retry()
    assert (ran.state, ran.out(attempt=1), ran.out()) == ("succeeded", "b\n", "b\n")


def test_a_retry_from_another_directory_finds_the_runs_files_and_its_parameters(site):
    dag = Runner(site, "local", site.root).write("""
        params: K=default S=default
        type: chain
        steps:
          - run: echo written > file
          - run: test ${attempt.id} = 2; cat file; printf '%s|' "$K" "$S"
        """)
    site.dagu("start", site.dags / f"{dag}.yaml", "K=1", "S=two `id` words", exits=1)
    assert site.dagu("retry", dag, cwd=site.tmp).stdout == "written\n1|two `id` words|"
