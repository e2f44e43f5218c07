"""The index of runs by their labels."""

from collections.abc import Iterable

from dagu_common.text import shorten
from dagu_coordinator.store.transaction import Tx

_INDEXED_CHARACTERS = 300  # More than a label has, and few enough for a row of PostgreSQL's index.


def add(tx: Tx, runs: Iterable[tuple[int, str, Iterable[str]]]) -> None:
    """Each is a new run's id, its DAG and its labels. `team=data` is filed under `team` too."""
    rows = [
        {"run": run, "label": label, "dag": dag}
        for run, dag, labels in runs
        for label in {indexed(form) for each in labels if each for form in (each, each.partition("=")[0])}
    ]
    tx.insert_all("run_labels", rows)


def indexed(label: str) -> str:
    """Only ASCII is lowered, since that is all that both databases agree on."""
    return shorten(label, 4 * _INDEXED_CHARACTERS).encode().lower().decode()[:_INDEXED_CHARACTERS]
