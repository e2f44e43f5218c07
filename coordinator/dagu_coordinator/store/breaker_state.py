"""The circuit breaker: closed, open after too many failures in a row, half-open for one probe."""

from enum import StrEnum
from typing import NamedTuple


class Circuit(StrEnum):
    CLOSED = "closed"
    OPEN = "open"
    HALF_OPEN = "half_open"


class Breaker(NamedTuple):
    threshold: int
    reset_after: int
    state: Circuit = Circuit.CLOSED
    failures: int = 0
    opened_at: int = 0
    probe: str = ""  # The run whose outcome decides a half-open circuit.

    def admit(self, run_id: str, now: int, probing: bool) -> "Breaker | None":
        """The breaker once it has let this run through, or None if it does not."""
        if self.state is Circuit.CLOSED:
            return self
        if probing or (self.state is Circuit.OPEN and now < self.opened_at + self.reset_after):
            return None
        return self._replace(state=Circuit.HALF_OPEN, probe=run_id)

    def after(self, run_id: str, succeeded: bool, now: int) -> "Breaker":
        """The breaker once a scheduled run has its final outcome."""
        if self.state is not Circuit.CLOSED and run_id != self.probe:
            return self  # It started before the circuit opened.
        if succeeded:
            return self.closed()
        if self.state is Circuit.CLOSED and self.failures + 1 < self.threshold:
            return self._replace(failures=self.failures + 1)
        return self._replace(state=Circuit.OPEN, failures=self.failures + 1, opened_at=now, probe="")

    def closed(self) -> "Breaker":
        return Breaker(self.threshold, self.reset_after)
