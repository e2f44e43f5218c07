"""An event as a program is given it, and a message as a person reads it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from dagu_common.clock import rfc3339
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.status import all_steps
from dagu_common.text import shorten
from dagu_coordinator.events.storms import TROUBLES, Message
from dagu_coordinator.store.events import Event

_TAIL_LINES, _TAIL_BYTES = 10, 800
# Services differ in what they take for markup and in how to escape it, so its characters become look-alikes.
_INERT = str.maketrans("*`~[]<>@|\\", "\u2217\u02cb\u223c\uff3b\uff3d\u2039\u203a\uff20\u00a6\uff3c")
_WIDENED = re.compile(r"(?<![^\W_])_|_(?![^\W_])|^ *[#=+-]|&(?=#?\w+;)|:(?=//)|(?<=www)\.", re.MULTILINE)
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Site(NamedTuple):
    store_id: str
    public_url: str

    def id_of(self, event: int) -> str:
        """Unique among installations too, since one receiver may serve several."""
        return f"evt_{self.store_id[:8]}_{event}"

    def url_of(self, event: Event) -> str:
        dag = quote(event.dag, safe="")
        path = f"dag-runs/{dag}/{event.run_id}" if event.attempt else f"dags/{dag}" if dag else "system"
        return self.public_url and f"{self.public_url}/{path}"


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


def failed_step(status: pb.DAGRunStatus) -> pb.StepStatus | None:
    """The one that the run's error names, or else the first."""
    failed = [step for step in all_steps(status) if step.state == pb.FAILED]
    return next((step for step in failed if f'"{step.name}"' in status.error), failed[0] if failed else None)


def note_of(message: Message, events: Sequence[Event], site: Site, step: str = "", log: str = "") -> Note:
    """`events` are those that it lists and that are still kept. `step` and `log` are of the first failure."""
    total = sum(message.counts.values())
    lines = [f"{rfc3339(each.happened_at)} {inert(shorten(each.message, 300))}" for each in events]
    if total == len(events) == 1:
        [event] = events
        title = inert(shorten(event.message.partition(": ")[0], 150))
        lines = [
            inert(shorten(event.message, 600)),
            *([f"Run: {inert(event.run_id)}"] if event.run_id else []),
        ]
    else:
        title = ", ".join(f"{count:,} {kind}" for kind, count in message.counts.items())
        lines += [f"and {total - len(events):,} more"] if total > len(events) else []
    if message.repeats:
        lines.append(f"This has happened {message.repeats:,} more times since it was last told.")
    if tail := "\n".join(log.strip().splitlines()[-_TAIL_LINES:])[-_TAIL_BYTES:]:
        lines += ["", f"The last lines of step {inert(step)}:", inert(tail)]
    link = (
        site.url_of(events[0])
        if total == len(events) == 1
        else site.public_url and f"{site.public_url}/events"
    )
    return Note(
        title, "\n".join([*lines, "", *filter(None, [link]), site.id_of(message.last)]), _tone(message)
    )


def inert(text: str) -> str:
    """Text that no service takes for markup, a link or a mention."""
    plain = _CONTROL.sub("", text).translate(_INERT)
    return _WIDENED.sub(lambda found: found[0][:-1] + chr(ord(found[0][-1]) + 0xFEE0), plain)


def _tone(message: Message) -> str:
    if message.counts.keys() & TROUBLES:
        return "failure"
    return (
        "success" if message.counts.keys() <= {EventType.RUN_RECOVERED, EventType.RUN_SUCCEEDED} else "info"
    )
