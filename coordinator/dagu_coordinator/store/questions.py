"""What steps have asked of people, and the answers. A question is answered once."""

from collections.abc import Collection
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store.transaction import Topic, Tx


class Asked(NamedTuple):
    id: int
    run: int
    asked_at: int
    due_at: int | None
    question: pb.Question
    answer: pb.Answer | None

    @property
    def key(self) -> tuple[str, int]:
        """As a step's status has it: its name, and the attempt that ran it."""
        return self.question.step, self.question.asked_in


def ask(tx: Tx, run: int, question: pb.Question) -> None:
    """It takes the place of any that the step has left open."""
    tx.defer("DELETE FROM questions WHERE run = ? AND step = ? AND answer IS NULL", run, question.step)
    due_at = tx.now + min(question.timeout_ms, 2**50) if question.timeout_ms else None
    own = {
        "run": run,
        "step": question.step,
        "asked_in": question.asked_in,
        "body": question.SerializeToString(),
    }
    tx.insert("questions", own | {"asked_at": tx.now, "due_at": due_at})
    tx.notify(Topic.PROGRESS | Topic.RETRY)


def answer(tx: Tx, asked: Asked, given: pb.Answer) -> None:
    """For one that was just read as open."""
    (given.step, given.asked_in), given.at = asked.key, tx.now
    tx.defer(
        "UPDATE questions SET answer = ?, due_at = NULL WHERE id = ?", given.SerializeToString(), asked.id
    )
    tx.notify(Topic.PROGRESS)


def withdraw(tx: Tx, run: int, keep: Collection[tuple[str, int]] = ()) -> None:
    for each in of_run(tx, run):
        if not each.answer and each.key not in keep:
            tx.defer("DELETE FROM questions WHERE id = ?", each.id)


def find(tx: Tx, run: int, step: str, asked_in: int) -> Asked | None:
    return next(iter(_select(tx, "run = ? AND step = ? AND asked_in = ?", run, step, asked_in)), None)


def of_run(tx: Tx, run: int) -> list[Asked]:
    """Oldest first."""
    return _select(tx, "run = ? ORDER BY id", run)


def open_below(tx: Tx, run: int, limit: int) -> list[Asked]:
    """Its own and, if it is a root, those of every run below it."""
    where = "answer IS NULL AND (run = ? OR run IN (SELECT id FROM runs WHERE root = ?)) ORDER BY id LIMIT ?"
    return _select(tx, where, run, run, limit)


def open_after(tx: Tx, position: int, limit: int) -> list[Asked]:
    return _select(tx, "answer IS NULL AND id > ? ORDER BY id LIMIT ?", position, limit)


def count_open(tx: Tx) -> int:
    return int(tx.value("SELECT count(*) FROM questions WHERE answer IS NULL"))


def overdue(tx: Tx, limit: int) -> list[Asked]:
    return _select(tx, "due_at <= ? ORDER BY due_at LIMIT ?", tx.now, limit)


def next_due(tx: Tx) -> int | None:
    due: int | None = tx.value("SELECT min(due_at) FROM questions WHERE due_at IS NOT NULL")
    return due


def _select(tx: Tx, where: str, *arguments: object) -> list[Asked]:
    rows = tx.rows(f"SELECT id, run, asked_at, due_at, body, answer FROM questions WHERE {where}", *arguments)
    return [
        Asked._make(
            (*row, pb.Question.FromString(body), None if given is None else pb.Answer.FromString(given))
        )
        for *row, body, given in rows
    ]
