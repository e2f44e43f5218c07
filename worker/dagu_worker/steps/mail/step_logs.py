"""The logs of an attempt, as attachments. Their secrets were masked on the way to the spool."""

import asyncio
import os
from collections.abc import Iterable
from contextlib import suppress

from dagu_common.file_names import file_name
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.steps.action import RunContext
from dagu_worker.steps.mail.message import Attachment

_MAX_LOG_BYTES = 512 << 10
_MAX_LOGS = 20


async def attached_logs(run: RunContext, steps: Iterable[pb.StepStatus]) -> list[Attachment]:
    """Failed steps come first, so that the limit does not leave them out."""
    logs = [
        (f"{file_name(step.name)}.{stream}.txt", log)
        for step in sorted(steps, key=lambda step: step.state != pb.FAILED)
        for stream, kind in (("stdout", pb.STDOUT), ("stderr", pb.STDERR))
        if (log := run.logs.get((step.name, kind))) and log.size
    ]
    opened = []
    for name, log in logs[:_MAX_LOGS]:
        with suppress(OSError):
            opened.append((name, os.open(log.path, os.O_RDONLY)))
    return await asyncio.shield(asyncio.to_thread(lambda: [_tail(*each) for each in opened]))


def _tail(name: str, descriptor: int) -> Attachment:
    with open(descriptor, "rb") as file:
        skipped = file.seek(max(0, os.fstat(descriptor).st_size - _MAX_LOG_BYTES))
        note = f"[dagu: the first {skipped} bytes are left out]\n" if skipped else ""
        return Attachment(name, note.encode() + file.read(_MAX_LOG_BYTES))
