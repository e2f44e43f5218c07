"""Units in the store: who has them, and that they come back."""

import pytest

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.operations import control, pools
from dagu_coordinator.store import claims, lifecycle, workers
from dagu_coordinator.store.allotment import Limit
from tests.support.limited_world import LIMITS, RETRIED, UNLIMITED

DB, GPU, API, LOCK, OTHER = {"pool:db": 1}, {"pool:gpu": 1}, {"rate:api": 1}, {"lock:x": 1}, {"lock:y": 1}


def line_up(limited, needs, *run_ids):
    limited.start(*run_ids)
    return [limited.take(run_id, needs) for run_id in run_ids]


def test_units_return_however_an_attempt_ends(limited):
    states = [pb.SUCCEEDED, pb.FAILED, pb.ABORTED, pb.PARTIALLY_SUCCEEDED, pb.REJECTED, pb.WAITING]
    names = [f"r{number}" for number in range(len(states) + 3)]
    line_up(limited, GPU | LOCK, *names)
    for name, state in zip(names, states, strict=False):
        assert limited.holders() == [name]
        limited.end(name, state)
    limited.world.write(lifecycle.abandon, limited.get(names[-3]), "its process died")
    assert limited.holders() == [names[-2]]
    limited.world.write(lifecycle.abandon_worker, "instance", "it fell silent")
    assert limited.world.rows("SELECT * FROM claims") == []


def test_a_call_that_is_repeated_or_late_takes_nothing(limited):
    first, _ = line_up(limited, GPU, "a", "b")
    limited.take("a", GPU, call=first)
    limited.release("a", first)
    limited.take("a", GPU, call=first)
    limited.release("a", 99)  # It overtook its own claim.
    limited.take("a", GPU, call=99)
    assert limited.holders() == ["b"]
    limited.end("b")
    assert limited.holders() == []


def test_a_waiter_that_leaves_gives_up_what_it_reserved(limited):
    limited.start("holder", "large", "small")
    limited.take("holder", DB)
    large = limited.take("large", {"pool:db": 3})
    limited.take("small", DB)
    assert limited.why("small").endswith('pool "db" (1 of 3 held by job holder step work; 1 ahead in line)')
    limited.release("large", large)
    assert limited.holders() == ["holder", "small"]


def test_a_rate_limit_counts_starts_in_any_span_of_its_period(limited):
    world = limited.world
    line_up(limited, API, "a")
    world.now += 20_000
    line_up(limited, API, "b", "c", "d")
    limited.end("a")
    assert limited.why("c") == (
        'step "work" waits for rate limit "api" (2 of 2 starts in 1m, next at 2026-03-12T09:06:00Z)'
    )
    for passed, holders in ((39_999, ["b"]), (1, ["b", "c"]), (19_999, ["b", "c"]), (1, ["b", "c", "d"])):
        world.now += passed
        world.write(claims.hand_on)
        assert limited.holders() == holders


def test_a_resized_pool_takes_nothing_back_and_grants_by_its_new_size(limited):
    line_up(limited, DB, *"abcde")
    limited.world.write(claims.publish, LIMITS | {"pool:db": Limit(2)})
    limited.end("a")
    assert limited.holders() == ["b", "c"]
    limited.world.write(claims.publish, LIMITS | {"pool:db": Limit(4)})
    assert limited.holders() == ["b", "c", "d", "e"]
    [db] = [each for each in pools.overview(limited.world.installation) if each.name == "db"]
    assert (db.used, db.limit.size, db.waiters) == (4, 4, [])


def test_a_step_cannot_need_what_a_step_above_it_holds(limited):
    line_up(limited, DB, "parent")
    limited.child("parent", "child")
    limited.child("child", "grandchild")
    for run_id, step in (("child", "any"), ("grandchild", "any"), ("parent", "work[0].inner")):
        with pytest.raises(InvalidError, match='step "work" holds pool "db" while it waits for this step'):
            limited.take(run_id, DB, step)
    limited.child("parent", "nephew", step="beside")
    limited.take("nephew", DB)
    limited.take("parent", DB, "work[eu]")  # Only its name is like that of a body's step.
    assert limited.holders() == ["parent", "nephew", "parent"]


def test_the_claim_that_would_close_a_circle_is_refused(limited):
    line_up(limited, LOCK, "a")
    line_up(limited, OTHER, "b")
    limited.child("a", "under-a")
    limited.child("b", "under-b")
    limited.take("under-a", OTHER)
    with pytest.raises(InvalidError, match='wait for ever for lock "x"'):
        limited.take("under-b", LOCK)
    limited.end("under-b", pb.FAILED)
    limited.end("b", pb.FAILED)
    assert limited.holders() == ["a", "under-a"]


def test_a_lock_outlasts_its_attempt_until_every_run_below_has_stopped(limited):
    line_up(limited, LOCK, "parent", "next")
    limited.child("parent", "child")
    limited.child("child", "grandchild")
    limited.child("parent", "unrelated", step="beside")
    limited.end("child", pb.FAILED)
    limited.end("parent", pb.FAILED)
    assert limited.holders() == ["parent"]
    limited.end("grandchild", pb.ABORTED)
    assert limited.holders() == ["next"]


def test_a_step_that_gives_up_on_its_child_keeps_its_lock_until_the_child_stops(limited):
    call, _ = line_up(limited, LOCK, "parent", "next")
    limited.child("parent", "child")
    control.stop(limited.world.installation, "child", "child")
    limited.release("parent", call)
    assert limited.holders() == ["parent"]
    limited.end("child", pb.ABORTED)
    limited.release("parent", call)
    assert limited.holders() == ["next"]


def test_a_replaced_worker_keeps_its_locks_until_its_lease_is_over(limited):
    world = limited.world
    limited.start("locked", "pooled", keys=UNLIMITED + RETRIED)
    limited.take("locked", LOCK)
    limited.take("pooled", GPU)
    world.write(lifecycle.replace_worker, "instance", "it was replaced")
    world.worker = world.worker._replace(instance="successor", session="another")
    world.write(workers.save, world.worker)
    line_up(limited, LOCK, "next")
    assert limited.holders() == ["locked"]
    world.write(lifecycle.abandon_worker, "instance", "it fell silent")
    assert limited.holders() == ["next"]
