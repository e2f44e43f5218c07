"""Checks of what a process stands on: its settings, store, folders, blobs and clock."""

import os
import shutil
from collections.abc import Iterator

from dagu_common import clock
from dagu_common.clock import MINUTE, SECOND, format_elapsed, rfc3339
from dagu_common.errors import DaguError
from dagu_common.text import format_size
from dagu_coordinator.operations.doctor.findings import Findings, Problem, Subject
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import checkup, opening
from dagu_coordinator.store.blobs import copies
from dagu_coordinator.store.blobs.folder import FolderPlace
from dagu_coordinator.store.blobs.place import Place
from dagu_coordinator.store.catalog_state import Kind
from dagu_coordinator.store.sqlite import network_file_system
from dagu_coordinator.store.store import Store

MIN_FREE_BYTES = 256 << 20
MAX_SKEW = 2 * SECOND
_RESTORE = "stop the services and restore a backup"


def open_untouched(installation: Installation) -> tuple[Store | None, Problem | None]:
    """The store, unless opening it would create or upgrade it, or else what is wrong with it."""
    config = installation.config
    try:
        if not installation.is_store_open:
            stored, known = opening.schema_versions(config) if opening.has_store(config) else (0, 0)
            if not stored:
                return None, None
            if stored < known:
                message = f"the store has schema version {stored}, and this release needs {known}"
                return None, Problem(message, "back it up, and start a service of this release to upgrade it")
        installation.store.read(checkup.latest_instant)
    except DaguError as error:
        remedy = "check store.url and the server" if config.store_url else f"check the file, or {_RESTORE}"
        return None, Problem(str(error), remedy)
    return installation.store, None


def settings(subject: Subject) -> Findings:
    yield from (Problem(each, "correct the setting, or remove it") for each in subject.config.warnings)
    file = subject.config.file
    return file if os.path.exists(file) else "no config.yaml"


def store(subject: Subject) -> Findings:
    config, found = subject.config, subject.store
    if subject.store_problem:
        yield subject.store_problem
    if not config.store_url and (kind := network_file_system(config.data_dir)):
        message = f"the SQLite store is on a network file system ({kind}), where it can be corrupted"
        yield Problem(message, "move paths.data_dir to a local disk, or set store.url")
    if not found:
        return "" if subject.store_problem else "none yet; the first run or service creates it"
    name = found.driver.name
    if config.store_url:
        if found.read(checkup.is_read_only):
            yield Problem(f"{name} cannot be written", "use the primary server, as the store's owner")
        return name
    if not os.access(name, os.W_OK):
        yield Problem(f"{name} cannot be written", "give it to the user who runs dagu")
    if damage := found.read(checkup.damage):
        yield Problem(f"{name} is damaged: {damage}", _RESTORE)
    return name + (", which is too large to verify here" if damage is None else "")


def folders(subject: Subject) -> Findings:
    config = subject.config
    written = {"paths.data_dir": config.data_dir}
    if not config.store_url:
        written["paths.log_dir"] = config.log_dir
        if not config.blobs_url:
            written["paths.artifact_dir"] = config.blob_dir
    disks: dict[int, str] = {}
    for key, path in written.items():
        nearest = _nearest(path)
        if not os.path.isdir(nearest):
            yield Problem(f"{nearest} is not a folder", f"move it away, or change {key}")
        elif not os.access(nearest, os.W_OK | os.X_OK):
            yield Problem(
                f"{nearest} cannot be written", f"give it to the user who runs dagu, or change {key}"
            )
        else:
            disks.setdefault(os.stat(nearest).st_dev, nearest)
    for path in disks.values():
        yield from _lack_of_room(path)
    yield from subject.troubles({Kind.LOGS: "make room for the scheduler's logs, and let it write them"})
    return f"{format_size(min((shutil.disk_usage(each).free for each in disks.values()), default=0))} free"


def blobs(subject: Subject) -> Findings:
    """A stored blob is read, since a bucket may answer for a missing one as for a wrong key."""
    config, url = subject.config, subject.config.blobs_url
    yield from subject.troubles({Kind.BLOBS: "check the scheduler's blobs.* settings, and the place itself"})
    if config.store_url and not url:
        return "in the store"
    stored = subject.store.read(lambda tx: copies.stored_in(tx, url, ""))[:1] if subject.store else []
    name = url or config.blob_dir
    try:
        place = _bucket(subject) if url else FolderPlace(config.blob_dir)
        lost = [each for each in stored if place.read(each.name) is None]
    except DaguError as error:
        yield Problem(str(error), "check the blobs.* settings, and the place itself")
        return name
    for each in lost:
        yield Problem(f"the blob {each.name} is missing from {name}", "restore it, or name the right place")
    return name + ("" if stored else ", where nothing is stored yet")


def clocks(subject: Subject) -> Findings:
    subject.need_store()
    if not subject.store:
        return rfc3339(clock.now())
    before, stored, after = clock.now(), subject.store.read(lambda tx: tx.now), clock.now()
    if (skew := max(before - stored, stored - after)) > MAX_SKEW:
        side = "ahead of" if before > stored else "behind"
        message = f"this machine's clock is {format_elapsed(skew)} {side} the database's"
        yield Problem(message, "keep both on time with NTP")
    if (latest := subject.store.read(checkup.latest_instant)) > stored + MINUTE:
        message = f"the store has a record made at {rfc3339(latest)}, but its clock says {rfc3339(stored)}"
        yield Problem(message, "set the clock, if it is wrong now: slots that were decided do not fire again")
    return rfc3339(stored)


def _bucket(subject: Subject) -> Place:
    from dagu_coordinator.store.blobs.s3 import S3Place

    return S3Place(subject.config.blobs_url, subject.config)


def _nearest(path: str) -> str:
    """Itself, or that in which it would be created."""
    return path if os.path.lexists(path) or path == os.path.dirname(path) else _nearest(os.path.dirname(path))


def _lack_of_room(path: str) -> Iterator[Problem]:
    remedy, status = "make room, as with `dagu cleanup --retention-days N`", os.statvfs(path)
    if (free := status.f_bavail * status.f_frsize) < MIN_FREE_BYTES:
        yield Problem(f"the disk of {path} has only {format_size(free)} free", remedy)
    if status.f_files and status.f_favail < 1000:
        yield Problem(f"the disk of {path} has room for only {status.f_favail} more files", remedy)
