"""One run in the foreground: a worker in this process runs it, unless a coordinator's worker must."""

import asyncio
import json
import shlex
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

import typer

from dagu_cli import follow, output, processes
from dagu_common.clock import rfc3339
from dagu_common.errors import DaguError
from dagu_common.health import Health
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import UNMET, State
from dagu_coordinator.operations import answers, control, history, maintenance, system
from dagu_coordinator.service import startup
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.records import Attempt, describe_labels

_SHOWN_QUESTIONS = 20


def run_in_foreground(
    installation: Installation, dag: str, run_id: str, launch: Callable[[str], object]
) -> None:
    """`launch` stores the attempt, given the instance of this process's worker."""
    startup.check_log_folder(installation.config, dag)
    installation.catalog.follow_scheduler()  # For its children.
    if pause := maintenance.state(installation).pause:
        output.warn(f"everything was paused {pause}; a run in the foreground goes ahead")
    run = processes.run(_run(installation, dag, run_id, launch))
    if run.state is State.WAITING:
        _tell_of_wait(installation, run)
    else:
        _conclude(run)


def _tell_of_wait(installation: Installation, run: Attempt) -> None:
    found = history.details(installation, run.dag, run.run_id)
    output.say_marked(State.WAITING, ": ".join(filter(None, (run.dag, "waiting", found.waiting))))
    for asker, asked in answers.holding_up(installation, run, _SHOWN_QUESTIONS):
        output.say(output.printable(f"  {asked.question.prompt}".rstrip() or f"  {asked.question.step}"))
        output.say(output.printable(f"    {_how_to_answer(asker, asked.question)}"))
    if not system.has_scheduler(installation):
        output.say("It goes on only under a scheduler, such as `dagu start-all`.")


async def _run(installation: Installation, dag: str, run_id: str, launch: Callable[[str], object]) -> Attempt:
    def stop() -> None:
        with suppress(DaguError):
            control.stop(installation, dag, run_id, "interrupted")

    def show() -> Attempt:
        first = history.details(installation, dag, run_id)
        output.say_marked(State.RUNNING, f"{dag}: run {run_id}, attempt {first.attempt.number}")
        if labels := control.unmet_labels(installation, first.attempt):
            output.warn(f"no coordinator is running, so it runs here, without {describe_labels(labels)}")
        try:
            return follow.show_run(installation, first).attempt
        except BrokenPipeError:
            stop()
            raise

    def halt() -> None:
        worker.halt()
        if not worker.active_runs:  # It is on another machine, and that one is not answering.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)

    async with processes.local_worker(installation, Health(), service=False) as (manager, _, worker):
        await worker.wait_until_connected()
        processes.on_signals(stop, halt)
        launch(manager.instance)
        return await asyncio.to_thread(show)


def _how_to_answer(run: Attempt, question: pb.Question) -> str:
    required = json.loads(question.form or "{}").get("required", question.required)
    words = ["human-task", "complete"] if question.is_task else ["approve"]
    words += [run.dag, "--run-id", run.run_id, "--step", question.step_id or question.step]
    return f"dagu {shlex.join(words)}{''.join(f' --input {name}=...' for name in required)}"


def _conclude(run: Attempt) -> None:
    took = output.elapsed(run.started_at, run.finished_at) or "0ms"
    text = f"{run.dag}: {run.state.replace('_', ' ')} in {took}"
    if run.error:
        text += f": {run.error}"
    # A precondition that is not met means that there was nothing to do, which is no failure.
    if run.state.successful or (run.state is State.ABORTED and run.error.startswith(UNMET)):
        output.say_marked(run.state, text)
        return
    print(output.marked(run.state, text, sys.stderr), file=sys.stderr)
    if run.retry_at:
        output.say(f"A retry is due at {rfc3339(run.retry_at)}, if a scheduler is running.")
    raise typer.Exit(1)
