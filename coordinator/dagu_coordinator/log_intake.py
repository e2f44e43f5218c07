"""Storing the log chunks that workers send. A worker can write only to its own attempts."""

from itertools import groupby

from dagu_common import logfmt
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.logs import STREAMS, LogDiskError, LogKey, Logs
from dagu_coordinator.store import records
from dagu_coordinator.store.driver import marks
from dagu_coordinator.store.store import Store

_STEP_BYTES = 2500  # PostgreSQL cannot index a key much longer.


def store_batch(store: Store, logs: Logs, batch: pb.LogBatch) -> pb.LogAcks:
    ids = list({chunk.attempt_id for chunk in batch.chunks})[:500] or [0]
    found = store.read(lambda tx: records.select(tx, f"a.id IN ({marks(ids)})", *ids))
    owned = {attempt.id: attempt for attempt in found if attempt.instance == batch.instance}
    acks = pb.LogAcks()
    for (attempt_id, step, kind), group in groupby(
        batch.chunks, lambda c: (c.attempt_id, c.step_name, c.stream_type)
    ):
        ack = acks.acks.add(attempt_id=attempt_id, step_name=step, stream_type=kind)
        storable = kind in (pb.STDOUT, pb.STDERR) and "\0" not in step and len(step.encode()) <= _STEP_BYTES
        if attempt_id not in owned or not storable:
            ack.refused = True
            continue
        try:
            ack.stored = _append(logs, LogKey(owned[attempt_id], step, STREAMS[kind]), list(group))
        except LogDiskError as error:
            logfmt.error("Cannot store a log; its worker will send it again", reason=str(error))
            ack.error = str(error)
    return acks


def _append(logs: Logs, key: LogKey, chunks: list[pb.LogChunk]) -> int:
    """Write the chunks that follow on from the first as one piece."""
    pieces, end, final = [], chunks[0].offset, False
    for chunk in chunks:
        if chunk.offset != end:
            break
        pieces.append(chunk.data)
        end, final = end + len(pieces[-1]), chunk.final
    return logs.append(key, chunks[0].offset, b"".join(pieces), final=final)
