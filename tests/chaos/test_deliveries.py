"""Notifications while schedulers are killed and the receiver comes and goes. CHAOS_SEED sets the order."""

import os
from random import Random

import pytest

from dagu_coordinator.events.storms import Memory
from dagu_coordinator.operations import alerts
from dagu_coordinator.store import lease
from dagu_coordinator.store.events import Wanted
from tests.support.alert_receivers import Receiver
from tests.support.waiting import wait_for

SEED = int(os.environ.get("CHAOS_SEED", "1"))
KILLS, RUNS_PER_KILL = 6, 20

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]


@pytest.fixture
def receiver():
    with Receiver() as made:
        yield made


def test_every_event_is_delivered_in_order_and_unchanged_whenever_the_scheduler_is_killed(any_site, receiver):
    site, random, store = any_site, Random(SEED), any_site.installation.store
    site.configure(
        f"""
        scheduler: {{lock_retry_interval: 1s}}
        notifications:
          channels: {{hook: {{webhook: "{receiver.url}/hook"}}, chat: {{url: "json://{receiver.address}/chat"}}}}
          routes: [{{to: hook, events: "*"}}, {{to: chat, events: run.enqueued}}]
        """
    )
    for name, command in (("good", "true"), ("bad", "false")):
        site.write(name, f"max_active_runs: 4\nsteps: [{{run: '{command}'}}]")
    schedulers = {each.pid: each for each in (site.scheduler(), site.spawn("scheduler"))}
    for _ in range(KILLS):
        active = wait_for(lambda: (found := store.read(lease.active)) and schedulers.get(found.pid))
        receiver.down = set(random.sample(["/hook", "/chat"], random.randint(0, 2)))
        enough = len(receiver.tried("/hook")) + (1 if "/hook" in receiver.down else random.randint(1, 20))
        for _ in range(RUNS_PER_KILL):
            site.enqueue(random.choice(["good", "bad"]))
        wait_for(lambda enough=enough: len(receiver.tried("/hook")) >= enough)
        schedulers.pop(active.pid).kill()
        schedulers[standby.pid] = (standby := site.spawn("scheduler"))
    receiver.down = set()
    wait_for(lambda: not any(run.active for run in site.runs()), 180, "every run to end")

    happened, last = alerts.following(site.installation, Wanted(), 0, 10**6)
    wait_for(lambda: all(each.position >= last for each in alerts.list_channels(site.installation)), 120)
    ended = [each.run_id for each in happened if each.status and each.type != "run.recovered"]
    assert sorted(ended) == sorted(run.run_id for run in site.runs())
    firsts = list({str(each): each for each in receiver.taken("/hook")}.values())
    assert firsts[: len(happened)] == alerts.records_of(site.installation, happened)

    def accounted_for():
        """What the person was told, and what waits for the gap between messages to pass."""
        memory = Memory.load(alerts.list_channels(site.installation)[0].memory)
        titles = {each["message"]: each["title"].split()[0] for each in receiver.taken("/chat")}.values()
        return sum(int(each) if each.isdigit() else 1 for each in titles) + sum(memory.untold.counts.values())

    wait_for(lambda: accounted_for() == KILLS * RUNS_PER_KILL)
