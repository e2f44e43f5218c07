"""Coordinators and workers, joined by proxies, and the faults that can be done to them."""

from functools import partial
from itertools import count

from tests.support.faults import freeze, thaw
from tests.support.proxy import Proxy
from tests.support.waiting import free_port

STALE_SECONDS = 5
WORKERS = 3


class Cluster:
    """Each fault is a method that starts it on one target, and returns what ends it."""

    def __init__(self, site, coordinators, database=None):
        self.site, self.database = site, database
        self.ports = [free_port() for _ in range(coordinators)]
        self.proxies = [[Proxy(port) for port in self.ports] for _ in range(WORKERS)]
        self.coordinators, self.workers = {}, {}
        self.killed = set()  # The process ids of workers.
        self._names, self._serials = [f"w{index}" for index in range(WORKERS)], count(1)
        for index in range(coordinators):
            self._start_coordinator(index)
        for index in range(WORKERS):
            self._start_worker(index)
        self.wait_until_up()

    def faults(self):
        """Each fault with its target. A target has one fault at a time."""
        for index in range(len(self.ports)):
            for fault in (self.kill_coordinator, self.freeze_coordinator):
                yield f"coordinator {index}", partial(fault, index)
        for index in self.workers:
            for fault in (self.kill_worker, self.freeze_worker):
                yield f"worker {index}", partial(fault, index)
            for fault in (self.cut_link, self.black_hole_link):
                yield f"link {index}", partial(fault, index)
        if self.database:
            yield "database", self.restart_database

    def kill_coordinator(self, index, random):
        self.coordinators.pop(index).kill()
        return partial(self._start_coordinator, index)

    def freeze_coordinator(self, index, random):
        freeze(self.coordinators[index], outside_writes_of=None if self.database else self.site)
        return partial(thaw, self.coordinators[index])

    def kill_worker(self, index, random):
        self.killed.add(self.workers[index].pid)
        self.workers[index].kill()
        if random.random() < 0.5:  # Else it comes back under its own id, and replaces itself.
            self._rename(index)
        return partial(self._start_worker, index)

    def freeze_worker(self, index, random):
        freeze(self.workers[index])
        return partial(thaw, self.workers[index])

    def cut_link(self, index, random):
        proxies = self._some_proxies(index, random)
        for proxy in proxies:
            proxy.cut()
        return lambda: [proxy.mend() for proxy in proxies]

    def black_hole_link(self, index, random):
        proxies, loses_data = self._some_proxies(index, random), random.random() < 0.5
        up, down = random.choice([(True, True), (True, False), (False, True)])
        for proxy in proxies:
            proxy.black_hole(up=up, down=down)

        def mend():
            for proxy in proxies:
                if loses_data:
                    proxy.cut()
                proxy.mend()

        return mend

    def restart_database(self, random):
        self.database.stop(crash=random.random() < 0.5)
        return self.database.start

    def supervise(self):
        """Start again what gave up at start for a good reason. Nothing else may exit by itself."""
        for index, coordinator in self.coordinators.items():
            if coordinator.process.poll() is not None:
                assert "cannot use the store" in coordinator.log.splitlines()[-1], coordinator.log
                assert "Coordinator is listening" not in coordinator.log, coordinator.log
                self._start_coordinator(index)
        for index, worker in self.workers.items():
            if worker.pid not in self.killed and worker.process.poll() is not None:
                # A black hole has kept its predecessor's session open.
                assert "is already connected" in worker.log.splitlines()[-1], worker.log
                self.killed.add(worker.pid)
                self._rename(index)
                self._start_worker(index)

    def wait_until_up(self):
        for coordinator in self.coordinators.values():
            coordinator.wait_for_log("Coordinator is listening")
        for worker in self.workers.values():
            worker.wait_for_log("Worker started")

    def close(self):
        for proxies in self.proxies:
            for proxy in proxies:
                proxy.close()

    def _some_proxies(self, index, random):
        return random.sample(self.proxies[index], random.randint(1, len(self.ports)))

    def _rename(self, index):
        self._names[index] = f"w{index}-{next(self._serials)}"

    def _start_coordinator(self, index):
        own = self.site.root / f"coordinator-{index}"
        self.coordinators[index] = self.site.spawn(
            "coordinator",
            f"--coordinator.port={self.ports[index]}",
            f"--coordinator.stale-threshold={STALE_SECONDS}s",
            "--scheduler.lock-stale-threshold=3s",
            env={"DAGU_DATA_DIR": f"{own}/data", "DAGU_LOG_DIR": f"{own}/logs"} if self.database else {},
        )

    def _start_worker(self, index):
        self.workers[index] = self.site.worker(
            f"--worker.id={self._names[index]}",
            "--worker.max-active-runs=8",
            ports=[proxy.port for proxy in self.proxies[index]],
            connect=False,
        )
