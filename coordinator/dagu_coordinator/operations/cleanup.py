"""Removing history on request."""

import shutil
from functools import partial

from dagu_common.paths import run_directory
from dagu_coordinator.installation import Installation
from dagu_coordinator.store import retention
from dagu_coordinator.store.driver import Tx


def count(installation: Installation, dag: str = "", days: int | None = None) -> dict[str, int]:
    """How many runs `remove` would take from each DAG."""

    def read(tx: Tx) -> dict[str, int]:
        names = [dag] if dag else tx.column("SELECT dag FROM retention ORDER BY dag")
        counts = {name: len(retention.expired(tx, name, _keep(tx, name, days), 2**62)) for name in names}
        return {name: number for name, number in counts.items() if number}

    return installation.store.read(read)


def remove(installation: Installation, dag: str, days: int | None = None) -> None:
    """Remove finished runs older than `days`, or else those past the DAG's own retention."""

    def remove_batch(tx: Tx) -> int:
        return retention.remove(tx, retention.expired(tx, dag, _keep(tx, dag, days), retention.BATCH))

    while installation.store.write(remove_batch):
        remove_leftovers(installation)


def remove_leftovers(installation: Installation) -> None:
    """The logs and directories of removed runs, those that a crash left behind included."""
    while found := installation.store.read(retention.leftovers):
        installation.logs.remove(found)
        for dag, run_id in {(each.dag, each.run_id) for each in found if not each.reused}:
            shutil.rmtree(run_directory(installation.config.work_dir, dag, run_id), ignore_errors=True)
        installation.store.write(partial(retention.forget, gone=found))


def _keep(tx: Tx, dag: str, days: int | None) -> retention.Keep:
    return retention.rule_of(tx, dag) if days is None else retention.Keep(days)
