"""`artifact.*`: writing, reading and listing the run's artifacts."""

import os
import re
import stat
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from dagu_common.clock import rfc3339
from dagu_common.files.paths import path_matches
from dagu_common.json_text import to_json
from dagu_common.text import from_bytes, to_bytes
from dagu_common.workflow.fields import Count, Node, RelativePath, matching
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, open_regular, refuse_special
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import Draft

_BLOCK_BYTES = 1 << 20
_JSON_BYTES = 16 << 20


class WriteOptions(Node):
    path: RelativePath
    """Within the run's artifacts. Folders are made as needed."""
    content: str
    """The text."""
    overwrite: bool = False
    """Replace a file that this attempt has already written."""
    atomic: bool = True
    """Replace it all at once. With false it is rewritten in place."""
    mode: Annotated[str, matching(re.compile("(0o?)?[0-7]{3}"), "be an octal mode such as 0644")] = "0600"
    """The file's permissions."""


class ReadOptions(Node):
    path: RelativePath
    """Within the run's artifacts."""
    format: Literal["raw", "json"] = "raw"
    """With `json`, an object that has the file's details and its `content`, of 16 MiB at most."""
    max_bytes: Count = 0
    """Fail if the file is larger. 0 is no limit."""


class ListOptions(Node):
    path: RelativePath = "."
    """A folder within the run's artifacts."""
    recursive: bool = False
    """Look in its subfolders too."""
    include_dirs: bool = False
    """List folders as well as files."""
    pattern: str = ""
    """A glob that each path, from the top of the artifacts, must match."""


@action("artifact.write")
async def write(context: StepContext, options: WriteOptions) -> None:
    """Write text to an artifact."""
    artifacts, data = context.run.artifacts, to_bytes(options.content)
    path = artifacts.path_of(options.path)
    if os.path.lexists(path) and not options.overwrite and path not in artifacts.inherited:
        raise StepError(f'the artifact "{options.path}" already exists; set "overwrite" to replace it')
    artifacts.inherited.discard(path)
    with StepThread() as thread, explained(options.path, "write the artifact"):
        if options.atomic:
            async with Draft(path, thread).writing() as draft:
                await draft.write(data)
                await draft.sync()
        else:
            await thread.call(_write_in_place, path, data)
        os.chmod(path, int(options.mode, 8))
    context.stdout.print(to_json({"operation": "write", "path": options.path, "bytes": len(data)}))


@action("artifact.read")
async def read(context: StepContext, options: ReadOptions) -> None:
    """Print an artifact."""
    path = context.run.artifacts.path_of(options.path)
    if not os.path.exists(path):
        raise StepError(f'there is no artifact "{options.path}"')
    with StepThread() as thread, open_regular(path, "read") as file, explained(options.path, "read"):
        status = os.fstat(file.fileno())
        if 0 < options.max_bytes < status.st_size:
            raise StepError(f'the artifact "{options.path}" exceeds max_bytes ({options.max_bytes})')
        if options.format == "raw":
            while block := await thread.call(file.read, _BLOCK_BYTES):
                context.stdout.write(block)
        elif status.st_size > _JSON_BYTES:
            raise StepError(f'the artifact "{options.path}" is larger than the limit of 16 MiB for JSON')
        else:
            content = from_bytes(await thread.call(file.read, _JSON_BYTES))
            details = _details(options.path, status)
            context.stdout.print(to_json({"operation": "read", **details, "content": content}))


@action("artifact.list")
async def list_(context: StepContext, options: ListOptions) -> None:
    """Print the artifacts in a folder as JSON, under `entries`."""
    top, folder = map(context.run.artifacts.path_of, (".", options.path))

    def entries() -> list[dict[str, Any]]:
        found = ((os.path.relpath(each.path, top), each) for each in _walk(folder, options.recursive))
        return [
            _details(path, entry.stat())
            for path, entry in found
            if (options.include_dirs or entry.is_file()) and path_matches(path, options.pattern or "**")
        ]

    with StepThread() as thread, explained(options.path, "list the artifacts in"):
        listed = await thread.call(entries)
    files = sum(each["type"] == "file" for each in listed)
    context.stdout.print(
        to_json({"operation": "list", "path": options.path, "files": files, "entries": listed})
    )


def _write_in_place(path: str, data: bytes) -> None:
    refuse_special(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "wb") as file:
        file.write(data)


def _walk(folder: str, recursive: bool) -> Iterator[os.DirEntry[str]]:
    for entry in sorted(os.scandir(folder), key=lambda each: each.name):
        if entry.is_file(follow_symlinks=False) or entry.is_dir(follow_symlinks=False):
            yield entry
            if recursive and entry.is_dir():
                yield from _walk(entry.path, recursive)


def _details(path: str, status: os.stat_result) -> dict[str, Any]:
    is_directory = stat.S_ISDIR(status.st_mode)
    return {
        "path": path,
        "type": "directory" if is_directory else "file",
        "size": 0 if is_directory else status.st_size,
        "mode": f"{status.st_mode & 0o777:04o}",
        "modTime": rfc3339(status.st_mtime_ns // 10**6),
    }
