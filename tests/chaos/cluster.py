"""Coordinators and workers, joined by proxies, and the faults that can be done to them."""

import os
import signal
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

from tests.chaos.links import Link
from tests.support.faults import freeze, thaw
from tests.support.nginx import grpc_proxy
from tests.support.pgbouncer import PgBouncer, by_way_of
from tests.support.waiting import free_port

STALE_SECONDS = 5
PROCESSES = (2, 1, 1)  # Of each worker.
SLOTS = 8


class Process(NamedTuple):
    pid: int

    def signal(self, number):
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)


def children_of(service):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(path.read_text().rpartition(") ")[2].split()[1]) == service.pid:
                found.append(Process(int(path.parent.name)))
    return sorted(found)


class Cluster:
    """Each fault is a method that starts it on one target, and returns what ends it.

    With `middleboxes`, PgBouncer stands before the database and an nginx before each coordinator. The last
    worker then has one more nginx in place of those, which gives each call to the next coordinator.
    """

    def __init__(self, site, coordinators, database=None, *, middleboxes=False):
        self.site, self.database = site, database
        self.ports = [free_port() for _ in range(coordinators)]
        self.coordinators, self.workers = {}, {}
        self.killed = set()  # The process ids of workers, and of their processes.
        self._names, self._serials = [f"w{index}" for index in range(len(PROCESSES))], count(1)
        self._frozen = set()
        with ExitStack() as stack:
            self._lay_links(stack, middleboxes)
            for index in range(coordinators):
                self._start_coordinator(index)
            for index in range(len(PROCESSES)):
                self._start_worker(index)
            self.wait_until_up()
            self._stack = stack.pop_all()

    def faults(self):
        """Each fault with its target. A target has one fault at a time."""
        for index in range(len(self.ports)):
            for fault in (self.kill_coordinator, self.freeze_coordinator):
                yield f"coordinator {index}", partial(fault, index)
        for index in self.workers:
            for fault in (self.kill_worker, self.freeze_worker):
                yield f"worker {index}", partial(fault, index)
            if PROCESSES[index] > 1:
                for fault in (self.kill_one_process, self.freeze_one_process):
                    yield f"worker {index}", partial(fault, index)
            for fault in (self.cut_link, self.black_hole_link, self.strand_link):
                yield f"link {index}", partial(fault, index)
        for index in range(len(self.database_links)):
            for fault in (self.black_hole_database_link, self.strand_database_link):
                yield f"database link {index}", partial(fault, index)
        if self.database:
            yield "database", self.restart_database
        if self.pooler:
            for fault in (self.kill_pooler, self.freeze_pooler):
                yield "pooler", fault

    def processes_of(self, index):
        """Those that start the worker's steps."""
        worker = self.workers[index]
        return children_of(worker) if PROCESSES[index] > 1 else [Process(worker.pid)]

    def kill_coordinator(self, index, random):
        self.coordinators.pop(index).kill()
        return partial(self._start_coordinator, index)

    def freeze_coordinator(self, index, random):
        freeze(self.coordinators[index], outside_writes_of=None if self.database else self.site)
        return partial(thaw, self.coordinators[index])

    def kill_worker(self, index, random):
        self.killed.update(each.pid for each in (self.workers[index], *self.processes_of(index)))
        self.workers[index].kill()
        if random.random() < 0.5:  # Else it comes back under its own id, and replaces itself.
            self._rename(index)
        return partial(self._start_worker, index)

    def freeze_worker(self, index, random):
        return self._freeze({Process(self.workers[index].pid), *self.processes_of(index)})

    def kill_one_process(self, index, random):
        for process in self._one_process(index, random):
            self.killed.add(process.pid)
            process.signal(signal.SIGKILL)
        return lambda: None  # Its supervisor replaces it.

    def freeze_one_process(self, index, random):
        return self._freeze(self._one_process(index, random))

    def cut_link(self, index, random):
        proxies = self._some_proxies(index, random)
        for proxy in proxies:
            proxy.cut()
        return lambda: [proxy.mend() for proxy in proxies]

    def black_hole_link(self, index, random):
        return _black_hole(self._some_proxies(index, random), random)

    def strand_link(self, index, random):
        return _strand(self.proxies[index])

    def black_hole_database_link(self, index, random):
        return _black_hole([self.database_links[index]], random)

    def strand_database_link(self, index, random):
        return _strand([self.database_links[index]])

    def kill_pooler(self, random):
        self.pooler.kill()
        return self.pooler.start

    def freeze_pooler(self, random):
        freeze(self.pooler)
        return partial(thaw, self.pooler)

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
        for process in self._frozen:  # Or one whose supervisor is killed would stay for ever.
            thaw(process)
        self._stack.close()

    def _lay_links(self, stack, middleboxes):
        def link(port):
            return stack.enter_context(closing(Link(port)))

        def nginx(*ports):
            return stack.enter_context(grpc_proxy(self.site.root, *ports)).port

        self.pooler = stack.enter_context(PgBouncer(self.database)) if middleboxes else None
        self.database_links = [link((self.pooler or self.database).port) for _ in self.ports if self.database]
        fronts = [nginx(port) for port in self.ports] if middleboxes else self.ports
        self.proxies = [[link(port) for port in fronts] for _ in PROCESSES[:-1]]
        self.proxies.append([link(port) for port in ([nginx(*self.ports)] if middleboxes else fronts)])

    def _some_proxies(self, index, random):
        return random.sample(self.proxies[index], random.randint(1, len(self.proxies[index])))

    def _one_process(self, index, random):
        """None, if the worker is only just starting."""
        position = random.randrange(PROCESSES[index])
        return set(self.processes_of(index)[position : position + 1])

    def _freeze(self, processes):
        self._frozen |= processes
        for process in processes:
            freeze(process)

        def end():
            self._frozen -= processes
            for process in processes:
                thaw(process)

        return end

    def _rename(self, index):
        self._names[index] = f"w{index}-{next(self._serials)}"

    def _start_coordinator(self, index):
        own, env = self.site.root / f"coordinator-{index}", {}
        if self.database:
            url = by_way_of(self.database_links[index], self.site.env["DAGU_STORE_URL"])
            env = {"DAGU_DATA_DIR": f"{own}/data", "DAGU_LOG_DIR": f"{own}/logs", "DAGU_STORE_URL": url}
        self.coordinators[index] = self.site.spawn(
            "coordinator",
            f"--coordinator.port={self.ports[index]}",
            f"--coordinator.stale-threshold={STALE_SECONDS}s",
            "--scheduler.lock-stale-threshold=3s",
            env=env,
        )

    def _start_worker(self, index):
        self.workers[index] = self.site.worker(
            f"--worker.id={self._names[index]}",
            f"--worker.max-active-runs={SLOTS}",
            f"--worker.processes={PROCESSES[index]}",
            ports=[proxy.port for proxy in self.proxies[index]],
            connect=False,
        )


def _black_hole(links, random):
    loses_data = random.random() < 0.5
    up, down = random.choice([(True, True), (True, False), (False, True)])
    for link in links:
        link.black_hole(up=up, down=down)

    def mend():
        for link in links:
            if loses_data:
                link.cut()
            link.mend()

    return mend


def _strand(links):
    for link in links:
        link.strand()
    return lambda: None  # Only those who use the connections can end this, by giving them up.
