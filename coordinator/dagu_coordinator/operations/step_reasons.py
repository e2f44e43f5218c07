"""Why each step of one attempt waits. A run's own reason names only the first few."""

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.status import all_steps, describe_wait
from dagu_coordinator.operations import pools
from dagu_coordinator.operations.history import Details
from dagu_coordinator.service.installation import Installation


def of(installation: Installation, found: Details) -> dict[str, str]:
    """By the step's name."""
    steps = list(all_steps(found.status))
    reasons = {each.name: describe_wait(each) for each in steps if each.state == pb.WAITING}
    if queued := {f'step "{each.name}"': each.name for each in steps if each.state == pb.QUEUED}:
        for reason in installation.store.read(lambda tx: pools.reasons(tx).get(found.attempt.id, ())):
            if name := queued.get(reason.partition(" waits for ")[0]):
                reasons[name] = reason
    return reasons
