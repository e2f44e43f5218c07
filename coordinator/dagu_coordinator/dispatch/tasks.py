"""An attempt as its worker is given it."""

import json

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.trace_context import TRACEPARENT
from dagu_coordinator.store import lifecycle, records, runs, statuses, waits
from dagu_coordinator.store.records import PINNED, Attempt, Cause, labels_of
from dagu_coordinator.store.transaction import Tx


def will_retry(attempt: Attempt, retry_window: int) -> bool:
    """Someone is watching a pinned run in the foreground, and should see its handlers now."""
    return lifecycle.retry_delay(attempt, retry_window) is not None and not attempt.selector.startswith(
        PINNED
    )


def build(tx: Tx, attempt: Attempt, definition: bytes, will_retry: bool) -> pb.Task:
    task = pb.Task(
        attempt_id=attempt.id,
        run_id=attempt.run_id,
        attempt=attempt.number,
        params=attempt.param_values,
        variables=json.loads(attempt.variables),
        trigger=attempt.trigger_type,
        scheduled_at=attempt.scheduled_at,
        previous_status=statuses.resumed_by(tx, attempt) if attempt.resumes else None,
        only_step=attempt.only_step,
        also_steps=attempt.steps_again if attempt.only_step else (),
        will_retry=will_retry,
        handlers_only=attempt.cause is Cause.HANDLERS,
        stop_on_disconnect=bool(attempt.stops_on_disconnect),
        dependencies=attempt.dependencies,
    )
    task.definition.ParseFromString(definition)
    task.continues = attempt.cause is Cause.CONTINUED
    if attempt.resumes and attempt.uses(Feature.WAITS):
        task.push_backs.extend(waits.push_backs(tx, attempt.run))
    if attempt.root and (root := records.latest_of(tx, attempt.root)):
        task.root_dag, task.root_run_id = root.dag, root.run_id
    if attempt.parent and TRACEPARENT in task.variables and (parent := records.latest_of(tx, attempt.parent)):
        task.parent_run_id = parent.run_id
    if (
        attempt.root
        and attempt.selector.startswith(PINNED)
        and not labels_of(runs.selector_of(tx, attempt.run))
    ):
        task.parent_attempt_id = int(attempt.invocation.partition(".")[0])
        task.parent_step = attempt.parent_step
    return task
