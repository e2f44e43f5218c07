"""A DAG's recent durations, as bars."""

from statistics import median_low
from typing import NamedTuple

from dagu_coordinator.store.summaries import Result

RUNS = 100


class Plot(NamedTuple):
    bars: list[tuple[Result, float]]  # Each with its height, as a percentage of the longest.
    median: int
    longest: int
    level: float  # The height of the median.


def plot_of(results: list[Result]) -> Plot | None:
    timed = [
        (each, each.finished_at - each.started_at) for each in results if each.started_at and each.finished_at
    ]
    if len(timed) < 2:
        return None
    median, longest = median_low(took for _, took in timed), max(took for _, took in timed)

    def height(took: int) -> float:
        return round(max(2, 98 * took / max(longest, 1)), 1)

    return Plot([(each, height(took)) for each, took in timed], median, longest, height(median))
