"""Searching the logs of many runs, live or archived, in turns that are short enough to stop between."""

import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

from dagu_common.errors import DaguError, UnavailableError
from dagu_common.file_names import file_name
from dagu_common.protocol.status import all_steps
from dagu_coordinator.operations import history
from dagu_coordinator.operations.log_lines import Source
from dagu_coordinator.operations.log_matching import Line, Pattern
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import records, statuses
from dagu_coordinator.store.logs import STREAMS, LogKey
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.search import Filter, select_runs
from dagu_coordinator.store.transaction import OutageError

MAX_SEARCHES = 2  # At once, in one process.
_RUNS_AT_ONCE = 100
_TURN_SECONDS = 0.02
_places = threading.BoundedSemaphore(MAX_SEARCHES)


class Query(NamedTuple):
    pattern: Pattern
    runs: Filter | None  # None if no run can match.
    step: str = ""
    stream: str = ""
    limit: int | None = None  # Of matches.


class Match(NamedTuple):
    log: LogKey
    line: Line


class Unreadable(NamedTuple):
    """Logs that were passed over, since one lost blob should not hide the others' matches."""

    attempt: Attempt
    reason: str

    def __str__(self) -> str:
        run = f"attempt {self.attempt.number} of {self.attempt.dag} {self.attempt.run_id}"
        return f"{run} was not searched in full: {self.reason}"


class Search:
    """The newest run comes first and, within it, the newest attempt.

    A growing log is read to its present end.
    """

    def __init__(self, installation: Installation, query: Query) -> None:
        self.runs = self.matches = 0
        self.is_over = self.is_limited = False
        self._installation, self._query, self._found = (
            installation,
            query,
            self._walk(installation, query.runs),
        )

    def __enter__(self) -> Self:
        if not _places.acquire(blocking=False):
            raise UnavailableError(
                f"{MAX_SEARCHES} searches are under way, which is the limit; try again soon"
            )
        return self

    def __exit__(self, *_: object) -> None:
        _places.release()

    def turn(self) -> list[Match | Unreadable]:
        """What a moment's work finds, which may be nothing."""
        found: list[Match | Unreadable] = []
        deadline = time.monotonic() + _TURN_SECONDS
        for each in self._found:
            if isinstance(each, Match):
                if self.matches == self._query.limit:
                    self.is_limited = True
                    break
                self.matches += 1
            if each is not None:
                found.append(each)
            if time.monotonic() > deadline:
                return found
        self.is_over = True
        return found

    def _walk(self, installation: Installation, wanted: Filter | None) -> Iterator[Match | Unreadable | None]:
        history.repair(installation)
        read = installation.store.read
        while wanted and (page := read(partial(select_runs, wanted=wanted, limit=_RUNS_AT_ONCE))):
            for run in page:
                self.runs += 1
                for attempt in reversed(read(partial(records.of_run, run=run.run))):
                    yield from self._in_attempt(attempt)
                    yield None
            wanted = wanted._replace(before=page[-1].run)

    def _in_attempt(self, attempt: Attempt) -> Iterator[Match | Unreadable | None]:
        logs, charset = self._installation.logs, self._installation.config.log_charset
        try:
            for key, name, size in self._logs_of(attempt):
                blocks = Source(size, partial(logs.read_named, attempt, name)).blocks(0, size)
                yield from (line and Match(key, line) for line in self._query.pattern.lines(blocks, charset))
        except OutageError:
            raise
        except DaguError as error:
            yield Unreadable(attempt, str(error))

    def _logs_of(self, attempt: Attempt) -> Iterator[tuple[LogKey, str, int]]:
        """In the order of its steps. A log may be ahead of the status, and then goes by its stored name."""
        if not (sizes := self._installation.logs.sizes(attempt)):
            return
        status = self._installation.store.read(lambda tx: statuses.read(tx, attempt.id))
        steps = {file_name(step.name): step.name for step in all_steps(status)}
        stored = dict.fromkeys([*steps, *sorted(name.rpartition(".")[0] for name in sizes)])
        for stem in stored:
            step = steps.get(stem, stem)
            if self._query.step in ("", step, step.partition("[")[0]):
                for stream in [self._query.stream] if self._query.stream else STREAMS:
                    if size := sizes.get(name := f"{stem}.{stream}"):
                        yield LogKey(attempt, step, stream), name, size


def record_of(match: Match) -> dict[str, object]:
    """As the CLI and the API give it."""
    (attempt, step, stream), line = match
    run = {"name": attempt.dag, "dagRunId": attempt.run_id, "attempt": attempt.number}
    where = {"step": step, "stream": stream, "line": line.number}
    return {**run, **where, "text": line.text, "start": line.start, "end": line.end}
