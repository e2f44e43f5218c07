"""A `World` whose worker takes and releases units, calls children and waits, as the engine would."""

from dataclasses import replace
from itertools import count

from dagu_common.clock import DAY
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.workflow.definition import freeze
from dagu_coordinator.operations import history
from dagu_coordinator.runs import inputs
from dagu_coordinator.store import claims, lease, questions, records, reports, runs, workers
from dagu_coordinator.store.allotment import Limit
from dagu_coordinator.store.records import Priority

LIMITS = {"pool:db": Limit(3), "pool:gpu": Limit(1), "rate:api": Limit(2, 60_000)}
KEYED = "params: [{customer: a}]\nconcurrency_key: ${params.customer}\n"
UNLIMITED = "max_active_runs: -1\n"
RETRIED = "retry_policy: {limit: 1, interval_sec: 30}\n"
_STEPS = "steps: [{id: work, run: 'true', lock: any, approval: {}}]\n"


def new_run(world, dag, run_id, keys=UNLIMITED, priority=0, **params):
    definition = freeze(f"/dags/{dag}.yaml", _STEPS + keys, "")
    run = inputs.new_run(definition, world.installation.loader.load(definition), params, run_id)
    return replace(run, rank=-priority)


def call_child(tx, parent, step, run):
    runs.note_children(tx, parent)
    child = replace(run, parent=parent, parent_step=step, awaited=True, stops_on_disconnect=True)
    runs.create(tx, child, runs.Placement(Priority.CHILD))


def report(tx, attempt, state):
    """With WAITING, its step first asks for approval."""
    status = pb.DAGRunStatus(state=state)
    if state == pb.WAITING:
        questions.ask(tx, attempt.run, pb.Question(step="work", asked_in=attempt.number))
        status.steps.add(name="work", state=state, attempt=attempt.number, wait={"kind": pb.Wait.APPROVAL})
    sent = pb.StatusReport(attempt_id=attempt.id, sequence=attempt.sequence + 1, status=status)
    reports.apply(tx, [reports.Reports(attempt.instance, [sent])])


def handing_on(tx, change, *arguments):
    """A worker's call, as the coordinator carries it out."""
    change(tx, *arguments)
    return claims.hand_on(tx)


class Limited:
    """Runs are named by their ids, which a test keeps apart across DAGs."""

    def __init__(self, world):
        self.world, self._calls = world, count(1)
        world.worker = world.worker._replace(features=",".join(Feature), coordinator="scheduler")
        world.write(lease.announce, lease.Scheduler("scheduler", "host", 1, "", world.now), 365 * DAY)
        world.write(workers.save, world.worker)
        world.start()
        world.write(claims.publish, LIMITS)

    def get(self, run_id):
        return self.world.read(records.first, "r.run_id = ? AND a.latest = 1", run_id)

    def add(self, run_id, keys=UNLIMITED, dag="job", **options):
        self.world.write(runs.create, new_run(self.world, dag, run_id, keys, **options))

    def start(self, *run_ids, **options):
        for run_id in run_ids:
            self.add(run_id, **options)
        self.world.settle()

    def child(self, parent, run_id, step="work", keys=UNLIMITED, dag="child"):
        self.world.write(call_child, self.get(parent), step, new_run(self.world, dag, run_id, keys))
        self.world.settle()

    def take(self, run_id, needs, step="work", call=None):
        call = call or next(self._calls)
        self.world.write(handing_on, claims.take, self.get(run_id), call, step, needs)
        return call

    def release(self, run_id, call):
        self.world.write(handing_on, claims.release, self.get(run_id), call)

    def end(self, run_id, state=pb.SUCCEEDED):
        self.world.write(report, self.get(run_id), state)
        self.world.settle()

    def holders(self):
        held = [each for each in self.world.read(claims.read).claims if each.granted_at is not None]
        return [self.world.read(records.by_id, each.attempt).run_id for each in held]

    def running(self):
        self.world.settle()
        return [each.run_id for each in self.world.running()]

    def why(self, run_id):
        return history.details(self.world.installation, self.get(run_id).dag, run_id).waiting
