"""One command as a recorded run."""

import os

import pytest

from dagu_common.errors import DaguError
from dagu_coordinator.operations import one_off
from tests.support.api import Api, serving


def test_a_command_runs_here_with_its_words_as_typed_and_is_recorded(site):
    words = ["$HOME", "a b", r"\$x", "${context.dag.name}", "`id`", "", "-q", "--headless", "yes\n", "010"]
    result = site.dagu("--dagu-home", site.home, "exec", "/usr/bin/printf", "[%s]", *words)
    assert result.stdout.rstrip("\n") == "".join(f"[{word}]" for word in words)
    assert [(run.dag, run.state) for run in site.runs()] == [("exec-printf", "succeeded")]
    assert os.listdir(site.dags) == []


@pytest.mark.long
def test_the_options_give_it_a_name_variables_a_folder_a_shell_and_a_base(site):
    (folder := site.root / "app").mkdir()
    (folder / "more.env").write_text("B=two\n")
    (site.root / "prod.yaml").write_text("secrets: [{name: S, provider: env, key: TOKEN}]\n")
    options = ["-N", "once", "-r", "r1", "-E", "A=$1=x", "--dotenv", "more.env", "--workdir", "app"]
    options += ["--shell", "bash", "--base", "prod.yaml"]
    text = 'echo "$0 $PWD $A $B $S" | cat; exit 4'
    site.dagu("exec", *options, "--", text, env={"TOKEN": "hidden"}, exits=1)
    assert site.log("once", "main", "r1").decode() == f"bash {folder} $1=x two *******\n"
    assert site.run("once").status.steps[0].exit_code == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"words": [""]}, "the command is empty"),
        ({"words": ["a\udcff"]}, "not valid UTF-8"),
        ({"words": ["a" * 300_000]}, "limit of 256 KiB"),
        ({"name": "a/b"}, "no slash"),
        ({"env": {"A B": ""}}, "not a valid environment variable name"),
        ({"base": "/no/base.yaml"}, "cannot read"),
        ({"labels": {"gpu": "true"}}, "no coordinator is running"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(site, options, cause):
    with pytest.raises(DaguError, match=cause):
        one_off.prepare(site.installation, one_off.OneOff(**{"words": ["true"], **options}))


@pytest.mark.long
@pytest.mark.parametrize("option", ["--env=A", "--workdir=nowhere", "--dotenv=nowhere"])
def test_a_mistyped_option_runs_nothing(site, option):
    result = site.dagu("exec", option, "--", "true", exits=None)
    assert result.returncode and option.partition("=")[0] in result.stderr
    assert site.runs() == []


def test_the_api_records_a_command_under_an_id_that_is_used_once(site):
    with serving(site) as api:
        body = {"command": ["./Sync data.sh"], "dagRunId": "r1"}
        assert api.send_json("/dag-runs/exec", **body) == {"name": "exec-Sync", "dagRunId": "r1"}
        assert "already exists" in api.refused("POST", "/dag-runs/exec", 409, json=body)


@pytest.mark.long
def test_labels_send_it_to_a_worker_from_the_command_and_from_the_api(site):
    service = site.web()
    site.worker("--worker.id=far", "--worker.labels=gpu=true")
    assert site.dagu("exec", "--worker-label", "gpu=true", "--", "echo", "hi").stdout == "hi\n"
    with Api(service.url) as api:
        api.send_json("/dag-runs/exec", command=["pwd"], workerSelector={"gpu": "true"})
    site.finished("exec-pwd")
    assert [(run.worker_id, run.state) for run in site.runs()] == [("far", "succeeded")] * 2
