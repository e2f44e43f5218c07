"""The benchmarks keep working as the product changes. Their figures are not looked at."""

import glob
import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from bench.measures import MEASURES
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long


def bench(folder, *arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "bench", "--quick", "--no-peers", *arguments],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
    )


def processes_in(folder):
    found = []
    for link in glob.glob("/proc/[0-9]*/cwd"):
        with suppress(OSError):  # It has exited, or is another user's.
            found.append(os.readlink(link))
    return [each for each in found if each.startswith(str(folder))]


def measured(name):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # Under root, PostgreSQL runs as a user who cannot enter tmp_path.
        process = bench(folder, "--only", name)
        table = process.communicate()[0]
    assert process.returncode == 0
    return table


@pytest.mark.parametrize("name", ["drain-postgres", "latency"])
def test_a_measure_whose_targets_are_all_peers_gives_our_own_figure(name):
    assert re.search(rf"\| {name} \| dagu-py[^|]*\| [0-9]", measured(name))


@pytest.mark.parametrize("name", [name for name in MEASURES if name not in ("drain-postgres", "latency")])
def test_a_measure_is_compared_with_its_target(name):
    table = measured(name)
    assert "| met |" in table or "| **missed** |" in table


def test_a_benchmark_that_is_stopped_leaves_nothing_behind(tmp_path):
    with bench(tmp_path, "--only", "soak", "--soak-minutes", "2") as process:
        wait_for(lambda: list(tmp_path.glob("dagu-bench-*/home/logs/*")))
        process.terminate()
    assert not list(tmp_path.glob("dagu-bench-*"))
    wait_for(lambda: not processes_in(tmp_path))
