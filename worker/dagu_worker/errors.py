"""How a step says that it failed."""

import signal

from dagu_common.errors import DaguError


class StepError(DaguError):
    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class StartError(StepError):
    """A process could not be started."""


class SkippedError(Exception):
    """The step found that it has nothing to do. It is no failure, so no policy retries it."""


class RejectedError(Exception):
    """A person said no. No policy retries or forgives that."""


class SuspendedError(Exception):
    """The step goes on in a later attempt, since this one has nothing left to do but wait."""


def check_exit(status: int) -> None:
    if status < 0:
        name = signal.Signals(-status).name if -status in list(signal.Signals) else f"signal {-status}"
        raise StepError(f"killed by {name}", 128 - status)
    if status:
        raise StepError(f"exit status {status}", status)
