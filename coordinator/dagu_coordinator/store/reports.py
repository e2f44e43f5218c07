"""Applying the statuses that workers report, many in one go."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol import status_parts
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.store import lifecycle, records, schedules, statuses
from dagu_coordinator.store.lifecycle import TRANSITIONS, Ending
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx

_FINAL_STATES = {pb.State.Value(state.name) for state in TRANSITIONS[State.RUNNING] if state.at_rest}


class Reports(NamedTuple):
    """One worker's. Its `changes` are final ones."""

    instance: str
    whole: Sequence[pb.StatusReport]
    changes: Sequence[pb.StatusReport] = ()


def is_final(report: pb.StatusReport) -> bool:
    return report.status.state in _FINAL_STATES


def apply(tx: Tx, batches: Sequence[Reports]) -> list[list[int]]:
    """Returns, for each batch, the attempts that are no longer its worker's to report on."""
    ids = [each.attempt_id for batch in batches for each in (*batch.whole, *batch.changes)]
    found, with_backlog = tx.together(
        [partial(records.by_ids, ids=ids), partial(schedules.with_backlog, attempts=ids)]
    )
    fenced: list[list[int]] = [[] for _ in batches]
    ending: dict[int, tuple[Attempt, pb.StatusReport, bool]] = {}
    for batch, refused in zip(batches, fenced, strict=True):
        newest = {each.attempt_id: (each, False) for each in batch.whole}
        newest |= {each.attempt_id: (each, True) for each in batch.changes}
        for attempt_id, (report, is_change) in newest.items():
            attempt = found.get(attempt_id)
            if attempt is None or attempt.instance != batch.instance:
                refused.append(attempt_id)
            elif attempt.note:  # Only an attempt that was given up has a note.
                refused.append(attempt_id)
                _note_late(tx, attempt, report)
            elif (
                attempt.state is State.RUNNING
                and min(report.sequence, statuses.MAX_SEQUENCE) > attempt.sequence
            ):
                if is_final(report):
                    ending[attempt_id] = attempt, report, is_change
                else:
                    _save_whole(tx, attempt, report)
    lifecycle.finish_all(tx, _endings(tx, list(ending.values())), with_backlog)
    for attempt, report, _ in ending.values():
        # It came to wait before the stop reached it.
        if (
            attempt.stops
            and report.status.state == pb.WAITING
            and (now := records.latest_of(tx, attempt.run))
        ):
            lifecycle.stop(tx, now, tx.value("SELECT stop_reason FROM attempts WHERE id = ?", attempt.id))
    return fenced


def _note_late(tx: Tx, attempt: Attempt, report: pb.StatusReport) -> None:
    if is_final(report):
        outcome = ": ".join(filter(None, (State.of(report.status.state), report.status.error)))
        note = shorten(f"its worker came back and reported: {outcome}", 1000)
        tx.defer("UPDATE attempts SET note = ? WHERE id = ?", note, attempt.id)


def _save_whole(tx: Tx, attempt: Attempt, report: pb.StatusReport) -> None:
    sequence = min(report.sequence, statuses.MAX_SEQUENCE)
    sql = "UPDATE attempts SET status = ?, sequence = ? WHERE id = ? AND sequence < ?"
    tx.defer(sql, report.status.SerializeToString(), sequence, attempt.id, sequence)
    tx.notify(Topic.PROGRESS)


def _endings(tx: Tx, ending: list[tuple[Attempt, pb.StatusReport, bool]]) -> list[Ending]:
    endings = []
    finals = tx.together(partial(_final_status, attempt=a, report=r, is_change=c) for a, r, c in ending)
    for (attempt, report, _), status in zip(ending, finals, strict=True):
        if attempt.sequence:
            statuses.drop_changes(tx, attempt.id)
        ended = attempt._replace(
            sequence=min(report.sequence, statuses.MAX_SEQUENCE),
            alerts_held=attempt.alerts_held or report.handlers_skipped,
            has_artifacts=bool(status.artifacts),
        )
        if status.state == pb.WAITING:  # Here it says whether a stop would have handlers to run.
            ended = ended._replace(alerts_held=report.handlers_skipped)
        endings.append(
            Ending(ended, State.of(status.state), shorten(status.error, 2000), status.SerializeToString())
        )
    return endings


def _final_status(tx: Tx, attempt: Attempt, report: pb.StatusReport, is_change: bool) -> pb.DAGRunStatus:
    # One that ended before it had read its task must not lose the results that it was to keep.
    never_began = not is_change and attempt.resumes and not report.status.steps
    if not is_change and not never_began:
        return report.status
    status = statuses.read(tx, attempt.id) if is_change else statuses.resumed_by(tx, attempt)
    artifacts = status.artifacts
    status_parts.amend(status, status_parts.parts_in(report))
    if never_began:
        del status.handlers[:]
        status.artifacts = artifacts
    return status
