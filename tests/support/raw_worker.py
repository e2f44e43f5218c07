"""A worker that speaks the protocol by hand, and so can say what no real one would."""

import os
import queue
from itertools import count

import grpc

from dagu_common.proto import worker_pb2 as pb
from dagu_common.proto.worker_pb2_grpc import CoordinatorStub
from dagu_common.protocol.connection import PROTOCOL_VERSION
from dagu_coordinator.store.logs import LogKey, blocks

_numbers = count(1)


class RawWorker:
    """It has a label, and a DAG, that no other worker has."""

    def __init__(self, site):
        self.site, self.name, self.instance = site, f"raw{next(_numbers)}", os.urandom(16).hex()
        self.channel = grpc.insecure_channel(f"127.0.0.1:{site.grpc_port}", [("grpc.enable_http_proxy", 0)])
        self.stub, self._outgoing = CoordinatorStub(self.channel), []
        site.write(
            self.name, f"worker_selector: {{only: {self.name}}}\nmax_active_runs: 9\nsteps: [{{run: 'true'}}]"
        )

    def hello(self, **fields):
        usual = {
            "protocol_version": PROTOCOL_VERSION,
            "store_id": self.stub.Identify(pb.IdentifyRequest()).store_id,
            "worker_id": self.name,
            "instance": self.instance,
            "labels": {"only": self.name},
            "slots": 9,
        }
        self._outgoing.append(queue.SimpleQueue())
        self._outgoing[-1].put(pb.WorkerMessage(hello=pb.Hello(**usual | fields)))
        self.orders = self.stub.Session(iter(self._outgoing[-1].get, None), timeout=120)
        return next(self.orders)

    def heartbeat(self, **fields):
        self._outgoing[-1].put(pb.WorkerMessage(heartbeat=pb.Heartbeat(slots=9, **fields)))

    def next_task(self):
        return next(orders.tasks[0] for orders in self.orders if orders.tasks)

    def take_task(self):
        self.site.enqueue(self.name)
        return self.next_task()

    def attempt(self, task):
        return self.site.run(self.name, task.run_id).attempt

    def report(self, task, state, sequence=1, error=""):
        status = pb.DAGRunStatus(state=state, error=error)
        report = pb.StatusReport(attempt_id=task.attempt_id, sequence=sequence, status=status)
        batch = pb.StatusBatch(instance=self.instance, reports=[report])
        return list(next(self.stub.ReportStatus(iter([batch]))).fenced)

    def ship(self, task, data, step="s", **fields):
        chunk = pb.LogChunk(attempt_id=task.attempt_id, step_name=step, data=data, **fields)
        return next(self.stub.StreamLogs(iter([pb.LogBatch(instance=self.instance, chunks=[chunk])]))).acks[0]

    def log(self, task, step="s"):
        return b"".join(blocks(self.site.installation.logs, LogKey(self.attempt(task), step, "stdout")))

    def close(self):
        for outgoing in self._outgoing:
            outgoing.put(None)
        self.channel.close()
