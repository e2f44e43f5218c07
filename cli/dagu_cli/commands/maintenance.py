"""The commands that pause everything, and that keep work off a worker."""

import math
import time
from contextlib import suppress
from typing import Annotated

from dagu_cli import output
from dagu_cli.options import argument, command, option, parse_time
from dagu_common import clock
from dagu_common.errors import DaguError, InvalidError
from dagu_coordinator.operations import maintenance
from dagu_coordinator.service.installation import Installation

Reason = Annotated[str, option("--reason", metavar="TEXT", help="It is shown wherever a run waits for this.")]
WorkerId = Annotated[str, argument("WORKER", "Its id, or `local` for the scheduler's own.")]
_POLL_SECONDS = 0.2


@command()
def pause(
    installation: Installation,
    reason: Reason = "",
    until: Annotated[
        str,
        option("--until", metavar="TIME", help="When it ends by itself: a time, or a duration such as 2h."),
    ] = "",
) -> None:
    """Fire no schedule or trigger, and start no queued run. What is running goes on."""
    hold = maintenance.pause(installation, reason, _end(installation, until) if until else None)
    output.say(output.printable(f"Paused {hold}"))


@command()
def unpause(installation: Installation) -> None:
    """End a pause. The slots that passed are treated as after an outage."""
    output.say("Unpaused." if maintenance.unpause(installation) else "It was not paused.")


@command()
def workers_cordon(installation: Installation, worker: WorkerId, reason: Reason = "") -> None:
    """Give a worker no new runs, through its restarts too."""
    output.say(output.printable(f"{worker} is cordoned {maintenance.cordon(installation, worker, reason)}"))


@command()
def workers_uncordon(installation: Installation, worker: WorkerId) -> None:
    """Give a cordoned worker runs again."""
    verdict = "takes runs again" if maintenance.uncordon(installation, worker) else "was not cordoned"
    output.say(output.printable(f"{worker} {verdict}."))


@command()
def workers_drain(
    installation: Installation,
    worker: WorkerId,
    reason: Reason = "",
    timeout: Annotated[
        str, option("--timeout", metavar="DURATION", help="Give up waiting after this. The cordon stays.")
    ] = "",
) -> None:
    """Cordon a worker, and wait until it is idle."""
    try:
        seconds = clock.parse_duration(timeout) / clock.SECOND if timeout else math.inf
    except ValueError as error:
        raise InvalidError(f"--timeout: {error}") from None
    maintenance.cordon(installation, worker, reason)
    told, end = 0, time.monotonic() + seconds
    while count := len(maintenance.running_on(installation, worker)):
        if time.monotonic() >= end:
            raise DaguError(f"{worker} still has {output.counted(count, 'run')}; it stays cordoned")
        if count != told:
            output.say(f"Waiting for {output.counted(told := count, 'run')}")
        time.sleep(_POLL_SECONDS)
    output.say(output.printable(f"{worker} is idle, and stays cordoned until `dagu workers uncordon`."))


def _end(installation: Installation, text: str) -> int:
    with suppress(ValueError):
        return clock.now() + clock.parse_duration(text)
    return parse_time(text, "--until", installation.config.zone)
