"""The calendars in force: the active scheduler's, from the store, or else those configured here."""

import time
from collections.abc import Collection, Iterable
from typing import NamedTuple

from dagu_common import clock
from dagu_common.config import Config
from dagu_common.config.calendars import Source
from dagu_common.workflow.dag import Dag
from dagu_coordinator.catalog.folder import signature_of
from dagu_coordinator.schedule.calendar_sources import work_out
from dagu_coordinator.schedule.calendars import Calendar
from dagu_coordinator.store import calendars, lease
from dagu_coordinator.store.calendars import Stored
from dagu_coordinator.store.transaction import Tx

_RETRY_SECONDS = 300.0  # A fault may have been the machine's and not the file's.


class Loaded(NamedTuple):
    version: object
    at: float
    stored: Stored
    calendar: Calendar


# Each holds the latest under every name.
_loaded: dict[str, Loaded] = {}
_published: dict[str, tuple[str, Calendar]] = {}


def names_in(dags: Iterable[Dag]) -> set[str]:
    entries = (entry for dag in dags if dag.schedule for entry in dag.schedule.start)
    return {name for entry in entries for name in entry.calendars}


def in_force(tx: Tx, config: Config, names: Collection[str]) -> dict[str, Calendar]:
    if not names:
        return {}
    return published(tx, names) if follows_scheduler(tx, config) else configured(config, names)


def follows_scheduler(tx: Tx, config: Config) -> bool:
    """Once it has stopped, calendars that are set here win."""
    return not config.is_set(Config.calendars) or lease.active(tx) is not None


def published(tx: Tx, names: Collection[str]) -> dict[str, Calendar]:
    found = {}
    for name, digest in calendars.digests(tx).items() if names else ():
        if name in names:
            known = _published.get(name)
            if not known or known[0] != digest:
                stored = calendars.load(tx, name)
                known = _published[name] = stored.digest if stored else "", Calendar.of(name, stored)
            found[name] = known[1]
    return found


def configured(config: Config, names: Collection[str]) -> dict[str, Calendar]:
    return {name: load(name, source).calendar for name, source in config.calendars.items() if name in names}


def load(name: str, source: Source) -> Loaded:
    """It is worked out again when its file or the year has changed."""
    year, now = clock.to_datetime(clock.now()).year, time.monotonic()
    version = source, year, "file" in source and signature_of(source["file"])
    known = _loaded.get(name)
    if not known or known.version != version or (known.stored.error and now - known.at > _RETRY_SECONDS):
        stored = work_out(name, source, year)
        known = _loaded[name] = Loaded(version, time.monotonic(), stored, Calendar.of(name, stored))
    return known
