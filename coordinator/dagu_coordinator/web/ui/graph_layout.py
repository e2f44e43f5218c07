"""Where each step goes in a drawing of a DAG: columns from left to right, by longest path."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

MAX_STEPS, MAX_PLACES = 150, 2000  # Beyond these a drawing explains nothing.
WIDTH, HEIGHT = 184, 42
_COLUMN, _ROW, _MARGIN = WIDTH + 40, HEIGHT + 14, 4

# A step in its own column, or the lane that keeps its edges clear of the steps in a later one.
_Cell = tuple[str, int]


class Box(NamedTuple):
    name: str
    x: int
    y: int
    width: int = WIDTH
    height: int = HEIGHT


class Drawing(NamedTuple):
    width: int
    height: int
    boxes: list[Box]
    edges: list[str]  # SVG path data.


def lay_out(depends: Mapping[str, Sequence[str]]) -> Drawing | None:
    if not 0 < len(depends) <= MAX_STEPS:
        return None
    ranks: dict[str, int] = {}
    for name in TopologicalSorter(depends).static_order():
        ranks[name] = max((ranks[other] + 1 for other in depends[name]), default=0)
    routes = [
        [*((other, rank) for rank in range(ranks[other], ranks[name])), (name, ranks[name])]
        for name in depends
        for other in depends[name]
    ]
    feeders: dict[_Cell, set[_Cell]] = {(name, ranks[name]): set() for name in depends}
    for before, after in (pair for route in routes for pair in pairwise(route)):
        feeders.setdefault(after, set()).add(before)
    if len(feeders) > MAX_PLACES or len(routes) > MAX_PLACES:
        return None
    corners = _corners(feeders)
    return Drawing(
        width=max(x for x, _ in corners.values()) + WIDTH + _MARGIN,
        height=max(y for _, y in corners.values()) + HEIGHT + _MARGIN,
        boxes=[Box(name, *corners[name, ranks[name]]) for name in depends],
        edges=[_path([corners[place] for place in route]) for route in routes],
    )


def _corners(feeders: Mapping[_Cell, set[_Cell]]) -> dict[_Cell, tuple[int, int]]:
    """Each column is centred, and sorted by the mean height of what leads into it, to limit crossings."""
    columns: dict[int, list[_Cell]] = defaultdict(list)
    for place in feeders:
        columns[place[1]].append(place)
    tallest = max(map(len, columns.values()))
    corners: dict[_Cell, tuple[int, int]] = {}

    def pull(place: _Cell) -> float:
        return sum(corners[feeder][1] for feeder in feeders[place]) / (len(feeders[place]) or 1)

    for rank, column in sorted(columns.items()):
        top = _MARGIN + (tallest - len(column)) * _ROW // 2
        for row, place in enumerate(sorted(column, key=pull)):
            corners[place] = (_MARGIN + rank * _COLUMN, top + row * _ROW)
    return corners


def _path(corners: list[tuple[int, int]]) -> str:
    points = [(x, y + HEIGHT // 2) for x, y in corners]
    path = f"M{points[0][0] + WIDTH} {points[0][1]}"
    for (x, y), (next_x, next_y) in pairwise(points):
        middle = (x + WIDTH + next_x) // 2
        path += f"H{x + WIDTH}C{middle} {y} {middle - 4} {next_y} {next_x - 6} {next_y}H{next_x - 1}"
    return path
