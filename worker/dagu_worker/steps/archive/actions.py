"""The `archive.*` actions. Each does its work in a thread, and prints one JSON object."""

import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dagu_common.clock import SECOND, rfc3339
from dagu_common.json_text import to_json
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.archive import creation, extraction, formats
from dagu_worker.steps.archive.options import Create, Extract, List, Shared
from dagu_worker.steps.archive.reading import Entry, Kind, Write, read
from dagu_worker.steps.archive.tally import Tally, check_entries
from dagu_worker.steps.step_thread import Check, stoppable
from dagu_worker.steps.user_files import absolute, print_long


@action("archive.extract")
async def extract(context: StepContext, options: Extract) -> None:
    """Unpack an [archive](file-actions.md#archives) into a folder."""
    started = time.monotonic()
    tally = await stoppable(extraction.extract, *_ends(context, options), options)
    counts = {"filesExtracted": tally.files, "bytesExtracted": tally.bytes}
    await _report(context, "extract", options, started, tally, counts | _summary(options, tally))


@action("archive.create")
async def create(context: StepContext, options: Create) -> None:
    """Make an [archive](file-actions.md#archives) of a file or folder."""
    started = time.monotonic()
    tally = await stoppable(creation.create, *_ends(context, options), options)
    counts = {"filesAdded": tally.files, "bytesArchived": tally.bytes}
    await _report(context, "create", options, started, tally, counts | _summary(options, tally))


@action("archive.list")
async def list_(context: StepContext, options: List) -> None:
    """Print the entries of an [archive](file-actions.md#archives), under `files`."""
    started = time.monotonic()
    tally, files = await stoppable(_list, absolute(context, options.source, "source"), options)
    facts = {"totalFiles": len(files), "totalSize": tally.bytes, "verified": options.verify_integrity}
    await _report(context, "list", options, started, tally, {**facts, "files": files})


def _ends(context: StepContext, options: Shared) -> tuple[str, str]:
    return absolute(context, options.source, "source"), absolute(context, options.destination, "destination")


def _summary(options: Shared, tally: Tally) -> dict[str, Any]:
    return {
        "destination": options.destination,
        "filesSkipped": tally.skipped,
        "verifyPerformed": options.verify_integrity and not (options.dry_run and isinstance(options, Create)),
        "dryRun": options.dry_run,
    }


async def _report(
    context: StepContext, operation: str, options: Shared, started: float, tally: Tally, facts: dict[str, Any]
) -> None:
    for error in tally.errors:
        context.stderr.print(f"Left out: {error}")
    report = {"operation": operation, "source": options.source, **facts}
    report |= {"duration": f"{time.monotonic() - started:.3f}s", "errors": tally.errors}
    await print_long(context, await stoppable(lambda _: to_json(report)))


def _list(source: str, options: List, check: Check) -> tuple[Tally, list[dict[str, Any]]]:
    tally, files, seen = Tally(options.continue_on_error), [], 0

    @contextmanager
    def receive(entry: Entry) -> Iterator[Write | None]:
        nonlocal seen
        check_entries(seen := seen + 1, options.max_entries)
        measured = 0

        def measure(data: bytes) -> None:
            nonlocal measured
            measured += len(data)

        is_read = entry.kind is Kind.FILE and (options.verify_integrity or entry.size is None)
        with tally.forgiving():
            yield measure if is_read else None
            if options.selects(entry.name):
                files.append(_details(entry, measured if is_read else entry.size or 0))
                tally.bytes += files[-1]["size"]

    read(source, formats.named(options.format), options.password, receive, check)
    return tally, files


def _details(entry: Entry, size: int) -> dict[str, Any]:
    modified = rfc3339(0)
    with suppress(OSError, OverflowError, ValueError):  # An archive may give any number as a time.
        modified = rfc3339(int(entry.modified * SECOND))
    return {
        "path": entry.name.rstrip("/") or entry.name,
        "size": size,
        "mode": stat.filemode((entry.kind.value or stat.S_IFREG) | entry.mode & 0o7777),
        "modTime": modified,
        "isDir": entry.kind is Kind.FOLDER,
    }
