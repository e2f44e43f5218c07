from dagu_cli.options import make_loader
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.definition import freeze
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.dispatch.lookahead import Guess
from dagu_coordinator.runs import inputs
from dagu_coordinator.store import lease, records, reports, runs, workers
from dagu_coordinator.store.store import Store


class Desk:
    """A real store on a clock of the test's own, with the moves that a coordinator makes on it."""

    def __init__(self, open_driver):
        self.now = 1_800_000_000_000
        self.open_driver = lambda: open_driver(lambda: self.now)
        self.store, self.loader, self.workers = Store(self.open_driver()), make_loader(), []
        self.guess = Guess()
        self.publish()

    def publish(self, **policy):
        published = lease.Policy(**{"distributed": True, **policy})
        self.term = self.store.write(lambda tx: lease.acquire(tx, "scheduler", published, 30_000))

    def new_run(self, dag, run_id, keys=""):
        definition = freeze(f"/dags/{dag}.yaml", f"steps: [{{run: 'true'}}]\n{keys}", "")
        return inputs.new_run(definition, self.loader.load(definition), {}, run_id)

    def add(self, dag, run_id, keys="", placement=runs.ORDINARY):
        return self.store.write(lambda tx: runs.create(tx, self.new_run(dag, run_id, keys), placement))

    def join(self, name, slots=100, **labels):
        worker = workers.Worker(
            f"{name}-instance", name, False, labels, slots, False, f"{name}-session", "scheduler"
        )
        self.store.write(lambda tx: workers.save(tx, worker))
        self.workers.append(worker)
        return worker

    def claim(self):
        self.claims = self.store.write(lambda tx: dispatcher.claim(tx, self.workers, self.guess))
        return [claim.task.run_id for claim in self.claims]

    def get(self, dag, run_id):
        return self.store.read(lambda tx: records.latest(tx, dag, run_id))

    def report(self, attempt, state, sequence=1, instance=None, error=""):
        """Returns whether the report was accepted."""
        status = pb.DAGRunStatus(state=state, error=error)
        report = pb.StatusReport(attempt_id=attempt.id, sequence=sequence, status=status)
        return not self.store.write(
            lambda tx: reports.apply(tx, [reports.Reports(instance or attempt.instance, [report])])[0]
        )

    def finish(self, dag, run_id, state=pb.SUCCEEDED):
        assert self.report(self.get(dag, run_id), state)
