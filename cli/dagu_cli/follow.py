"""Showing a run as it goes, from the store, so that it looks the same wherever it runs."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from functools import partial

from dagu_cli import output
from dagu_common.proto import worker_pb2 as pb
from dagu_common.states import State
from dagu_common.status import all_steps, describe_outcome
from dagu_coordinator.installation import Installation
from dagu_coordinator.logs import STREAMS, LogKey, blocks
from dagu_coordinator.operations import history
from dagu_coordinator.operations.history import Details
from dagu_coordinator.store.driver import Topic

_POLL_SECONDS = 0.1
_LINGER_SECONDS = 2  # A step's last lines can arrive just after its status.


def updates(installation: Installation, first: Details) -> Iterator[Details]:
    """The attempt again and again, ending with its final state."""
    changed, found, run = threading.Event(), first, first.attempt
    installation.store.listen(Topic.PROGRESS, changed.set)
    read = partial(history.read_details, dag=run.dag, run_id=run.run_id, number=run.number)
    yield found
    while not found.attempt.state.finished:
        if not changed.wait(_POLL_SECONDS):
            history.repair(installation)
        changed.clear()
        yield (found := installation.store.read(read))


class LogTail:
    """The bytes of a run's logs that have not been seen yet."""

    def __init__(self, installation: Installation) -> None:
        self._logs = installation.logs
        self._offsets: dict[tuple[int, str, str], int] = {}
        self._ended: dict[str, float] = {}

    def new_bytes(self, key: LogKey) -> Iterator[bytes]:
        name = (key.attempt.id, key.step, key.stream)
        for data in blocks(self._logs, key, self._offsets.get(name, 0)):
            self._offsets[name] = self._offsets.get(name, 0) + len(data)
            yield data

    def worth_reading(self, found: Details, step: pb.StepStatus) -> bool:
        if not step.attempt or found.attempt.state.finished or not State.of(step.state).finished:
            return bool(step.attempt)
        return time.monotonic() - self._ended.setdefault(step.name, time.monotonic()) < _LINGER_SECONDS


def print_logs(
    installation: Installation, found: Details, step: str, streams: Sequence[str], *, follow: bool
) -> None:
    """One step's bytes exactly, or every step's under headings."""
    tail, heading, at_line_start = LogTail(installation), None, True
    for update in updates(installation, found) if follow else [found]:
        if step:
            keys = [update.log_key(step, stream) for stream in streams]
        else:
            steps = sorted(
                (each for each in all_steps(update.status) if tail.worth_reading(update, each)),
                key=lambda each: each.started_at,
            )
            keys = [
                update.log_key_in(each.attempt, each.name, stream) for each in steps for stream in streams
            ]
        for key in keys:
            for data in tail.new_bytes(key):
                if not step and heading != (heading := key[1:]):
                    title = output.printable(key.step + (" (stderr)" if key.stream == "stderr" else ""))
                    print(
                        "" if at_line_start else "\n",
                        output.paint(f"==> {title} <==", "1", sys.stdout),
                        sep="",
                        flush=True,
                    )
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
                at_line_start = data.endswith(b"\n")


def show_run(installation: Installation, first: Details) -> Details:
    """Pass the steps' output on to the same stream of this process, and tell their progress on stderr."""
    tail, told, waiting, found = LogTail(installation), dict[str, int](), "", first
    for found in updates(installation, first):
        if found.waiting not in (waiting, "", "about to start"):
            output.say(output.marked(State.QUEUED, f"waiting: {(waiting := found.waiting)}", sys.stderr))
        steps = (
            []
            if output.quiet
            else [each for each in all_steps(found.status) if each.attempt in (0, found.attempt.number)]
        )
        for step in sorted(steps, key=lambda each: each.started_at or each.finished_at):
            if step.started_at and step.name not in told and step.state != pb.SKIPPED:
                told[step.name] = pb.RUNNING
                output.say(output.marked(State.RUNNING, f"{step.name}: started", sys.stderr))
            if tail.worth_reading(found, step):
                _pass_on(tail, found, step)
            if step.state not in (told.get(step.name), pb.NOT_STARTED, pb.RUNNING):
                output.say(
                    output.marked(State.of(step.state), f"{step.name}: {describe_outcome(step)}", sys.stderr)
                )
            if step.state != pb.NOT_STARTED:
                told[step.name] = step.state
    return found


def _pass_on(tail: LogTail, found: Details, step: pb.StepStatus) -> None:
    for stream, target in zip(STREAMS, (sys.stdout, sys.stderr), strict=True):
        data = b"\n"
        for data in tail.new_bytes(found.log_key_in(step.attempt, step.name, stream)):
            target.buffer.write(data)
        if (
            not data.endswith(b"\n")
            and State.of(step.state).finished
            and (target.isatty() or stream == "stderr")
        ):
            target.buffer.write(b"\n")
        target.buffer.flush()
