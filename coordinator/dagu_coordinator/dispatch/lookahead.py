"""Reading for the dispatcher in few round trips.

A busy dispatcher serves the same few lines and workers time after time. So when the store is far away,
what the last claim needed is asked for along with the first question of the next. A wrong guess costs
only the reading, since whatever it lacks is then read in the ordinary way.
"""

from collections.abc import Sequence
from functools import partial

from dagu_coordinator.store import definitions, lease, queues, records, workers
from dagu_coordinator.store.queues import Head
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx
from dagu_coordinator.store.workers import Worker

_MOST_LINES, _MOST_WORKERS = 4, 8


class Guess:
    """It outlives a transaction, so it holds nothing that can be wrong: a definition never changes."""

    def __init__(self) -> None:
        self.fronts: dict[Head, int] = {}  # How many attempts to read of each.
        self.workers: Sequence[Worker] = ()
        self.definitions: dict[str, bytes] = {}


class Reader:
    def __init__(self, tx: Tx, guess: Guess) -> None:
        self._tx, self._guess = tx, guess
        self._asked = dict(guess.fronts) if tx.is_remote and len(guess.fronts) <= _MOST_LINES else {}
        chosen = guess.workers[:_MOST_WORKERS] if self._asked else ()
        self.heads, self.lease, self.occupancy, *guessed = tx.together(
            [
                queues.heads,
                lease.read,
                queues.occupancy,
                *(
                    partial(queues.front_in_full, head=head, count=count)
                    for head, count in self._asked.items()
                ),
                *(partial(workers.holds_session, worker=each) for each in chosen),
            ]
        )
        self._fronts: dict[Head, list[Attempt]] = dict(zip(self._asked, guessed, strict=False))
        self._attempts = {each.id: each for front in self._fronts.values() for each in front}
        self._current = dict(zip((each.session for each in chosen), guessed[len(self._asked) :], strict=True))
        guess.fronts = {}

    def fronts(self, counts: dict[Head, int]) -> list[list[int]]:
        def front(tx: Tx, head: Head) -> list[int]:
            known = self._fronts.get(head)
            if known is not None and (len(known) >= counts[head] or len(known) < self._asked[head]):
                return [each.id for each in known]
            return queues.front(tx, head, counts[head])

        return self._tx.together(partial(front, head=head) for head in counts)

    def details(self, ids: Sequence[int], chosen: Sequence[Worker]) -> tuple[list[Attempt], set[str | None]]:
        """These attempts, and the sessions of those of the workers that the store no longer names."""
        known, frozen = self._attempts, self._guess.definitions
        unread = [id for id in ids if id not in known]
        undefined = [id for id in ids if id not in known or known[id].definition not in frozen]
        unchecked = [each for each in chosen if each.session not in self._current]
        attempts, bodies, *current = self._tx.together(
            [
                partial(records.by_ids, ids=unread),
                lambda tx: definitions.of_attempts(tx, undefined) if undefined else {},
                *(partial(workers.holds_session, worker=each) for each in unchecked),
            ]
        )
        known |= attempts
        self._current |= zip((each.session for each in unchecked), current, strict=True)
        used = {known[id].definition for id in ids}
        self._guess.definitions = {hash: body for hash, body in (frozen | bodies).items() if hash in used}
        self._guess.workers = chosen
        return [known[id] for id in ids], {each.session for each in chosen if not self._current[each.session]}
