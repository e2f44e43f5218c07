"""The default stale threshold and the worker's redialling, on clocks that the tests turn."""

import asyncio
from types import SimpleNamespace

from dagu_common.config import load_config
from dagu_common.health import Health
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import PROTOCOL_VERSION
from dagu_coordinator.fleet.heartbeats import HeartbeatMonitor
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_worker.engine.resources import Resources
from dagu_worker.link.grpc_connection import RemoteCoordinator
from dagu_worker.link.link import Identity
from dagu_worker.worker import Worker


def test_by_default_a_worker_beats_each_second_and_is_failed_after_thirty_of_silence(site, monkeypatch):
    clock = SimpleNamespace(seconds=1000.0)
    monkeypatch.setattr(
        "dagu_coordinator.fleet.heartbeats.time", SimpleNamespace(monotonic=lambda: clock.seconds)
    )
    # The store's too, or two heartbeats in one real millisecond would pass for one.
    monkeypatch.setattr(site.installation.store.driver, "_now", lambda: int(clock.seconds * 1000))
    site.write("job", "worker_selector: {at: quiet}\nsteps: [{run: 'true'}]")
    site.enqueue("job")
    assert site.installation.config.worker_stale == 30_000

    async def scenario():
        manager = SessionManager(site.installation.config, site.installation.store, "the-coordinator")
        monitor = HeartbeatMonitor(site.installation.config, site.installation.store, manager, listens=True)
        hello = pb.Hello(
            protocol_version=PROTOCOL_VERSION,
            store_id=manager.store_id,
            worker_id="quiet",
            instance="quiet-instance",
            labels={"at": "quiet"},
            slots=1,
        )
        session, orders = await manager.open(hello, local=False)
        assert orders.welcome.heartbeat_ms == 1000

        for _ in range(60):
            await manager.heartbeat(session, pb.Heartbeat(slots=1))
            last_beat = clock.seconds
            clock.seconds += await monitor.once()
        while clock.seconds < last_beat + 30:
            clock.seconds += await monitor.once()
            assert site.run("job").attempt.state == "running"
        while clock.seconds <= last_beat + 33:
            clock.seconds += await monitor.once()

    asyncio.run(scenario())

    attempt = site.run("job").attempt
    assert (attempt.state, attempt.error) == ("failed", "worker quiet became unresponsive")


def test_after_any_number_of_failures_the_next_dial_is_half_a_second_away_and_connects(site, monkeypatch):
    """A delay that grew, the worker's own or gRPC's, would use up the threshold after a long outage."""
    config = load_config({}, site.env)
    pauses, go_on = asyncio.Queue(), asyncio.Semaphore(0)

    async def pause(seconds):
        pauses.put_nowait(seconds)
        await go_on.acquire()

    monkeypatch.setattr("dagu_worker.worker.asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": pause}))

    async def scenario():
        async with Resources(config, site.installation.loader, local=False, service=False) as resources:
            worker = Worker(config, resources, Health(), Identity("eager", "eager-instance"))
            working = asyncio.create_task(
                worker.run([RemoteCoordinator(f"127.0.0.1:{site.grpc_port}", config)])
            )
            for _ in range(50):
                assert await pauses.get() <= 0.5
                go_on.release()
            assert await pauses.get() <= 0.5

            await asyncio.to_thread(site.coordinator)
            go_on.release()

            while not worker.connected:
                assert pauses.empty(), "a dial failed although the coordinator was listening"
                await asyncio.sleep(0.01)
            worker.drain()
            await working

    asyncio.run(asyncio.wait_for(scenario(), 120))
