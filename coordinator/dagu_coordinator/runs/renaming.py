"""The half of a rename that is on disk: the folders of its runs, and its file.

The store is changed first, in one transaction that also records the rename. Each step here can be done
again, so whoever finds the record unfinished finishes it. Until the scheduler has scanned the folder after
that, it believes no scan about either name, and fires the DAG from the store as ever.
"""

import os
from contextlib import suppress
from functools import partial

from dagu_common.config import Config
from dagu_common.errors import ConflictError, InvalidError, explain
from dagu_common.file_names import file_name
from dagu_common.text import read_text
from dagu_common.workflow.definition import MAX_FILE_BYTES
from dagu_coordinator.catalog import writing
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.store import lease, renames
from dagu_coordinator.store.renames import Rename
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx


def run_roots(config: Config) -> list[str]:
    """The folders that have one for each DAG, with one for each run in it."""
    return [config.work_dir] if config.store_url else [config.work_dir, config.log_dir]


def finish(config: Config, store: Store) -> list[Rename]:
    """Under the DAG folder's lock. Returns those that were unfinished."""
    unfinished = [each for each in store.read(renames.recorded) if not each.is_on_disk]
    for rename in unfinished:
        try:
            _move_runs(config, store, rename)
            _move_file(rename)
        except (OSError, InvalidError) as error:
            reason = explain(error) if isinstance(error, OSError) else error
            raise ConflictError(
                f"{rename.old_name} is now {rename.new_name} in the store, but its files could not follow: "
                f"{reason}; mend that, and the scheduler or the next rename moves them"
            ) from None
        store.write(partial(renames.mark_on_disk, rename=rename))
    return unfinished


def settle(catalog: Catalog, store: Store, term: int) -> bool:
    """Scan after the renames that are finished, and forget them. Returns whether there were any."""

    def forget(tx: Tx) -> None:
        lease.check(tx, term)
        for rename in done:
            renames.forget(tx, rename)

    if done := [each for each in store.read(renames.recorded) if each.is_on_disk]:
        catalog.scan()
        if not catalog.error:  # Or it still holds what an earlier scan found.
            store.write(forget)
            return True
    return False


def finish_abandoned(config: Config, store: Store) -> None:
    """If the folder is locked, the process that began them is still at work."""
    if not all(each.is_on_disk for each in store.read(renames.recorded)):
        with suppress(writing.FolderBusyError, OSError), writing.locked(config.dags_dir, patience=0):
            finish(config, store)


def _move_runs(config: Config, store: Store, rename: Rename) -> None:
    if rename.old_name == rename.new_name:
        return
    for root in run_roots(config):
        old, new = (os.path.join(root, file_name(name)) for name in (rename.old_name, rename.new_name))
        if not os.path.isdir(old):
            continue
        present = set(os.listdir(old))
        # A run that was asked for as the rename began is made under the old name, and stays there.
        staying = set(map(file_name, store.read(partial(renames.run_ids, dag=rename.old_name))))
        os.makedirs(new, exist_ok=True)
        for name in present - staying:
            _merge(os.path.join(old, name), os.path.join(new, name))
        writing.sync_folder(new)
        with suppress(OSError):
            os.rmdir(old)


def _merge(old: str, new: str) -> None:
    """A retry may have begun the new folder already. Of two files of one name, both stay where they are."""
    with suppress(FileNotFoundError):  # Retention or archiving has just removed it.
        if not os.path.lexists(new):
            os.rename(old, new)
        elif all(os.path.isdir(each) and not os.path.islink(each) for each in (old, new)):
            for name in os.listdir(old):
                _merge(os.path.join(old, name), os.path.join(new, name))
            with suppress(OSError):
                os.rmdir(old)


def _move_file(rename: Rename) -> None:
    old, new = rename.old_path, rename.new_path
    if not os.path.lexists(old) or (old != new and os.path.lexists(new)):
        return
    source = read_text(old, MAX_FILE_BYTES)
    if (renamed := writing.with_name(source, rename.new_name)) != source:
        with writing.draft(old, renamed) as draft:
            os.replace(draft, old)
    os.rename(old, new)
    writing.sync_folder(os.path.dirname(new))
