"""How long a DAG's history is kept, by what its file says now. While that cannot be told, nothing goes."""

import os
import re
import time
from contextlib import suppress

from dagu_common.clock import HOUR, SECOND
from dagu_common.errors import DaguError, UnavailableError, explain
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.folder import file_named
from dagu_coordinator.runs import inputs
from dagu_coordinator.store import definitions, retention, schedules
from dagu_coordinator.store.retention import Keep
from dagu_coordinator.store.search import newest_run
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_SETTLED = HOUR  # A file that has lost its retention key may be half written, and is given this long.


class UnknownRuleError(DaguError):
    """Its message is the reason."""


def rule_now(catalog: Catalog, store: Store, dag: str) -> Keep:
    """The catalog must have been scanned. Only the history of a file that is gone follows the stored rule."""
    stored, paths = store.read(lambda tx: (retention.rule_of(tx, dag), _paths_of(tx, dag)))
    for path in dict.fromkeys(filter(None, (catalog.path_of(dag), *paths))):
        if (file := _load(catalog, path)) and file.name == dag:
            keep = inputs.keep_of(file.dag)
            if (
                keep.falls_back_from(stored)
                and _age(catalog, path) < _SETTLED
                and not file.dag.hist_retention_days
            ):
                raise UnknownRuleError("its files have set no retention for less than an hour")
            return keep
    if catalog.error and any(map(catalog.is_in_folder, paths)):
        raise UnknownRuleError(catalog.error)
    if successor := _possible_successor(catalog, dag, paths):
        raise UnknownRuleError(f"its file may have become {successor}, which is not loaded")
    return stored


def _possible_successor(catalog: Catalog, dag: str, paths: list[str]) -> str | None:
    """A file that was renamed and broken at once, or moved to a subfolder that is not searched."""
    names = {os.path.basename(path) for path in paths if catalog.is_in_folder(path)}
    claims_name = re.compile(rf"""name["']?:\s*["']?{re.escape(dag)}(?![\w.-])""")
    for file in catalog.files:
        source = file.definition.source if file.definition else ""
        if file.error and (os.path.basename(file.path) in names or claims_name.search(source)):
            return file.path
    return next(filter(None, (file_named(names, folder) for folder in catalog.passed_over if names)), None)


def _paths_of(tx: Tx, dag: str) -> list[str]:
    """Where the scheduler last saw its file, and where its newest run came from."""
    row, run = schedules.dag_row(tx, dag), newest_run(tx, dag)
    return [row.path if row else "", definitions.load(tx, run.definition).path if run else ""]


def _load(catalog: Catalog, path: str) -> DagFile | None:
    try:
        os.lstat(path)
        file = catalog.load_at_once(path, wary=True)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise UnknownRuleError(f"cannot read {explain(error)}") from None
    except UnavailableError as error:
        raise UnknownRuleError(str(error)) from None
    if file.error:
        raise UnknownRuleError("its file is invalid: " + file.error.partition("\n")[0])
    return file


def _age(catalog: Catalog, path: str) -> float:
    """Since the file or base.yaml last changed. The folder of a missing base.yaml tells when it went."""
    base = catalog.base.path
    changed = 0.0
    for each in (path, base if os.path.exists(base) else os.path.dirname(base)):
        with suppress(OSError):
            changed = max(changed, os.stat(each).st_mtime)
    return (time.time() - changed) * SECOND
