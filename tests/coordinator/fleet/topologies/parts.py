"""Runs that move a lot of data, and what else the tests of topologies share."""

import os
import re
from pathlib import Path

from dagu_common import clock
from tests.support.pgbouncer import by_way_of
from tests.support.waiting import free_port, wait_for

ROOT = Path(__file__).parents[4]
STALE = 10
SHORT = f"--coordinator.stale-threshold={STALE}s"
RETRY = "retry_policy: {limit: 1, interval_sec: 1}"
CONNECTED = "Connected to coordinator"


def documented(heading):
    """The first block of settings under a heading of the page on deployment."""
    section = (ROOT / "docs/deployment.md").read_text().split(f"## {heading}\n")[1]
    return re.search(r"(?s)```\w+\n(.*?)```", section)[1]


def start_coordinator(site, *arguments, database_through=None, port=None, env=None):
    """One of several, which has `.port` and `.health_port`."""
    port, health_port, env = port or free_port(), free_port(), dict(env or {})
    if database_through:
        env["DAGU_STORE_URL"] = by_way_of(database_through, site.env["DAGU_STORE_URL"])
    service = site.coordinator(f"--coordinator.health-port={health_port}", *arguments, env=env, port=port)
    service.port, service.health_port = port, health_port
    return service


def outlive_the_threshold(site, worker_id):
    """Wait until the store has heard the worker later than a silence from now on would have ended it."""
    moment = clock.now() + (STALE + 2) * 1000

    def heard():
        worker = site.workers().get(worker_id)
        assert worker, "it was given up"
        return worker.seen_at > moment

    wait_for(heard, what="a later heartbeat")


def assert_a_large_log_arrives(site, megabytes=4):
    copy = site.root / "printed"
    script = f"head -c {megabytes * 750_000} /dev/urandom | base64 | tee {copy}"
    site.write("loud", f"steps: [{{id: print, run: '{script}'}}]")

    found = site.finished("loud", site.enqueue("loud"))

    assert [(each.state, each.error) for each in found.attempts] == [("succeeded", "")]
    assert site.log("loud", "print") == copy.read_bytes()


def assert_large_outputs_cross_both_ways(site, megabytes=3):
    """They go up in the status of a first attempt, down in the task of its retry, and up again."""
    names, steps, after = [f"make{number}" for number in range(megabytes)], "", ""
    for name in names:
        steps += f"""
          - id: {name}
            depends: [{after}]
            outputs: [{{name: data}}]
            run: |
              head -c 750000 /dev/urandom | base64 -w 0 >> {site.root}/{name}
              (printf data=; cat {site.root}/{name}; echo) >> "$DAGU_OUTPUT_FILE\""""
        after = name
    site.write(
        "heavy",
        f"""
        {RETRY}
        steps:{steps}
          - id: last
            depends: [{after}]
            run: test "${{context.attempt.id}}" = 2
        """,
    )

    found = site.finished("heavy", site.enqueue("heavy"), timeout=120)

    assert [each.state for each in found.attempts] == ["failed", "succeeded"], found.attempts
    assert "unresponsive" not in found.attempts[0].error
    outputs = {step.name: value.data for step in found.status.steps for value in step.outputs}
    assert {name: len(data) for name, data in outputs.items()} == dict.fromkeys(names, 1_000_000)
    assert [name for name in names if outputs[name] != (site.root / name).read_bytes()] == []


def assert_files_cross_both_ways(site, megabytes=3):
    """Dependencies go down, and come back as artifacts."""
    data = os.urandom(megabytes << 20)
    site.put("cargo/large", data)
    for number in range(100):
        site.put(f"cargo/small{number}", str(number))
    site.write("ferry", "dependencies: cargo\nsteps: [{run: 'cp cargo/* $DAG_RUN_ARTIFACTS_DIR'}]")
    found = site.finished("ferry", site.enqueue("ferry"), timeout=120)
    assert [(each.state, each.error) for each in found.attempts] == [("succeeded", "")]
    assert site.artifacts("ferry") == {"large": data, **{f"small{n}": b"%d" % n for n in range(100)}}
