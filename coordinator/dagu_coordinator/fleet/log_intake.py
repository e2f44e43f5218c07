"""Storing the log chunks that workers send. A worker can write only to its own attempts."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter

from dagu_common import logfmt
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store import records
from dagu_coordinator.store.logs import STREAMS, LiveLogs, LogDiskError, LogKey, Piece
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import UnstorableError

_STEP_BYTES = 2500  # PostgreSQL cannot index a key much longer.
_STREAM_OF = attrgetter("attempt_id", "step_name", "stream_type")


def store_batch(store: Store, logs: LiveLogs, batch: pb.LogBatch) -> pb.LogAcks:
    ids = list({chunk.attempt_id for chunk in batch.chunks})
    found = store.read(lambda tx: records.by_ids(tx, ids))
    owned = {attempt.id: attempt for attempt in found.values() if attempt.instance == batch.instance}
    acks, pieces, answers = pb.LogAcks(), [], []
    for (attempt_id, step, kind), group in groupby(batch.chunks, _STREAM_OF):
        ack = acks.acks.add(attempt_id=attempt_id, step_name=step, stream_type=kind)
        storable = kind in (pb.STDOUT, pb.STDERR) and "\0" not in step and len(step.encode()) <= _STEP_BYTES
        if attempt_id not in owned or not storable:
            ack.refused = True
            continue
        pieces.append(_joined(LogKey(owned[attempt_id], step, STREAMS[kind]), list(group)))
        answers.append(ack)
    for ack, stored in zip(answers, _append(logs, batch.instance, pieces), strict=True):
        if stored is None:
            ack.refused = True
        elif isinstance(stored, LogDiskError):
            logfmt.error("Cannot store a log; its worker will send it again", reason=str(stored))
            ack.error = str(stored)
        else:
            ack.stored = stored
    return acks


def _append(logs: LiveLogs, instance: str, pieces: list[Piece]) -> Sequence[int | LogDiskError | None]:
    """None for a log that the store will never take."""
    try:
        return logs.append(instance, pieces) if pieces else []
    except UnstorableError as error:
        if len(pieces) > 1:
            return [stored for piece in pieces for stored in _append(logs, instance, [piece])]
        logfmt.error("A log is lost", run_id=pieces[0].key.attempt.run_id, reason=str(error))
        return [None]


def _joined(key: LogKey, chunks: list[pb.LogChunk]) -> Piece:
    """The chunks that follow on from the first."""
    pieces, end, final = [], chunks[0].offset, False
    for chunk in chunks:
        if chunk.offset != end:
            break
        pieces.append(chunk.data)
        end, final = end + len(pieces[-1]), chunk.final
    return Piece(key, chunks[0].offset, b"".join(pieces), final)
