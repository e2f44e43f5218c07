"""Keep a store as this version writes it: `python -m tests.compatibility.keep_store`, once a release."""

import json
import re
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

from dagu_common import VERSION
from dagu_coordinator.store import schedules
from tests.support.postgres import Postgres
from tests.support.site import Site
from tests.support.waiting import wait_for

STORES = Path(__file__).with_name("stores")
DAGS = {
    "report": """
        hist_retention_days: -1
        params: DAY=monday
        steps:
          - {name: fetch, command: 'echo "rows for $DAY"; echo slow >&2', output: ROWS}
          - {name: split, call: part, parallel: [a, b]}
          - {name: send, command: 'test -n "$DAGU_MENDED" && echo "sent $ROWS"'}
        ---
        name: part
        steps: [{name: work, command: echo part $ITEM}]
        """,
    "flaky": """
        hist_retention_days: -1
        schedule: [{id: often, every: 1s}]
        circuit_breaker: {threshold: 2, reset_after: 30000d}
        steps: [{run: exit 3}]
        """,
    "behind": """
        hist_retention_days: -1
        schedule: [{id: often, every: 1s, catch_up: run_all}]
        overlap_policy: all
        worker_selector: {rare: "true"}
        steps: [{run: echo caught up}]
        """,
}


def views(site):
    """What a user can see of the store."""
    return {
        "history": site.json("history"),
        "status": site.json("status", "report", "--run-id", "kept"),
        "logs": site.dagu("logs", "report", "--run-id", "kept").stdout,
        "slots": {name: site.json("schedule", "show", name)["slots"] for name in ("flaky", "behind")},
        "breaker": json.loads(site.dagu("system", "breaker", "flaky", "--json").stdout),
    }


def make_history(site):
    for name, text in DAGS.items():
        site.write(name, text)
    scheduler = site.scheduler().wait_for_log("breaker_open")
    site.dagu("start", "report", "--run-id", "kept", "DAY=friday", exits=1)
    site.dagu("retry", "report", "--run-id", "kept", exits=1)
    wait_for(lambda: len(site.installation.store.read(lambda tx: schedules.backlog(tx, "behind"))) >= 3)
    site.dagu("suspend", "behind")
    scheduler.stop()


def main():
    target = STORES / VERSION
    target.mkdir(parents=True)
    with (
        tempfile.TemporaryDirectory() as root,
        closing(Site(Path(root))) as site,
        closing(Postgres()) as postgres,
    ):
        make_history(site)
        (target / "views.json").write_text(json.dumps(views(site), indent=1) + "\n")
        with closing(sqlite3.connect(site.home / "data/dagu.db")) as connection:
            connection.execute("VACUUM INTO ?", (str(target / "dagu.db"),))
        shutil.copytree(site.home / "logs", target / "logs")
        site.dagu("store", "copy", url := postgres.new_database())
        command = [postgres.bin / "pg_dump", "--no-owner", "--inserts", url]
        dump = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        (target / "postgres.sql").write_text(re.sub(r"(?m)^(\\.*|--.*)?\n", "", dump))


if __name__ == "__main__":
    main()
