"""An attempt's status: stored whole at its first report and its last, and in between only as it changes."""

from collections.abc import Sequence

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol import status_parts
from dagu_common.protocol.states import State
from dagu_coordinator.store import records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx

MAX_SEQUENCE = 2**62
# One statement, so that the end of the attempt cannot come between the two.
_READ = """SELECT -1, 0, status FROM attempts WHERE id = ? UNION ALL
           SELECT field, position, data FROM attempts a CROSS JOIN progress p
           WHERE a.id = ? AND p.attempt = a.id AND p.sequence > a.sequence AND a.finished_at + 0 IS NULL
           ORDER BY 1, 2"""
_NEWER = """ON CONFLICT (attempt, field, position)
            DO UPDATE SET sequence = excluded.sequence, data = excluded.data
            WHERE excluded.sequence > progress.sequence"""
COMPUTED = "params."  # Among what an attempt does again, this sets a parameter apart from a step.


def read(tx: Tx, attempt_id: int) -> pb.DAGRunStatus:
    rows = tx.rows(_READ, attempt_id, attempt_id)
    status = pb.DAGRunStatus.FromString((rows and rows[0][2]) or b"")
    status_parts.amend(status, rows[1:])
    return status


def resumed_by(tx: Tx, attempt: Attempt) -> pb.DAGRunStatus:
    """What an attempt starts from. A step that it must run again is left out, so that no worker keeps it."""
    status = read(tx, attempt.resumes or 0)
    if attempt.again and not attempt.only_step:
        again = set(attempt.steps_again)
        for index in reversed([index for index, step in enumerate(status.steps) if step.name in again]):
            del status.steps[index]
        for value in [each for each in status.params if COMPUTED + each.name in again]:
            status.params.remove(value)
    return status


def save_changes(tx: Tx, instance: str, changes: Sequence[pb.StatusReport]) -> list[int]:
    """This decides nothing, and needs no lock. Returns the attempts that are no longer the worker's."""
    found = records.by_ids(tx, [change.attempt_id for change in changes])
    rows, fenced = {}, []
    for change in changes:
        attempt = found.get(change.attempt_id)
        if attempt is None or attempt.instance != instance or attempt.note:
            fenced.append(change.attempt_id)
        elif attempt.state is State.RUNNING:
            own = {"attempt": attempt.id, "sequence": min(change.sequence, MAX_SEQUENCE)}
            parts = status_parts.parts_in(change)
            status_parts.amend(pb.DAGRunStatus(), parts)  # What cannot be read must not be stored.
            for field, position, data in parts:
                rows[attempt.id, field, position] = own | {"field": field, "position": position, "data": data}
    tx.insert_all("progress", [rows[key] for key in sorted(rows)], _NEWER)
    tx.notify(Topic.PROGRESS)
    return fenced


def drop_changes(tx: Tx, attempt_id: int) -> None:
    tx.defer("DELETE FROM progress WHERE attempt = ?", attempt_id)
