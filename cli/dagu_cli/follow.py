"""Showing a run as it goes, from the store, so that it looks the same wherever it runs."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence

from dagu_cli import output
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import all_steps, describe_outcome
from dagu_coordinator.operations import history
from dagu_coordinator.operations.history import Details
from dagu_coordinator.operations.reasons import ABOUT_TO_START
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.logs import STREAMS, LogKey, blocks
from dagu_coordinator.store.transaction import Topic

_POLL_SECONDS = 0.1
_LINGER_SECONDS = 2  # A step's last lines can arrive just after its status.


def updates(installation: Installation, first: Details) -> Iterator[Details]:
    """The attempt again and again, until it has ended or is waiting."""
    changed, found, run = threading.Event(), first, first.attempt
    installation.store.listen(Topic.PROGRESS, changed.set)
    yield found
    while not found.attempt.state.at_rest:
        if not changed.wait(_POLL_SECONDS):
            history.repair(installation)
        changed.clear()
        found = history.stored_details(installation, run.dag, run.run_id, run.number)
        yield found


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
        if not step.attempt:
            return False
        if found.attempt.state.at_rest or not State.of(step.state).finished:
            return True
        return time.monotonic() - self._ended.setdefault(step.name, time.monotonic()) < _LINGER_SECONDS


def print_logs(
    installation: Installation, found: Details, step: str, streams: Sequence[str], *, follow: bool
) -> None:
    """One step's bytes exactly, or every step's under headings."""
    tail, heading, at_line_start = LogTail(installation), None, True
    for update in updates(installation, found) if follow else [found]:
        keys = [update.log_key(step, stream) for stream in streams] if step else _keys(tail, update, streams)
        for key in keys:
            for data in tail.new_bytes(key):
                if not step and heading != (key.step, key.stream):
                    heading = (key.step, key.stream)
                    _print_heading(key, at_line_start)
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
                at_line_start = data.endswith(b"\n")


def _keys(tail: LogTail, found: Details, streams: Sequence[str]) -> list[LogKey]:
    """The logs that may have grown, in the order in which their steps started."""
    steps = [step for step in all_steps(found.status) if tail.worth_reading(found, step)]
    steps.sort(key=lambda step: step.started_at)
    return [found.log_key_in(step.attempt, step.name, stream) for step in steps for stream in streams]


def _print_heading(key: LogKey, at_line_start: bool) -> None:
    if not at_line_start:
        print()
    title = output.printable(f"{key.step} (stderr)" if key.stream == "stderr" else key.step)
    print(output.paint(f"==> {title} <==", output.BOLD, sys.stdout), flush=True)


def show_run(installation: Installation, first: Details) -> Details:
    """Pass the steps' output on to the same stream of this process, and tell their progress on stderr."""
    tail, waiting, found = LogTail(installation), "", first
    told: dict[str, int] = {}
    for found in updates(installation, first):
        if found.waiting not in (waiting, "", ABOUT_TO_START) and not found.attempt.state.at_rest:
            waiting = found.waiting
            output.say_marked(State.QUEUED, f"waiting: {waiting}")
        if output.quiet:
            continue
        for warning in found.status.warnings:
            output.warn(warning)
        steps = [step for step in all_steps(found.status) if step.attempt in (0, found.attempt.number)]
        for step in sorted(steps, key=lambda each: each.started_at or each.finished_at):
            if step.started_at and step.name not in told and step.state != pb.SKIPPED:
                told[step.name] = pb.RUNNING
                output.say_marked(State.RUNNING, f"{step.name}: started")
            if tail.worth_reading(found, step):
                _pass_on(tail, found, step)
            if step.state not in (told.get(step.name), pb.NOT_STARTED, pb.RUNNING, pb.QUEUED):
                output.say_marked(State.of(step.state), f"{step.name}: {describe_outcome(step)}")
            if step.state != pb.NOT_STARTED:
                told[step.name] = step.state
    return found


def _pass_on(tail: LogTail, found: Details, step: pb.StepStatus) -> None:
    for stream, target in zip(STREAMS, (sys.stdout, sys.stderr), strict=True):
        data = b"\n"
        for data in tail.new_bytes(found.log_key_in(step.attempt, step.name, stream)):
            target.buffer.write(data)
        mixes_with_progress = target.isatty() or stream == "stderr"
        if mixes_with_progress and State.of(step.state).finished and not data.endswith(b"\n"):
            target.buffer.write(b"\n")
        target.buffer.flush()
