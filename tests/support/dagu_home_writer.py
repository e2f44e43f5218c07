"""Writes a home as Dagu 2.6 does, with the files and fields that an import reads."""

import base64
import json
import os
from datetime import timedelta, timezone
from itertools import count

from dagu_common.clock import SECOND, to_datetime

RUNNING, FAILED, ABORTED, SUCCEEDED, QUEUED, PARTIAL, WAITING = range(1, 8)
SKIPPED = 5
SCHEDULER, MANUAL, SUBDAG, RETRY, CATCHUP = 1, 2, 4, 5, 6
ONE_STEP = "steps: [{name: work, command: echo again}]\n"
_ZONE = timezone(timedelta(hours=9))


def time_text(at):
    return to_datetime(at, _ZONE).isoformat(timespec="seconds") if at else "0001-01-01T00:00:00Z"


def stamp(at):
    return f"{to_datetime(at):%Y%m%d_%H%M%S}"


class DaguHome:
    def __init__(self, path):
        self.path, self._numbers = path, count(1)
        (path / "data/dag-runs").mkdir(parents=True)

    def folder(self, dag, run_id, at):
        day = f"{to_datetime(at):%Y/%m/%d}"
        return self.path / f"data/dag-runs/{dag}/dag-runs/{day}/dag-run_{stamp(at)}Z_{run_id}"

    def node(self, dag, run_id, at, name="work", status=SUCCEEDED, out=b"", err=b"", **more):
        own = f"run_{stamp(at)}Z_{next(self._numbers):06x}"
        folder = self.path / f"logs/{dag}/dag-run_{stamp(at)}Z_{run_id}/{own}"
        folder.mkdir(parents=True)
        paths = {"stdout": folder / f"{name}.out", "stderr": folder / f"{name}.err"}
        paths["stdout"].write_bytes(out)
        paths["stderr"].write_bytes(err)
        times = {
            "startedAt": time_text(at),
            "finishedAt": "" if status == RUNNING else time_text(at + SECOND),
        }
        logs = {stream: str(path) for stream, path in paths.items()}
        return {"step": {"name": name}, "status": status, **logs, **times, **more}

    def run(self, dag, run_id, at, status=SUCCEEDED, *, into=None, nodes=None, source=ONE_STEP, **more):
        """One attempt, in the run folder `into` if that is given. Returns the run's folder."""
        folder = into or self.folder(dag, run_id, at)
        attempt = folder / f"attempt_{stamp(at)}_{at % SECOND:03}Z_{next(self._numbers):06x}"
        attempt.mkdir(parents=True)
        record = {"name": dag, "dagRunId": run_id, "triggerType": MANUAL, "pendingStepRetries": None, **more}
        lines = [record | {"status": QUEUED, "queuedAt": time_text(at), "nodes": None}]
        if status != QUEUED:
            nodes = nodes or [self.node(dag, run_id, at, status=status, out=f"{run_id}\n".encode())]
            lines = [record | {"status": RUNNING, "workerId": "local", "startedAt": time_text(at)}]
            finished = {} if status == RUNNING else {"finishedAt": time_text(at + SECOND)}
            lines.append(lines[0] | {"status": status, "nodes": nodes, **finished})
        (attempt / "status.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
        snapshot = {"sourceFile": f"{self.path}/dags/{dag}.yaml", "name": dag, "histRetentionDays": 30}
        snapshot["yamlData"] = base64.b64encode(source.encode()).decode()
        (attempt / "dag.json").write_text(json.dumps(snapshot))
        return folder

    def queue_retry(self, folder, count):
        """Dagu does this in the status of the attempt that failed."""
        path = max(folder.glob("attempt_*")) / "status.jsonl"
        record = json.loads(path.read_text().splitlines()[-1])
        record |= {"status": QUEUED, "triggerType": RETRY, "autoRetryCount": count}
        path.write_text(f"{json.dumps(record)}\n")
        self._queue(record["name"], record["dagRunId"], 0)

    def slot(self, dag, at, status=SUCCEEDED, trigger=SCHEDULER):
        run_id = f"slot-{stamp(at)}"
        return self.run(dag, run_id, at, status, triggerType=trigger, scheduleTime=time_text(at))

    def child(self, root, parent, dag, run_id, at, holder="children/child_", **more):
        """`parent` is a DAG and a run id."""
        more |= {"triggerType": SUBDAG, "parent": dict(zip(("name", "id"), parent, strict=True))}
        return self.run(dag, run_id, at, into=root / f"{holder}{run_id}", **more)

    def enqueue(self, dag, run_id, at, **more):
        self._queue(dag, run_id, at)
        return self.run(dag, run_id, at, QUEUED, **more)

    def _queue(self, dag, run_id, at):
        item = {"dagRun": {"name": dag, "id": run_id}, "queuedAt": time_text(at)}
        self.write(f"data/queue/{dag}/item_low_{stamp(at)}_000000000Z_{run_id}.json", json.dumps(item))

    def state(self, last_tick, one_offs=None, **last_scheduled):
        """`one_offs` gives a DAG's time and its status."""
        dags = {dag: {"lastScheduledTime": time_text(at)} for dag, at in last_scheduled.items()}
        for dag, (at, status) in (one_offs or {}).items():
            entry = {f"at:{time_text(at)}": {"scheduledTime": time_text(at), "status": status}}
            dags[dag] = {"lastScheduledTime": time_text(0), "oneOffs": entry}
        record = {"version": 3, "lastTick": time_text(last_tick), "dags": dags}
        self.write("data/scheduler/state.json", json.dumps(record))

    def write(self, name, text=""):
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def contents(self):
        files = (path for path in self.path.rglob("*") if path.is_file())
        return {path: (path.read_bytes(), os.stat(path).st_mtime_ns) for path in files}
