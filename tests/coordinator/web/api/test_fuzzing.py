"""Schemathesis against the published document. The server has no scheduler, so nothing it is sent can run."""

import subprocess
from pathlib import Path

import pytest

from tests.support.api import serving
from tests.support.site import DAGU

SPEC = """
    schedule: 0 0 1 1 *
    params: [A: one]
    steps:
      - {name: say, run: echo hello, output: SAID}
      - {name: call, action: dag.run, with: {dag: inner}}
    ---
    name: inner
    steps:
      - {name: say, run: echo hello}
"""
REMOVING = ("delete_dag", "rename_dag", "delete_run")
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("names", ["real", "made up"])
def test_schemathesis_finds_no_server_error(site, request, names):
    """Made-up names stop at the look-up, so they go to PostgreSQL, which is the fussier about text."""
    settings = "[parameters]\n"
    if names == "real":
        site.write("known", SPEC)
        site.dagu("start", "known", "--run-id", "first")
        child = site.runs("inner")[0].run_id
        known = {
            "fileName": "known",
            "name": "known",
            "dagRunId": "first",
            "stepName": "say",
            "subDAGRunId": child,
        }
        settings += "".join(f'"path.{key}" = "{value}"\n' for key, value in known.items())
    else:
        site.env["DAGU_STORE_URL"] = request.getfixturevalue("postgres").new_database()
    (site.tmp / "schemathesis.toml").write_text(settings)
    with serving(site) as api:
        command = [
            *(Path(DAGU).with_name("schemathesis"), "run", f"{api.url}/api/v1/openapi.json"),
            *("--seed=1", "--max-examples=10", "--phases=coverage,fuzzing", f"--checks={CHECKS}"),
            *("--generation-database=none", "--suppress-health-check=all", "--no-color"),
            "--request-timeout=120",
            "--exclude-operation-id=start_sync",  # With no scheduler it would wait for up to a day.
            *(f"--exclude-operation-id={each}" for each in REMOVING if names == "real"),
        ]
        result = subprocess.run(command, cwd=site.tmp, env=site.env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
