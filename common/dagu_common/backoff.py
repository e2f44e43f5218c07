"""The wait before a retry or a repetition."""

from typing import NamedTuple

from dagu_common.clock import LONGEST, SECOND


class Backoff(NamedTuple):
    interval: float  # Seconds, like `cap`.
    factor: float = 1
    cap: float = 0  # 0 is none.

    def delay(self, done: int) -> float:
        """Seconds to wait when `done` waits came before this one."""
        cap = self.cap or LONGEST / SECOND
        try:
            return min(self.interval * self.factor**done, cap)
        except OverflowError:
            return cap if self.interval else 0
