"""Single passes of the scheduler's duties, in this process."""

import asyncio

from dagu_common.clock import HOUR, MINUTE
from dagu_common.config import load_config
from dagu_common.health import Health
from dagu_common.locks import ProcessLock
from dagu_coordinator.catalog.discovery import Discovery
from dagu_coordinator.fleet.zombies import Zombies
from dagu_coordinator.service import duty_loop
from dagu_coordinator.store import lease, workers
from tests.support.virtual import STALE


def test_discovery_announces_a_change_that_another_scan_found_first(site):
    catalog, announced = site.installation.catalog, []
    discovery = Discovery(
        site.installation.catalog, site.installation.store, lambda: announced.append(len(catalog.files))
    )
    discovery.lead(True)
    for name in ("one", "two"):
        site.write(name, "steps: [{command: 'true'}]")
        catalog.scan()
        asyncio.run(discovery.once())
    asyncio.run(discovery.once())
    assert (discovery.ready, announced) == (True, [1, 2])


async def _stall(health):
    duty = asyncio.create_task(duty_loop.repeat("scheduler", asyncio.Event().wait, health))
    while not (problems := health.problems()):
        await asyncio.sleep(0.01)
    duty.cancel()
    return problems


def test_a_pass_that_never_ends_is_a_health_problem(monkeypatch):
    monkeypatch.setattr(duty_loop, "_PASS_SECONDS", 0.05)
    assert asyncio.run(_stall(Health())) == {"scheduler": "stopped advancing"}


def test_a_lease_can_be_taken_once_stale_or_when_the_clock_has_gone_back(any_world):
    def contend(instance, later):
        any_world.now += later
        return any_world.write(lease.acquire, instance, any_world.policy, STALE)

    terms = [contend("a", 0), contend("b", STALE - 1), contend("b", 1), contend("a", -HOUR)]
    assert terms == [1, None, 2, 3]
    assert [any_world.write(lease.renew, term) for term in (1, 2, 3)] == [False, False, True]


def local_run(world):
    world.policy = lease.Policy()
    world.worker = world.worker._replace(instance="scheduler", is_local=True, session="local")
    world.write(workers.save, world.worker)
    world.put("job", "")
    world.start()
    world.enqueue("job")
    return Zombies(world.installation.config, world.installation.store, patience=3)


def test_a_run_is_failed_only_after_enough_stale_checks_in_a_row(world):
    zombies = local_run(world)
    for _ in range(2):
        world.write(workers.note_heard, ["local"])
        for _ in range(3):
            zombies.repair()
            world.now += 2 * MINUTE
        assert world.running()
    zombies.repair()
    assert world.runs("job")[0].error.endswith("stopped sending heartbeats")


def test_after_a_database_outage_a_status_read_gives_a_local_run_time_to_be_heard(any_world):
    world = any_world
    local_run(world)
    config = load_config(
        {}, {"HOME": str(world.installation.config.data_dir), "DAGU_STORE_URL": "postgres://db"}
    )
    read_status = Zombies(config, world.installation.store).repair
    for _ in range(2):
        world.write(workers.note_heard, ["local"])
        world.now += HOUR
        read_status()
        world.now += 19_000
        read_status()
        assert world.running()
    world.now += 1000
    read_status()
    assert world.runs("job")[0].error.endswith("stopped sending heartbeats")


def test_a_held_lock_outweighs_a_stale_heartbeat_and_remote_runs_are_left_alone(world):
    remote = world.worker
    world.put("far", "")
    world.start()
    world.enqueue("far")
    zombies = local_run(world)
    lock = ProcessLock(world.installation.config.lock_file("scheduler"))
    world.now += HOUR
    for _ in range(5):
        zombies.repair()
    lock.release()
    assert [run.instance for run in world.running()] == [remote.instance, "scheduler"]
