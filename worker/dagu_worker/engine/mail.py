"""Mail about a run."""

from dagu_common.proto import worker_pb2 as pb
from dagu_worker.engine.place import Place
from dagu_worker.engine.run import Run


async def report_run(run: Run, place: Place, state: pb.State, error: str) -> None:
    """Send what `mail_on` asks for."""


async def report_step(run: Run, place: Place, status: pb.StepStatus) -> None:
    """Send what `mail_on_error` asks for."""
