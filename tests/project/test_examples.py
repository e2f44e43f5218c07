import re
import shutil
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.support.waiting import is_listening

ROOT = Path(__file__).parents[2]


def test_every_example_runs_as_it_is(site):
    shutil.copytree(ROOT / "examples", site.dags, dirs_exist_ok=True)
    assert site.dagu("validate", site.dags).stderr == ""
    site.coordinator()
    site.worker("--worker.labels=gpu=true")
    started = {path.stem: site.enqueue(path.stem) for path in site.dags.glob("*.yaml")}
    assert len(started) >= 5
    for dag, run_id in started.items():
        run = site.finished(dag, run_id).attempt
        assert (dag, run.state, run.error) == (dag, "succeeded", "")
    assert b"| South | 1,850 |" in site.artifacts("sales-report")["report.md"]


def test_the_demo_shows_a_run_on_a_worker_and_stops_cleanly(site):
    command = [sys.executable, ROOT / "scripts/demo.py"]
    with subprocess.Popen(
        command, env=site.env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as demo:
        try:
            shown = ""
            while "Ctrl-C" not in shown and (line := demo.stdout.readline()):
                shown += line
            assert re.search(r"(?s)Hello, world.*Status: +succeeded.*Worker: +demo-worker", shown), shown
            url, port = re.search(r"Web UI: (http://127.0.0.1:(\d+))", shown).groups()
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
                assert b"hourly-etl" in page.read()
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.stdout.read().endswith("Stopped.\n")
    assert demo.returncode == 0
    assert not is_listening(int(port))
    assert list(site.tmp.iterdir()) == []
