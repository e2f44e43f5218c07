"""The committed project, installed outside the checkout and run by a user who is not root."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from tests.support.waiting import free_port, is_listening, wait_for

ROOT = Path(__file__).parents[2]
NOBODY = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


def python_for_everyone():
    """Root's own interpreter may be somewhere that no other user can read."""
    for python in (os.path.realpath(sys.executable), shutil.which("python3", path=os.defpath)):
        try:
            subprocess.run(
                [python, "-c", "import sys; sys.exit(sys.version_info < (3, 11))"],
                cwd="/",
                check=True,
                **NOBODY,
            )
        except (OSError, TypeError, subprocess.CalledProcessError):
            continue
        return python
    pytest.fail("no Python 3.11 or later that an ordinary user can run")


@pytest.fixture
def scratch():
    with tempfile.TemporaryDirectory(prefix="dagu-install-") as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_a_coordinator_a_worker_and_the_web_ui(source, scratch):
    pip, requirement = [sys.executable, "-m", "pip", "--quiet"], f"git+file://{ROOT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", scratch, requirement], check=True)
        (requirement,) = scratch.glob("*.whl")
    subprocess.run([python_for_everyone(), "-m", "venv", "--without-pip", scratch / "venv"], check=True)
    install = ["--python", scratch / "venv/bin/python", "install", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*pip, *install, requirement], check=True)
    home, dagu, web, grpc = scratch / "home", scratch / "venv/bin/dagu", free_port(), free_port()
    shutil.copytree(ROOT / "examples", scratch / "dags")
    home.mkdir()
    os.chmod(home, 0o777)
    as_user = {"env": {"PATH": os.defpath, "HOME": str(home), "TMPDIR": str(home)}, "cwd": home, **NOBODY}
    serving = [
        f"--dags={scratch}/dags",
        f"--port={web}",
        f"--coordinator.port={grpc}",
        "--default-execution-mode=distributed",
    ]
    working = [f"--worker.coordinators=127.0.0.1:{grpc}", "--worker.id=installed", "--worker.health-port=0"]

    with (
        ExitStack() as stack,
        httpx.Client(base_url=f"http://127.0.0.1:{web}", trust_env=False, timeout=60) as client,
    ):
        for arguments in (["start-all", *serving], ["worker", *working]):
            process = stack.enter_context(subprocess.Popen([dagu, *arguments], **as_user))
            stack.callback(process.terminate)
        wait_for(lambda: is_listening(web))
        run_id = client.post("/api/v1/dags/hourly-etl/enqueue", json={}).json()["dagRunId"]
        subprocess.run(
            [dagu, "logs", "hourly-etl", "--run-id", run_id, "--follow"], check=True, timeout=120, **as_user
        )

        run = client.get(f"/api/v1/dag-runs/hourly-etl/{run_id}").json()["dagRunDetails"]
        assert (run["statusLabel"], run["workerId"]) == ("succeeded", "installed")
        page = client.get("/").text
        assert "hourly-etl" in page
        stylesheet = page.partition('rel="stylesheet" href="')[2].partition('"')[0]
        assert client.get(stylesheet).headers["content-type"].startswith("text/css")
