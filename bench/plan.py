"""What one run of the benchmarks was asked to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

K = TypeVar("K")
T = TypeVar("T")


@dataclass(frozen=True)
class Plan:
    quick: bool
    repeats: int
    soak_minutes: float
    dagu_binary: str | None
    peers: bool

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def interleave(self, samplers: Mapping[K, Callable[[], T]]) -> dict[K, list[T]]:
        """Sample each in turn, in alternating order, so that a change in the machine's load falls on all."""
        samples: dict[K, list[T]] = {key: [] for key in samplers}
        for repeat in range(self.repeats):
            for key in list(samplers)[:: -1 if repeat % 2 else 1]:
                samples[key].append(samplers[key]())
        return samples
