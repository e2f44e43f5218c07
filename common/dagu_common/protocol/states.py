"""The states of runs and steps, and what starts a run. The values are Dagu's labels."""

from enum import StrEnum

UNMET = "precondition not met"  # How the error of a run or a step that one held back begins.
LEFT_TO_RUN = "some steps have not run; retry the whole run to run them"


class State(StrEnum):
    # In the order of the protocol's enum.
    NOT_STARTED = "not_started"
    QUEUED = "queued"
    RUNNING = "running"
    RETRYING = "retrying"
    SUCCEEDED = "succeeded"
    PARTIALLY_SUCCEEDED = "partially_succeeded"
    FAILED = "failed"
    ABORTED = "aborted"
    SKIPPED = "skipped"
    WAITING = "waiting"
    REJECTED = "rejected"

    @staticmethod
    def of(wire: int) -> "State":
        return _BY_NUMBER.get(wire, State.NOT_STARTED)

    @property
    def finished(self) -> bool:
        return self not in (State.NOT_STARTED, State.QUEUED, State.RUNNING, State.RETRYING, State.WAITING)

    @property
    def at_rest(self) -> bool:
        """No worker has anything more to do for the attempt."""
        return self.finished or self is State.WAITING

    @property
    def successful(self) -> bool:
        return self in (State.SUCCEEDED, State.PARTIALLY_SUCCEEDED)


_BY_NUMBER = dict(enumerate(State))


class Trigger(StrEnum):
    MANUAL = "manual"
    SCHEDULER = "scheduler"
    CATCHUP = "catchup"
    SUBDAG = "subdag"
    WEBHOOK = "webhook"
    COMPLETION = "completion"
    FILE = "file"
    RETRY = "retry"  # Only a caller's `--trigger-type` says this.
