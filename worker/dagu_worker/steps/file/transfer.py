"""Copying, moving and removing. All of it blocks.

What is new takes its name only when it is whole, and what is old goes only after that.
"""

import errno
import os
import stat
from collections import Counter
from contextlib import suppress

from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, open_regular
from dagu_worker.removal import remove_tree
from dagu_worker.steps.file.options import Copy, Move, Placing
from dagu_worker.steps.folders import fail, is_within, walk
from dagu_worker.steps.step_thread import Check
from dagu_worker.steps.user_files import already_exists, blocks_of, draft_name, drafted, new_file, rename


def status_of(path: str, *, follow: bool = False) -> os.stat_result | None:
    """None only if nothing is there. A path that may not be looked at is an error."""
    try:
        return os.stat(path, follow_symlinks=follow)
    except (FileNotFoundError, NotADirectoryError):
        return None


def missing_folders(path: str) -> list[str]:
    """What must be made, from the top down, for `path` to be a folder."""
    missing = []
    while status_of(path) is None:
        missing.append(path)
        path = os.path.dirname(path)
    if not os.path.isdir(path):
        raise StepError(f"{path} is not a folder")
    return missing[::-1]


def prepare_folder(path: str, options: Placing) -> None:
    folder = os.path.dirname(path)
    if missing_folders(folder) and not options.create_dirs:
        raise StepError(f'the folder {folder} does not exist; set "create_dirs" to make it')
    if not options.dry_run:
        os.makedirs(folder, exist_ok=True)


def check_removable(path: str, verb: str) -> None:
    """`./${NAME}` with an empty value must not stand for the whole working directory."""
    if _resolved(path) == "/":
        raise StepError(f"cannot {verb} the root folder")
    if os.path.basename(path) in (".", ".."):
        raise StepError(f'cannot {verb} {path}: name the folder, without "." or ".." at the end')


def remove(path: str, check: Check) -> None:
    """It works through descriptors, so a folder that becomes a link meanwhile leads it nowhere else."""
    if not stat.S_ISDIR(os.lstat(path).st_mode):
        os.unlink(path)
        return
    for parent, folders, files, fd in os.fwalk(path, topdown=False, onerror=fail):
        for name in folders + files:
            check()
            with explained(os.path.join(parent, name), "delete"), suppress(FileNotFoundError):
                is_folder = stat.S_ISDIR(os.lstat(name, dir_fd=fd).st_mode)
                (os.rmdir if is_folder else os.unlink)(name, dir_fd=fd)
    os.rmdir(path)


def copy(source: str, destination: str, options: Copy, check: Check) -> dict[str, int]:
    source = os.path.realpath(source) if options.follow_symlinks else source
    status, exists = _prepare(source, destination, options, "copy")
    copier = _Copier(check, dry_run=options.dry_run)
    if options.dry_run or (exists and stat.S_ISDIR(status.st_mode)):
        copier.merge(source, status, destination)
    else:
        with explained(destination, "write to"), drafted(destination, overwrite=options.overwrite) as draft:
            copier.make(source, status, draft)
    return {"files": copier.totals["files"], "bytes": copier.totals["bytes"]}


def move(source: str, destination: str, options: Move, check: Check) -> dict[str, int]:
    check_removable(source, "move")
    check_removable(destination, "replace")
    status, exists = _prepare(source, destination, options, "move")
    if options.dry_run:
        return {}
    replaces_folder = exists and stat.S_ISDIR(status.st_mode)
    old = draft_name(os.path.dirname(destination))
    with explained(source, "move"):
        try:
            if replaces_folder:
                os.rename(destination, old)
            rename(source, destination, overwrite=options.overwrite)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            _settle(old, destination)
            with drafted(destination, overwrite=options.overwrite) as draft:
                _Copier(check).make(source, status, draft)
                if replaces_folder:
                    os.rename(destination, old)
            remove(source, check)
        finally:
            _settle(old, destination)
    return {}


def _settle(old: str, destination: str) -> None:
    """A folder that was set aside goes if another has taken its place, and otherwise returns."""
    if os.path.lexists(destination):
        remove_tree(old)
    elif os.path.lexists(old):
        os.rename(old, destination)


def _resolved(path: str) -> str:
    """A link at the end is itself what is meant."""
    if not os.path.islink(path):
        return os.path.realpath(path)
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))


def _prepare(source: str, destination: str, options: Move, verb: str) -> tuple[os.stat_result, bool]:
    """The source's status, and whether the destination exists."""
    status, existing = os.lstat(source), status_of(destination)
    here, there = _resolved(source), _resolved(destination)
    if stat.S_ISDIR(status.st_mode) and not options.recursive:
        raise StepError(f'{source} is a folder; set "recursive" to {verb} it')
    if there in (here, os.path.realpath(source)) or (existing and os.path.samestat(status, existing)):
        raise StepError(f"{source} and {destination} are the same")
    if is_within(there, here):
        raise StepError(f"cannot {verb} {source} into itself")
    if existing:
        _check_kinds(status, existing, destination)
        if not options.overwrite:
            raise already_exists(destination)
        if verb == "move" and is_within(here, there):
            raise StepError(f"cannot replace {destination}, which holds {source}")
    prepare_folder(destination, options)
    return status, existing is not None


def _check_kinds(status: os.stat_result, existing: os.stat_result, path: str) -> None:
    if stat.S_ISDIR(status.st_mode):
        if not stat.S_ISDIR(existing.st_mode):
            raise StepError(f"{path} is not a folder, so a folder cannot replace it")
    elif stat.S_ISDIR(existing.st_mode):
        raise StepError(f"{path} is a folder, so a file cannot replace it; give the file's own path")
    elif not stat.S_ISREG(existing.st_mode) and not stat.S_ISLNK(existing.st_mode):
        raise StepError(f"{path} is a device, pipe or socket, which is never replaced")


class _Copier:
    def __init__(self, check: Check, *, dry_run: bool = False) -> None:
        self._check, self._dry_run = check, dry_run
        self.totals = Counter[str]()

    def make(self, source: str, status: os.stat_result, path: str) -> None:
        """Copy to a path where nothing is, and which nobody else sees yet."""
        if not stat.S_ISDIR(status.st_mode):
            self._count(source, status)
            self._leaf(source, status, path)
            return
        os.mkdir(path, 0o700)
        folders = [(path, status)]
        for relative, each in walk(source, self._check, on_error=_unreadable):
            if stat.S_ISDIR(each.st_mode):
                os.mkdir(os.path.join(path, relative), 0o700)
                folders.append((os.path.join(path, relative), each))
            else:
                self.make(os.path.join(source, relative), each, os.path.join(path, relative))
        for folder, each in reversed(folders):  # Last, since one may be read-only.
            _keep_details(folder, each)

    def merge(self, source: str, status: os.stat_result, path: str) -> None:
        """Copy into a folder that may exist, replacing one file at a time."""
        if not stat.S_ISDIR(status.st_mode):
            self._count(source, status)
            if not self._dry_run:
                with explained(path, "write to"), drafted(path, overwrite=True) as draft:
                    self._leaf(source, status, draft)
            return
        for relative, each in walk(source, self._check):
            target = os.path.join(path, relative)
            if existing := status_of(target):
                _check_kinds(each, existing, target)
            if not stat.S_ISDIR(each.st_mode):
                self.merge(os.path.join(source, relative), each, target)
            elif not existing and not self._dry_run:
                os.mkdir(target, each.st_mode & 0o777 | 0o700)

    def _count(self, source: str, status: os.stat_result) -> None:
        if not stat.S_ISREG(status.st_mode) and not stat.S_ISLNK(status.st_mode):
            raise StepError(f"cannot copy {source}: it is a device, pipe or socket")
        self.totals.update(files=1, bytes=status.st_size if stat.S_ISREG(status.st_mode) else 0)

    def _leaf(self, source: str, status: os.stat_result, path: str) -> None:
        if stat.S_ISLNK(status.st_mode):
            os.symlink(os.readlink(source), path)
            return
        with open_regular(source, "read") as file, new_file(path, 0o600) as new:
            new.writelines(blocks_of(file, self._check))
        _keep_details(path, status)


def _unreadable(error: OSError) -> None:
    raise StepError(f"cannot read {error.filename}: {error.strerror}")


def _keep_details(path: str, status: os.stat_result) -> None:
    """The copy belongs to the worker's user, so it must not be set-user-ID."""
    with suppress(PermissionError):  # Some mounts have neither modes nor times to set.
        os.chmod(path, status.st_mode & 0o777)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
