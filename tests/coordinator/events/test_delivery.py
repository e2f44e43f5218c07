"""A channel's way through the events, one pass at a time."""

import pytest

from dagu_common.clock import HOUR
from dagu_common.protocol.states import State
from dagu_coordinator.events import delivery
from dagu_coordinator.events.senders import SendError
from dagu_coordinator.operations import alerts
from dagu_coordinator.store import channels, events
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.lease import FencedError
from tests.support.alert_receivers import courier_of, deliver, kinds


@pytest.fixture(params=["webhook", "url"])
def channel(request, receiver):
    return {request.param: f"{'json' if request.param == 'url' else 'http'}://{receiver.address}/in"}


def fail(world, *dags):
    world.write(events.add, *(Event("run.failed", f"{dag} failed", dag) for dag in dags))


def said(receiver):
    return [each["message"].partition("\n")[0] for each in receiver.taken("/in")]


def test_what_was_refused_is_sent_unchanged_by_the_next_scheduler(world, receiver, channel):
    fail(world, "before the channel existed")
    courier, receiver.down = courier_of(world, channel), {"/in"}
    for dag in ("one", "two"):
        fail(world, dag)
        with pytest.raises(SendError):
            deliver(courier)
    world.stop()
    world.start(world.now + HOUR)
    receiver.down.clear()
    for _ in range(2):
        deliver(courier_of(world, channel))
    assert said(receiver) == ["one failed", "two failed"]
    assert len({each.body for each in receiver.requests[:3]}) == 1


def test_a_deposed_scheduler_moves_no_position(world, receiver, channel):
    deposed = courier_of(world, channel)
    fail(world, "one")
    world.start(world.now + HOUR)
    with pytest.raises(FencedError):
        deliver(deposed)
    receiver.requests.clear()
    deliver(courier_of(world, channel))
    assert len(receiver.requests) == 1


def test_skipping_gives_up_what_is_stuck_and_ends_the_fault(world, receiver, channel):
    courier, receiver.down = courier_of(world, channel), {"/in"}
    fail(world, "stuck")
    with pytest.raises(SendError):
        deliver(courier)
    courier.note_fault("it answered 503")
    alerts.skip(world.installation, "ops")
    assert (world.read(channels.named, ["ops"])[0].fault, kinds(world)[-1]) == ("", "channel.skipped")
    receiver.down.clear()
    fail(world, "next")
    deliver(courier)
    assert said(receiver) == ["next failed"]


def test_a_route_that_is_added_later_is_sent_no_old_news(world, receiver, channel):
    courier = courier_of(world, channel, {"dags": "other"})
    fail(world, "old")
    deliver(courier)
    fail(world, "new")
    deliver(courier_of(world, channel))
    assert said(receiver) == ["new failed"]


def test_a_storm_over_several_pages_is_one_message_for_a_person_and_every_event_for_a_program(
    world, receiver, channel, monkeypatch
):
    monkeypatch.setattr(delivery, "PAGE", 7)
    courier, dags = courier_of(world, channel), [f"job{number}" for number in range(30)]
    fail(world, *dags)
    deliver(courier)
    if "url" in channel:
        assert [each["title"] for each in receiver.taken("/in")] == ["30 run.failed"]
    else:
        assert [each["dag"] for each in receiver.taken("/in")] == dags


def test_a_dags_own_notify_adds_to_the_routes_and_nothing_is_sent_twice(world, receiver):
    courier = courier_of(world, {"webhook": f"{receiver.url}/in"}, {"labels": "routed"})
    world.remove("job")
    world.put("both", "labels: [routed]\nnotify: ops")
    world.put("neither", "")
    world.put("successes", "notify: [{to: ops, events: run.succeeded}]")
    for outcome in (State.SUCCEEDED, State.FAILED):
        for dag in world.files:
            world.enqueue(dag)
        world.finish(outcome)
    deliver(courier)
    told = [(each["dag"], each["type"]) for each in receiver.taken("/in")]
    assert told == [("successes", "run.succeeded"), ("both", "run.failed")]
