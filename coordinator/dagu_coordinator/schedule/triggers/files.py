"""Watching folders and buckets. A file fires once it has been the same for `stable_for`.

Its stamp is stored with its firing, so no crash or failover fires it again. Listing and comparing are done in
a thread of the watch's own, so that a large or dead folder delays nothing else.
"""

import asyncio
import hashlib
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_common.threads import in_own_thread
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.runs.inputs import new_run_id
from dagu_coordinator.schedule.triggers.listing import Found, lister
from dagu_coordinator.store import firings, lease, triggers
from dagu_coordinator.store.firings import Firing, Refusal
from dagu_coordinator.store.lease import FencedError
from dagu_coordinator.store.records import TRIGGER_FILE
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx, batched
from dagu_coordinator.store.triggers import Watch

_FOLDER_SECONDS, _BUCKET_SECONDS = 1.0, 10.0
_IDLE_RATIO = 10  # Looking takes at most this fraction of the time.
_HUNG_SECONDS = 120
_FORGET_SECONDS = 24 * 3600  # A mount that is gone for a while looks like an empty folder.


class Watcher:
    """One trigger's. `look` blocks."""

    def __init__(
        self, watch: Watch, stable_for: int, list_files: Callable[[], list[Found]], store: Store, term: int
    ) -> None:
        self._watch, self._stable_seconds, self._list = watch, stable_for / SECOND, list_files
        self._store, self._term = store, term
        self._known: dict[str, str] | None = None
        self._settling: dict[str, tuple[str, float]] = {}  # Each one's stamp, and since when it has had it.
        self._missing: dict[str, float] = {}

    def look(self, now: float) -> None:
        if self._known is None:
            self._known = self._store.read(partial(triggers.known_files, watch=self._watch.id))
        present = {_digest(each.path): each for each in self._list()}
        changed = {key: each for key, each in present.items() if self._known.get(key) != each.stamp}
        if not self._watch.has_baseline:
            old = [key for key, each in changed.items() if each.changed_at <= self._watch.first_seen_at]
            self._record([(key, changed.pop(key)) for key in old], fires=False)
        self.save_state("", has_baseline=True)
        before, self._settling = self._settling, {}
        for key, each in changed.items():
            self._settling[key] = (
                before[key] if key in before and before[key][0] == each.stamp else (each.stamp, now)
            )
        stable = [
            each for each in changed.items() if now - self._settling[each[0]][1] >= self._stable_seconds
        ]
        self._record(sorted(stable, key=lambda each: (each[1].changed_at, each[1].path)), fires=True)
        self._missing = {key: self._missing.get(key, now) for key in self._known.keys() - present.keys()}
        for some in batched([key for key, since in self._missing.items() if now - since > _FORGET_SECONDS]):
            self._write(partial(triggers.forget_files, watch=self._watch.id, digests=list(some)))
            for key in some:
                del self._known[key]

    def save_state(self, fault: str, *, has_baseline: bool = False) -> None:
        has_baseline = has_baseline or bool(self._watch.has_baseline)
        if (watch := self._watch._replace(fault=fault, has_baseline=has_baseline)) != self._watch:
            self._write(
                partial(triggers.update_watch, watch=watch.id, has_baseline=has_baseline, fault=fault)
            )
            self._watch = watch
            if fault:
                logfmt.error("A trigger cannot look for files", dag=watch.dag, reason=fault)

    def _record(self, files: Sequence[tuple[str, Found]], *, fires: bool) -> None:
        def record(tx: Tx, some: dict[str, Found]) -> None:
            new = triggers.note_files(tx, self._watch.id, {key: each.stamp for key, each in some.items()})
            dag = triggers.dag_of(tx, self._watch.id)  # It may have been renamed since we began.
            firings.add(tx, [_firing(dag, each.path) for key, each in some.items() if fires and key in new])

        assert self._known is not None
        for some in batched(files):
            self._write(partial(record, some=dict(some)))
            self._known.update((key, each.stamp) for key, each in some)

    def _write(self, operation: Callable[[Tx], None]) -> None:
        def fenced(tx: Tx) -> None:
            lease.check(tx, self._term)
            operation(tx)

        self._store.write(fenced)


class Watchers:
    """Keeps a task for each file trigger of the DAGs that are valid."""

    def __init__(self, store: Store, term: int) -> None:
        self._store, self._term = store, term
        self._tasks: dict[tuple[int, str], asyncio.Task[None]] = {}  # By watch and definition.

    async def follow(self, files: Sequence[DagFile]) -> None:
        by_name = {file.name: file for file in files if not file.error and file.dag.triggers}
        rows = await asyncio.to_thread(self._store.read, triggers.watches) if by_name else []
        keys = {(name, each.key) for name, file in by_name.items() for each in file.dag.triggers}
        wanted = {
            (row.id, by_name[row.dag].valid()[0].hash): row for row in rows if (row.dag, row.name) in keys
        }
        for key in self._tasks.keys() - wanted.keys():
            self._tasks.pop(key).cancel()
        for key in wanted.keys() - self._tasks.keys():
            self._tasks[key] = asyncio.create_task(self._watch(wanted[key], by_name[wanted[key].dag]))

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _watch(self, watch: Watch, file: DagFile) -> None:
        trigger = next(each for each in file.dag.triggers if each.key == watch.name)
        pattern, listers = trigger.file or "", list[Callable[[], list[Found]]]()

        def list_files() -> list[Found]:
            listers[:] = listers or [lister(pattern, file.dag, file.path)]
            return listers[0]()

        watcher = Watcher(watch, trigger.stable_for, list_files, self._store, self._term)
        usual = _BUCKET_SECONDS if pattern.startswith("s3://") else _FOLDER_SECONDS
        pause = min(usual, max(trigger.stable_for / SECOND, usual / 10))
        with suppress(FencedError):
            while True:
                began = time.monotonic()
                await _look(watcher)
                await asyncio.sleep(min(max(pause, (time.monotonic() - began) * _IDLE_RATIO), 60))


async def _look(watcher: Watcher) -> None:
    looking = asyncio.create_task(in_own_thread(partial(watcher.look, time.monotonic())))
    try:
        if not (await asyncio.wait([looking], timeout=_HUNG_SECONDS))[0]:
            await asyncio.to_thread(watcher.save_state, f"it has not answered for {_HUNG_SECONDS}s")
        await looking
    except FencedError:
        raise
    except UnavailableError:  # Other duties report that.
        return
    except Exception as error:  # noqa: BLE001 - the supervision boundary
        if not isinstance(error, DaguError):
            logfmt.bug("A trigger raised an unexpected error; it keeps trying")
        with suppress(UnavailableError):
            await asyncio.to_thread(watcher.save_state, str(error))
    finally:
        looking.cancel()


def _digest(path: str) -> str:
    return hashlib.blake2b(os.fsencode(path), digest_size=12).hexdigest()


def _firing(dag: str, path: str) -> Firing:
    firing = Firing.new(dag, new_run_id(), Trigger.FILE, path, {TRIGGER_FILE: path})
    return (
        firing
        if shorten(path, 1 << 20) == path
        else firing.skipped(Refusal.INVALID_RUN, "its name is not UTF-8")
    )
