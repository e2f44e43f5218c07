"""Mail about a run. Mail that cannot be sent is logged, and changes nothing else."""

import asyncio
from collections.abc import Coroutine, Iterable
from dataclasses import replace

from dagu_common import logfmt
from dagu_common.clock import rfc3339
from dagu_common.errors import DaguError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import all_steps, describe_outcome
from dagu_common.workflow.dag import Mail
from dagu_worker.engine.run import Run
from dagu_worker.errors import StepError
from dagu_worker.steps.mail import smtp
from dagu_worker.steps.mail.message import Message, addresses
from dagu_worker.steps.mail.send import sender_of
from dagu_worker.steps.mail.step_logs import attached_logs
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.values.environment import Environment

DEADLINE_SECONDS = 30
_MAX_LISTED_STEPS = 200


async def report_run(run: Run, environment: Environment, state: pb.State, error: str) -> None:
    """Send what `mail_on` asks for. The attempt ends only after it, so a lost worker does not lose it."""
    dag, wanted = run.dag, run.dag.mail_on
    if wanted and wanted.failure and state in (pb.FAILED, pb.REJECTED):
        settings = dag.error_mail
    elif wanted and wanted.wait and state == pb.WAITING:
        settings = dag.wait_mail or dag.info_mail or dag.error_mail
    elif wanted and wanted.success and State.of(state).successful:
        settings = dag.info_mail or dag.error_mail
    else:
        return
    steps = list(all_steps(run.delivery.status))
    await _send(run, environment, settings, State.of(state).replace("_", " "), error, steps)


async def report_step(run: Run, environment: Environment, status: pb.StepStatus) -> None:
    """Send what `mail_on_error` asks for, while the run goes on."""
    frozen = pb.StepStatus()
    frozen.CopyFrom(status)
    headline = f"step {status.name} failed"
    run.shared.get(_Background).add(
        _send(run, environment, run.dag.error_mail, headline, status.error, [frozen])
    )
    await asyncio.sleep(0)  # It opens the logs now, before the end of the attempt can remove them.


class _Background:
    """Owns the mail that is under way. The process waits for it before it exits."""

    def __init__(self, _: SharedObjects) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def add(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        await asyncio.gather(*self._tasks)


async def _send(
    run: Run,
    environment: Environment,
    settings: Mail | None,
    headline: str,
    error: str,
    steps: list[pb.StepStatus],
) -> None:
    about = {"dag": run.dag.name, "run_id": run.task.run_id}
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            settings = settings or Mail.model_validate({})
            server = await smtp.Server.of(run.dag.smtp, environment)
            message = await _compose(run, environment, settings, headline, error, steps)
            if settings.attach_logs:
                message = replace(message, attachments=await attached_logs(run, steps))
            await smtp.send(server, message)
    except TimeoutError:
        logfmt.error("Mail was not sent", **about, error=f"no result within {DEADLINE_SECONDS}s")
    except DaguError as fault:
        logfmt.error("Mail was not sent", **about, error=run.explain(fault))
    except Exception:  # noqa: BLE001 - a bug here must not change the outcome of the run
        logfmt.bug("Sending mail raised an unexpected error", **about)


async def _compose(
    run: Run, environment: Environment, settings: Mail, headline: str, error: str, steps: list[pb.StepStatus]
) -> Message:
    mask, task = run.secrets.mask, run.task
    sender, prefix, *to = await environment.resolve_all([settings.from_, settings.prefix, *settings.to])
    recipients = addresses(*to)
    if not recipients:
        raise StepError('there is no recipient: set "to" under "error_mail", "info_mail" or "wait_mail"')
    started = (task.previous_status if task.handlers_only else run.delivery.status).started_at
    facts = {
        "DAG": run.dag.name,
        "Run": task.run_id,
        "Scheduled": rfc3339(task.scheduled_at) if task.scheduled_at else "",
        "Started": rfc3339(started) if started else "",
        "Result": headline,
        "Error": error,
    }
    lines = [f"{name}: {value}" for name, value in facts.items() if value]
    lines += ["", *(f"{step.name}: {describe_outcome(step)}" for step in _listed(steps))]
    if len(steps) > _MAX_LISTED_STEPS:
        lines.append(f"and {len(steps) - _MAX_LISTED_STEPS} more steps")
    lines += ["", f"For more, run: dagu status {run.dag.name} --run-id {task.run_id}", ""]
    return Message(
        await sender_of(run.dag, environment, sender),
        recipients,
        mask(f"{prefix} {run.dag.name} ({headline})"),
        mask("\n".join(lines)),
        headers={"Auto-Submitted": "auto-generated"},
    )


def _listed(steps: Iterable[pb.StepStatus]) -> list[pb.StepStatus]:
    """Failed steps come first, so that no limit leaves them out."""
    return sorted(steps, key=lambda step: step.state != pb.FAILED)[:_MAX_LISTED_STEPS]
