"""Removing history on request."""

import shutil
from collections.abc import Sequence

from dagu_common.paths import run_directory
from dagu_coordinator.installation import Installation
from dagu_coordinator.store import retention
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.records import Attempt


def count(installation: Installation, dag: str = "", days: int | None = None) -> dict[str, int]:
    """How many runs `remove` would take from each DAG."""

    def read(tx: Tx) -> dict[str, int]:
        names = [dag] if dag else tx.column("SELECT dag FROM retention ORDER BY dag")
        counts = {name: len(retention.expired(tx, name, _keep(tx, name, days), 2**62)) for name in names}
        return {name: number for name, number in counts.items() if number}

    return installation.store.read(read)


def remove(installation: Installation, dag: str, days: int | None = None) -> None:
    """Remove finished runs older than `days`, or else those past the DAG's own retention."""

    def remove_batch(tx: Tx) -> list[Attempt]:
        return retention.remove(tx, retention.expired(tx, dag, _keep(tx, dag, days), retention.BATCH))

    while removed := installation.store.write(remove_batch):
        remove_files(installation, removed)


def remove_files(installation: Installation, removed: Sequence[Attempt]) -> None:
    installation.logs.remove(removed)
    for dag, run_id in {(attempt.dag, attempt.run_id) for attempt in removed}:
        shutil.rmtree(run_directory(installation.config.work_dir, dag, run_id), ignore_errors=True)


def _keep(tx: Tx, dag: str, days: int | None) -> retention.Keep:
    return retention.rule_of(tx, dag) if days is None else retention.Keep(days)
