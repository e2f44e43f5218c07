"""Storing the log chunks that workers send. A worker can write only to its own attempts."""

from itertools import groupby
from operator import attrgetter

from dagu_common import logfmt
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store import records
from dagu_coordinator.store.logs import STREAMS, LogDiskError, LogKey, Logs
from dagu_coordinator.store.store import Store

_STEP_BYTES = 2500  # PostgreSQL cannot index a key much longer.
_STREAM_OF = attrgetter("attempt_id", "step_name", "stream_type")


def store_batch(store: Store, logs: Logs, batch: pb.LogBatch) -> pb.LogAcks:
    ids = list({chunk.attempt_id for chunk in batch.chunks})[:500]
    found = store.read(lambda tx: records.by_ids(tx, ids))
    owned = {attempt.id: attempt for attempt in found.values() if attempt.instance == batch.instance}
    acks = pb.LogAcks()
    for (attempt_id, step, kind), group in groupby(batch.chunks, _STREAM_OF):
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
