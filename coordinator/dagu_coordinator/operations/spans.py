"""Where a run's time went: queued, running and waiting, over all its attempts."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

from dagu_common.protocol.states import State
from dagu_coordinator.operations.history import Details
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import statuses
from dagu_coordinator.store.records import Attempt, Cause
from dagu_coordinator.store.transaction import Tx

_MOST_ATTEMPTS = 100


class Span(NamedTuple):
    kind: Literal["queued", "running", "waiting"]
    length: int


def of_run(installation: Installation, found: Details) -> list[Span]:
    """Up to the attempt that was asked for. The time until a person retried a run is none of its own."""
    own = [
        each
        for each in found.attempts
        if each.number <= found.attempt.number and each.cause is not Cause.HANDLERS
    ]

    def read(tx: Tx) -> Iterator[Span]:
        for before, each in list(zip([None, *own], own, strict=False))[-_MOST_ATTEMPTS:]:
            if before and before.finished_at and each.cause is Cause.AUTOMATIC:
                yield Span("waiting", each.queued_at - before.finished_at)
            yield from _of_attempt(tx, each)

    return installation.store.read(lambda tx: [span for span in read(tx) if span.length > 0])


def totals(spans: list[Span]) -> dict[str, int]:
    found = Counter[str]()
    for kind, length in spans:
        found[kind] += length
    return dict(found)


def record_of(spans: list[Span]) -> dict[str, int]:
    """As the CLI and the API give it."""
    spent = totals(spans)
    return {f"{kind}Ms": spent.get(kind, 0) for kind in ("queued", "running", "waiting")}


def _of_attempt(tx: Tx, attempt: Attempt) -> Iterator[Span]:
    end = attempt.finished_at or tx.now
    yield Span("queued", (attempt.started_at or end) - attempt.queued_at)
    if attempt.started_at:
        worked = whole = end - attempt.started_at
        if attempt.state is State.WAITING:  # By its worker's clock, which need not be the store's.
            status = statuses.read(tx, attempt.id)
            worked = min(whole, status.finished_at - status.started_at)
        yield from (Span("running", worked), Span("waiting", whole - worked))
