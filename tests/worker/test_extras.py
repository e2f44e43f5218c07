"""A step whose extra is missing, and the choice of a worker that has it."""

import tomllib
from pathlib import Path

import pytest

from dagu_common.extras import EXTRAS
from tests.support.loading import load


def test_every_extra_is_in_the_project_and_in_all():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    assert extras["all"] == [f"dagu-py[{','.join(sorted(extras.keys() - {'all', 'dev', 'bench'}))}]"]
    assert EXTRAS.keys() <= extras.keys()


def test_a_file_names_the_features_and_extras_that_it_uses():
    dag = load("ssh: {host: a, user: b}\nsteps: [{run: a}, {run: b, container: c}, {action: state.list}]")
    assert dag.needs_ == ("actions", "runtimes", "extra:containers", "extra:ssh")


@pytest.mark.long
def test_a_worker_without_the_extra_says_how_to_install_it_and_one_with_it_is_preferred(site):
    (hidden := site.root / "plain").mkdir()
    (hidden / "sitecustomize.py").write_text("import sys\nsys.modules['jq'] = None\n")
    site.write("job", "max_active_runs: -1\nsteps: [{action: jq.filter, with: {filter: ., data: 1}}]")
    site.coordinator("--default-execution-mode=distributed")
    site.worker("--worker.id=plain", env={"PYTHONPATH": str(hidden)})
    error = site.finished("job", site.enqueue("job")).attempt.error
    assert error.endswith("jq.filter needs an extra; run: pip install 'dagu-py[jq]'")
    site.worker("--worker.id=whole", "--worker.max-active-runs=1")
    runs = [site.enqueue("job") for _ in range(4)]
    assert {site.finished("job", each).attempt.worker_id for each in runs} == {"whole"}
