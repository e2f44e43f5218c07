"""The `file.*` actions. Each does its work in a thread, and prints one JSON object."""

import os
import stat
from collections.abc import Callable
from typing import Any, TypeVar

from dagu_common.clock import rfc3339
from dagu_common.errors import explain
from dagu_common.json_text import to_json
from dagu_common.text import format_size, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, open_regular, refuse_special
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.file import options as keys
from dagu_worker.steps.file import transfer
from dagu_worker.steps.folders import glob_matches, walk
from dagu_worker.steps.step_thread import Check, StepThread, stoppable
from dagu_worker.steps.user_files import BLOCK_BYTES, absolute, already_exists, drafted, new_file, print_long

_MAX_JSON_BYTES = 16 << 20
_MAX_LISTED = 100_000
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
Report = dict[str, Any]
LocatedT = TypeVar("LocatedT", bound=keys.Located)
EndsT = TypeVar("EndsT", bound=keys.Ends)


@action("file.stat")
async def stat_(context: StepContext, options: keys.Stat) -> None:
    """Print the details of a [file](file-actions.md#files), link or folder."""
    await _at_path(context, "stat", _stat, options)


@action("file.read")
async def read(context: StepContext, options: keys.Read) -> None:
    """Print a [file](file-actions.md#files)."""
    if options.format == "json":
        await _at_path(context, "read", _read_whole, options)
        return
    path, size = _path(context, options.path), 0
    with StepThread() as thread, explained(path, "read"):
        file = await thread.call(open_regular, path, "read")
        try:
            _check_size(path, (await thread.call(os.fstat, file.fileno())).st_size, options)
            while block := await thread.call(file.read, BLOCK_BYTES):
                _check_size(path, size := size + len(block), options)  # It may grow meanwhile.
                context.stdout.write(block)
        finally:
            await thread.call(file.close)


@action("file.write")
async def write(context: StepContext, options: keys.Write) -> None:
    """Write text to a [file](file-actions.md#files)."""
    await _at_path(context, "write", _write, options)


@action("file.copy")
async def copy(context: StepContext, options: keys.Copy) -> None:
    """Copy a [file](file-actions.md#files), link or folder."""
    await _between(context, "copy", transfer.copy, options)


@action("file.move")
async def move(context: StepContext, options: keys.Move) -> None:
    """Move a [file](file-actions.md#files), link or folder, also to another file system."""
    await _between(context, "move", transfer.move, options)


@action("file.delete")
async def delete(context: StepContext, options: keys.Delete) -> None:
    """Delete a [file](file-actions.md#files), link or folder."""
    await _at_path(context, "delete", _delete, options)


@action("file.mkdir")
async def mkdir(context: StepContext, options: keys.Mkdir) -> None:
    """Make a [folder](file-actions.md#files), and those above it."""
    await _at_path(context, "mkdir", _mkdir, options)


@action("file.list")
async def list_(context: StepContext, options: keys.List) -> None:
    """Print what a [folder](file-actions.md#files) holds, under `entries`."""
    await _at_path(context, "list", _list, options)


def _path(context: StepContext, written: str, key: str = "path") -> str:
    """With a slash at its end, a link would stand for the folder that it leads to."""
    return absolute(context, written, key).rstrip("/") or "/"


async def _between(
    context: StepContext, operation: str, work: Callable[[str, str, EndsT, Check], Report], options: EndsT
) -> None:
    source = _path(context, options.source, "source")
    destination = _path(context, options.destination, "destination")
    paths = {"source": source, "destination": destination}
    await _report(context, operation, paths, options, lambda check: work(source, destination, options, check))


async def _at_path(
    context: StepContext, operation: str, work: Callable[[str, LocatedT, Check], Report], options: LocatedT
) -> None:
    path = _path(context, options.path)
    await _report(context, operation, {"path": path}, options, lambda check: work(path, options, check))


async def _report(
    context: StepContext, operation: str, paths: Report, options: object, work: Callable[[Check], Report]
) -> None:
    dry_run = {"dryRun": options.dry_run} if isinstance(options, keys.Changing) else {}
    try:
        text = await stoppable(
            lambda check: to_json({"operation": operation, **paths, **work(check), **dry_run})
        )
    except OSError as error:
        raise StepError(f"cannot {operation} {explain(error)}") from None
    await print_long(context, text)


def _details(status: os.stat_result) -> Report:
    kind = _TYPES.get(stat.S_IFMT(status.st_mode), "other")
    return {
        "type": kind,
        "size": 0 if kind == "directory" else status.st_size,
        "mode": f"{stat.S_IMODE(status.st_mode):04o}",
        "modTime": rfc3339(status.st_mtime_ns // 10**6),
    }


def _stat(path: str, options: keys.Stat, _: Check) -> Report:
    status = transfer.status_of(path, follow=options.follow_symlinks)
    if status is None and not options.missing_ok:
        raise StepError(f'{path} does not exist; set "missing_ok" if that is no failure')
    return {"exists": True, **_details(status)} if status else {"exists": False}


def _check_size(path: str, size: int, options: keys.Read) -> None:
    if 0 < options.max_bytes < size:
        raise StepError(f"{path} is larger than max_bytes ({options.max_bytes})")
    if options.format == "json" and size > _MAX_JSON_BYTES:
        raise StepError(
            f'{path} is larger than the limit of {format_size(_MAX_JSON_BYTES)} for "format: json"'
        )


def _read_whole(path: str, options: keys.Read, _: Check) -> Report:
    with open_regular(path, "read") as file, explained(path, "read"):
        status = os.fstat(file.fileno())
        _check_size(path, status.st_size, options)
        data = file.read(_MAX_JSON_BYTES + 1)
    _check_size(path, len(data), options)
    try:
        return {**_details(status), "content": data.decode()}
    except UnicodeDecodeError:
        raise StepError(f'{path} is not UTF-8, so JSON cannot hold it; use "format: raw"') from None


def _write(path: str, options: keys.Write, check: Check) -> Report:
    data, target = to_bytes(options.content), os.path.realpath(path)
    if os.path.lexists(path) and not options.overwrite:
        raise already_exists(path)
    with explained(path, "write to"):
        refuse_special(target)
        existing = transfer.status_of(target)
        transfer.prepare_folder(target, options)
        kept = stat.S_IMODE(existing.st_mode) if existing else 0o600
        mode = int(options.mode, 8) if options.mode else kept
        if existing and not options.atomic and not options.dry_run:
            with open(target, "r+b") as file:
                if mode != kept:
                    os.fchmod(file.fileno(), mode)
                file.write(data)
                file.truncate()
        elif not options.dry_run:
            with drafted(target, overwrite=options.overwrite) as draft, new_file(draft, 0o600) as new:
                new.write(data)
                os.fchmod(new.fileno(), mode)
                check()
    return {"bytes": len(data)}


def _delete(path: str, options: keys.Delete, check: Check) -> Report:
    status = transfer.status_of(path)
    if status is None:
        if not options.missing_ok:
            raise StepError(f'{path} does not exist; set "missing_ok" if that is no failure')
        return {"existed": False}
    transfer.check_removable(path, "delete")
    if stat.S_ISDIR(status.st_mode) and not options.recursive:
        raise StepError(f'{path} is a folder; set "recursive" to delete it')
    if not options.dry_run:
        transfer.remove(path, check)
    return {"existed": True}


def _mkdir(path: str, options: keys.Mkdir, _: Check) -> Report:
    missing, mode = transfer.missing_folders(path), int(options.mode, 8)
    for folder in () if options.dry_run else missing:
        if not os.path.isdir(folder):
            os.makedirs(folder, 0o700, exist_ok=True)  # Another step may be making it too.
            inherited = os.stat(folder).st_mode & stat.S_ISGID
            os.chmod(folder, inherited | (mode if folder == missing[-1] else mode | 0o700))
    return {"created": bool(missing)}


def _list(path: str, options: keys.List, check: Check) -> Report:
    if not stat.S_ISDIR(os.stat(path).st_mode):
        raise StepError(f"{path} is not a folder")
    entries = []
    for relative, status in walk(path, check, recursive=options.recursive):
        is_wanted = options.include_dirs or not stat.S_ISDIR(status.st_mode)
        if is_wanted and glob_matches(relative, options.pattern or "**"):
            entries.append(
                {"path": os.path.join(path, relative), "relativePath": relative, **_details(status)}
            )
        if len(entries) > _MAX_LISTED:
            raise StepError(f'{path} has more than the limit of {_MAX_LISTED:,} entries; narrow "pattern"')
    return {"files": sum(each["type"] == "file" for each in entries), "entries": entries}
