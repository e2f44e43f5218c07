"""Where each entry may go in the destination. It looks at the disk and changes nothing.

What always holds: above every planned path are only real folders, which exist or are planned, and a
folder is never replaced. So no write passes through a link, whichever order the entries come in.
"""

import os
import stat
from dataclasses import dataclass

from dagu_common.files.paths import checked_path, parts_of
from dagu_common.text import shorten, to_bytes
from dagu_worker.steps.archive.reading import Entry, EntryError, Kind
from dagu_worker.steps.folders import is_within

_MAX_HOPS = 40  # As Linux has it.
_MAX_NAME_BYTES = 255


@dataclass(frozen=True, slots=True)
class Planned:
    entry: Entry
    draft: str = ""  # Where a file's bytes are meanwhile.


def refused(entry: Entry, reason: str) -> EntryError:
    return EntryError(f'cannot extract "{shorten(entry.name, 200)}": {reason}')


def check_entry(entry: Entry) -> None:
    try:
        checked_path(entry.name)
    except ValueError as error:
        raise EntryError(f"the archive has an unsafe path: {error}") from None
    if any(len(to_bytes(part)) > _MAX_NAME_BYTES for part in parts_of(entry.name)):
        raise refused(entry, f"a name is longer than {_MAX_NAME_BYTES} bytes")
    if entry.kind is Kind.SPECIAL:
        raise refused(entry, "it is a device, pipe or socket")
    if entry.kind is Kind.SYMLINK and ("\0" in entry.target or not 0 < len(to_bytes(entry.target)) < 4096):
        raise refused(entry, "the link's target is not a path")


class Layout:
    def __init__(self, root: str, overwrite: bool) -> None:
        self.root, self._overwrite = os.path.realpath(root), overwrite
        self.folders: dict[str, int] = {}  # Those to make, each after its parent, with their modes.
        self.leaves: dict[str, Planned] = {}
        self._real = {"": self.root}  # Where each folder of the archive is, with links resolved.

    def add_folder(self, path: str, entry: Entry) -> None:
        if (real := self._folder(parts_of(path), entry)) in self.folders:
            self.folders[real] = entry.mode & 0o777 | 0o700

    def place(self, path: str, entry: Entry) -> str:
        """The real path for a file or link, which the caller then enters in `leaves`."""
        *above, name = parts_of(path)
        real = os.path.join(self._folder(above, entry), name)
        existing = _kind_at(real, entry)
        if real in self.folders or existing not in (None, stat.S_IFREG, stat.S_IFLNK):
            raise refused(entry, f"{real} is a folder or a special file")
        if (existing or real in self.leaves) and not self._overwrite:
            fault = "already exists" if existing else "comes twice"
            raise refused(entry, f'{real} {fault}; set "overwrite" to replace it')
        return real

    def _folder(self, parts: list[str], entry: Entry) -> str:
        if known := self._real.get("/".join(parts)):
            return known
        real = os.path.join(self._folder(parts[:-1], entry), parts[-1])
        if real in self.leaves:
            raise refused(entry, f"{real} is a file or link of the archive, not a folder")
        existing = _kind_at(real, entry)
        if existing is None:
            self.folders.setdefault(real, 0o777)
        elif not os.path.isdir(real):
            raise refused(entry, f"{real} is not a folder")
        elif not is_within(os.path.realpath(real), self.root):
            raise refused(entry, f"{real} is a link that leads out of the destination")
        self._real["/".join(parts)] = real = os.path.realpath(real) if existing else real
        return real

    def stays_inside(self, link: str) -> bool:
        """Follow a planned link as the system will: `a/..` is not `.` when `a` is itself a link."""
        at, pending, hops = os.path.dirname(link), [os.path.basename(link)], 0
        while pending:
            part = pending.pop()
            if part == ".." and at == self.root:
                return False
            path = os.path.normpath(os.path.join(at, part))
            if not (target := self._target_of(path)):
                at = path
            elif target.startswith("/") or (hops := hops + 1) > _MAX_HOPS:
                return False
            else:
                pending += reversed(parts_of(target))
        return True

    def _target_of(self, path: str) -> str:
        if planned := self.leaves.get(path):
            return planned.entry.target if planned.entry.kind is Kind.SYMLINK else ""
        return os.readlink(path) if os.path.islink(path) else ""


def _kind_at(path: str, entry: Entry) -> int | None:
    try:
        return stat.S_IFMT(os.lstat(path).st_mode)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise refused(entry, str(error.strerror)) from None
