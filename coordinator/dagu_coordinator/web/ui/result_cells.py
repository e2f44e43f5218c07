"""The coloured squares that stand for results. A page has hundreds, too many for a template's macro."""

from collections.abc import Sequence
from functools import lru_cache

from markupsafe import Markup

from dagu_coordinator.store.summaries import Result
from dagu_coordinator.web.ui.urls import Urls
from dagu_coordinator.web.ui.wording import Times, word

STRIP_LENGTH = 12
_CELL = Markup('<a class="cell {0}" href="{1}" data-key="{1}" title="{2}" aria-label="{2}"{3}></a>')
_EMPTY = Markup('<i class="cell"></i>')


@lru_cache(maxsize=4096)
def cell(state: str, url: str, label: str, reachable: bool) -> Markup:
    """Only the cells that are `reachable` are stops of the Tab key."""
    return _CELL.format(state, url, label, "" if reachable else Markup(' tabindex="-1"'))


def strip(urls: Urls, times: Times, dag: str, results: Sequence[Result]) -> Markup:
    cells = [
        cell(
            run.state,
            urls.run(dag, run.run_id),
            f"{word(run.state)}, {times.short(run.created_at)}",
            run is results[-1],
        )
        for run in results
    ]
    return _EMPTY * (STRIP_LENGTH - len(results)) + Markup("".join(cells))
