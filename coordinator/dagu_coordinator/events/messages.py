"""An event as a program is given it, and a message as a person reads it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from dagu_common.clock import rfc3339
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.events.storms import TROUBLES, Message
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import Attempt

_TAIL_LINES, _TAIL_CHARACTERS = 10, 800
_HANDLER_FAILED = re.compile(r"the \w+ handler failed: (.*)", re.DOTALL)
# Services differ in what they take for markup and in how to escape it, so its characters become look-alikes.
_INERT = str.maketrans("*`~[]<>@|\\", "\u2217\u02cb\u223c\uff3b\uff3d\u2039\u203a\uff20\u00a6\uff3c")
_WIDENED = re.compile(r"(?im)(?<![^\W_])_|_(?![^\W_])|^[ \t]*[#=+-]|&(?=#?\w+;)|:(?=//)|(?<=www)\.")
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Site(NamedTuple):
    store_id: str
    public_url: str

    def id_of(self, event: int) -> str:
        """Unique among installations too, since one receiver may serve several."""
        return f"evt_{self.store_id[:8]}_{event}"

    def url_of(self, event: Event) -> str:
        dag = quote(event.dag, safe="")
        path = f"dag-runs/{dag}/{event.run_id}" if event.has_run else f"dags/{dag}" if dag else "system"
        return self.public_url and f"{self.public_url}/{path}"


class Failure(NamedTuple):
    dag: str
    step: str
    log: str  # Its end, which its worker has masked.


class Note(NamedTuple):
    title: str
    body: str
    tone: str  # failure, success or info


def event_record(event: Event, site: Site) -> dict[str, Any]:
    """A webhook's body, which the CLI and the API give too."""
    always = {"id": site.id_of(event.id), "type": event.type, "time": rfc3339(event.happened_at)}
    where = {
        "dag": event.dag,
        "dagRunId": event.run_id,
        "workerId": event.worker_id,
        "url": site.url_of(event),
    }
    more = {"status": event.status, "actor": event.actor, "origin": event.origin}
    return {
        **always,
        "message": event.message,
        **{key: value for key, value in (where | more).items() if value},
    }


def failed_step(status: pb.DAGRunStatus, run: Attempt) -> pb.StepStatus | None:
    """The one that the run's error blames, or else the first that was cut off, which has that same error.

    So it is never one that `continue_on` forgave.
    """
    failed = [step for step in status.steps if step.state == pb.FAILED]
    blamed = [step for step in failed if run.error.startswith(f'step "{step.name}" failed: ')]
    if found := _HANDLER_FAILED.match(run.error):
        blamed = [each for each in status.handlers if each.state == pb.FAILED and each.error == found[1]]
    cut_off = (step for step in failed if (step.attempt, step.error) == (run.number, run.error))
    return min(blamed or cut_off, key=lambda step: step.finished_at, default=None)


def note_of(message: Message, events: Sequence[Event], site: Site, failure: Failure | None = None) -> Note:
    """`events` are those that it lists and that are still kept. `failure` is the first among them."""
    total = sum(message.counts.values())
    if total == len(events) == 1:
        [event] = events
        title, link = _line(event.message.partition(": ")[0], 150), site.url_of(event)
        lines = [_line(event.message, 600), *([f"Run: {inert(event.run_id)}"] if event.run_id else [])]
    else:
        title = ", ".join(f"{count:,} {kind}" for kind, count in message.counts.items())
        link = site.public_url and f"{site.public_url}/events"
        lines = [f"{rfc3339(each.happened_at)} {_line(each.message, 200)}" for each in events]
        lines += [f"and {total - len(events):,} more"] if total > len(events) else []
    if message.repeats:
        times = f"{message.repeats:,} more time{'s' * (message.repeats > 1)}"
        lines.append(f"It went wrong {times} since you were last told.")
    if failure:
        step = f"step {_line(failure.step, 200)} of {_line(failure.dag, 200)}"
        tail = inert("\n".join(failure.log.strip().splitlines()[-_TAIL_LINES:])[-_TAIL_CHARACTERS:])
        lines += ["", f"The last lines of {step}:", tail] if tail else ["", f"The {step} wrote nothing."]
    body = "\n".join([*lines, "", *filter(None, [link]), site.id_of(message.last)])
    return Note(title, body, _tone(message))


def inert(text: str) -> str:
    """Text that no service takes for markup, a link or a mention."""
    plain = _CONTROL.sub("", text).translate(_INERT)
    return _WIDENED.sub(lambda found: found[0][:-1] + chr(ord(found[0][-1]) + 0xFEE0), plain)


def _line(text: str, limit: int) -> str:
    """On one line, so that it cannot pass for another event."""
    return inert(shorten(" ".join(text.split()), limit))


def _tone(message: Message) -> str:
    if message.counts.keys() & TROUBLES:
        return "failure"
    return (
        "success" if message.counts.keys() <= {EventType.RUN_RECOVERED, EventType.RUN_SUCCEEDED} else "info"
    )
