"""A person is sent few messages, and they account for every event."""

from collections import Counter
from itertools import count, pairwise
from random import Random

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_coordinator.events.storms import AT_ONCE, LISTED, Memory
from dagu_coordinator.store.events import Event

FAILED, RECOVERED = "run.failed", "run.recovered"


class Person:
    """Its memory goes through the stored form each time, and it wakes only when that asks to."""

    def __init__(self):
        self.now, self.memory, self.told, self._ids = 100 * DAY, Memory(), [], count(1)
        self.reminders = 0

    def happen(self, kind, *dags, message=""):
        for dag in dags:
            event = Event(kind, message, dag, happened_at=self.now, id=next(self._ids))
            self.memory.hear(event)
        self._look()

    def wait(self, span):
        end = self.now + span
        while (at := self.memory.wake_at(self.now)) is not None and at <= end:
            assert at > self.now, "it would spin"
            self.now = at
            self._look()
        self.now = end

    @property
    def counts(self):
        return [message.counts for _, message in self.told]

    def _look(self):
        due = (each for each in self.memory.incidents.values() if each.due_at <= self.now)
        self.reminders += sum(bool(each.repeats) for each in due)
        self.memory.compose(self.now)
        self.memory = Memory.load(self.memory.dump())
        if self.memory.outgoing:
            self.told.append((self.now, self.memory.outgoing))
            self.memory.outgoing = None


@pytest.fixture
def person():
    return Person()


def test_a_failure_and_its_recovery_are_each_told_at_once(person):
    person.happen(FAILED, "job")
    person.happen(RECOVERED, "job")
    assert person.counts == [{FAILED: 1}, {RECOVERED: 1}]


def test_a_thousand_runs_lost_together_are_one_message_and_so_are_their_recoveries(person):
    dags = [f"job{number}" for number in range(1000)]
    person.happen(FAILED, *dags)
    for start in range(0, 1000, 50):
        person.wait(MINUTE)
        person.happen(RECOVERED, *dags[start : start + 50])
    assert person.counts == [{FAILED: 1000}, {RECOVERED: 1000}]
    assert len(person.told[0][1].events) == LISTED


def test_failures_that_trickle_in_come_at_growing_gaps(person):
    for number in range(200):
        person.happen(FAILED, f"job{number}")
        person.wait(15 * SECOND)
    gaps = [after - before for (before, _), (after, _) in pairwise(person.told)]
    assert gaps[AT_ONCE - 1 :] == [minutes * MINUTE for minutes in (1, 2, 4, 8, 10, 10, 10)]


def test_a_dag_that_fails_each_minute_for_a_day_is_five_messages_that_count_every_failure(person):
    for _ in range(24 * 60):
        person.happen(FAILED, "job")
        person.wait(MINUTE)
    person.happen(RECOVERED, "job")
    assert person.counts == [{FAILED: 1}] * 4 + [{RECOVERED: 1}]
    assert [(at - person.told[0][0]) // HOUR for at, _ in person.told] == [0, 1, 5, 21, 24]
    assert sum(message.repeats for _, message in person.told) == 24 * 60 - 1


def test_a_recovery_waits_no_more_than_an_hour_for_the_rest_of_its_storm(person):
    person.happen(FAILED, "one", "two")
    person.happen(RECOVERED, "one")
    for _ in range(6):
        assert len(person.told) == 1
        person.happen(FAILED, "two")
        person.wait(10 * MINUTE)
    assert person.counts[1] == {FAILED: 1, RECOVERED: 1}


def test_a_held_recovery_is_not_told_after_the_next_failure(person):
    person.happen(FAILED, "one", "two")
    person.happen(RECOVERED, "one")
    person.happen(FAILED, "one")
    person.wait(DAY)
    assert person.counts == [{FAILED: 2}, {FAILED: 1, RECOVERED: 1}]


def test_different_troubles_of_the_whole_folder_are_not_taken_for_repeats(person):
    for message in ("base.yaml is invalid", "two files have one name"):
        person.happen("dag.broken", "", message=message)
    assert person.counts == [{"dag.broken": 1}] * 2


def test_a_rare_kind_is_listed_however_many_came_before_it(person):
    for number in range(50):
        person.memory.hear(Event(FAILED, "", f"job{number}", happened_at=person.now, id=1000 + number))
    person.happen("worker.lost", "")
    assert person.told[0][1].events[-1] == 1


def test_a_clock_that_is_set_back_holds_no_message_up(person):
    for number in range(AT_ONCE):
        person.happen(FAILED, f"job{number}")
    person.now -= DAY
    person.happen(FAILED, "another")
    assert len(person.told) == AT_ONCE + 1


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.long) for n in range(4, 100))]
)
def test_nothing_goes_unsaid_and_no_hour_has_many_messages(person, seed):
    random, heard = Random(seed), Counter()
    dags = [f"job{number}" for number in range(random.choice([1, 3, 12]))]
    pauses = random.choice([(0, SECOND, MINUTE), (SECOND, 5 * MINUTE, 20 * MINUTE), (0, MINUTE, 3 * HOUR)])
    for _ in range(150):
        kind = random.choice([FAILED, FAILED, RECOVERED, "dag.overdue", "run.late", "run.succeeded"])
        person.happen(kind, *(some := random.sample(dags, random.randint(1, len(dags)))))
        heard[kind] += len(some)
        person.wait(random.choice(pauses))
    person.wait(3 * DAY)
    times, messages = zip(*person.told, strict=True)
    told = sum((Counter(each.counts) for each in messages), Counter())
    # A reminder is of its incident's latest repeat, which so counts twice.
    assert told.total() + sum(each.repeats for each in messages) == heard.total() + person.reminders
    assert [told[kind] for kind in (RECOVERED, "run.succeeded")] == [heard[RECOVERED], heard["run.succeeded"]]
    assert len({each.last for each in messages}) == len(messages)
    assert max(sum(at <= other < at + HOUR for other in times) for at in times) <= 20
    assert (person.memory.incidents, person.memory.wake_at(person.now)) == ({}, None)
