"""An attempt's handlers, and the mail that goes with them."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import is_asking, run_log
from dagu_worker.engine import run_mail
from dagu_worker.engine.failure import with_failure
from dagu_worker.engine.flow import Flow
from dagu_worker.engine.graph import Passage
from dagu_worker.engine.parking import Parking
from dagu_worker.engine.run import Run
from dagu_worker.engine.step_runner import StepRunner
from dagu_worker.removal import remove_file
from dagu_worker.values.environment import Environment

Outcome = tuple[pb.State, str]


class Handlers:
    def __init__(self, run: Run, flow: Flow) -> None:
        self._run, self._flow, self._status = run, flow, run.delivery.status
        self.variables: dict[str, str] = {}  # What those that have run have set.
        self.log_file, self._wrote_log = run.resources.spool.new_path("run.log"), False

    async def conclude(
        self,
        outcome: Outcome,
        environment: Environment,
        stoppable: Callable[[Awaitable[Outcome]], Awaitable[Outcome]],
        is_called_off: Callable[[], bool],
    ) -> Outcome:
        """Run those for an outcome. One that fails turns a success into a failure."""
        run, (state, error) = self._run, outcome
        environment = self._flow.environment_after(environment, declared=False)
        if state == pb.WAITING:
            asking = [each for each in self._status.steps if is_asking(each)]
            if all(
                run.task.continues and each.attempt != run.task.attempt for each in asking
            ):  # None is new.
                return outcome
            self.variables["DAG_WAITING_STEPS"] = ",".join(each.name for each in asking)
        is_whole = not (state == pb.PARTIALLY_SUCCEEDED and error)  # Steps are left after `retry --step`.
        for event in _events(state, run.task.will_retry) if is_whole else ("exit",):
            if is_called_off():
                break
            told = replace(environment, scope=with_failure(environment.scope, run, state, error))
            handler_state, handler_error = await stoppable(self.run(event, told, state))
            if State.of(state).successful and handler_state in (pb.FAILED, pb.ABORTED):
                state, error = handler_state, handler_error
        is_final = not run.task.will_retry if state == pb.FAILED else is_whole
        if run.dag.mail_on and not is_called_off() and is_final:
            await run_mail.report_run(run, environment, state, error)
        return state, error

    async def run(self, event: str, environment: Environment, state: pb.State) -> Outcome:
        run = self._run
        if (step := getattr(run.dag.handler_on, event, None)) is None:
            return pb.SKIPPED, ""
        self.write_log()
        word = State.of(state).value
        scope = replace(
            environment.scope,
            variables={**self.variables, **environment.scope.variables, "DAG_RUN_STATUS": word},
            named={**environment.scope.named, "context.run.status": word},
        )
        status, told = self._status.handlers.add(name=step.name), replace(environment, scope=scope)
        run.delivery.changed(urgent=True)
        runner = StepRunner(run, step, status, told, self._flow.run_body, Parking(run.delivery))
        passage = await runner.run()
        status.outputs.extend(run.seal(runner.outputs))
        self.variables |= {each.name: each.text for each in runner.outputs if each.kind == pb.Value.VARIABLE}
        if status.state == pb.FAILED:
            run.tails.keep(status, fails_run=passage is Passage.BLOCK)
        if passage is Passage.BLOCK:
            return pb.FAILED, f"the {event} handler failed: {status.error}"
        return pb.SUCCEEDED, ""

    def write_log(self) -> None:
        self._wrote_log = True
        with suppress(OSError), open(self.log_file, "w", encoding="utf-8") as file:
            file.write(run_log(self._status))

    def close(self) -> None:
        if self._wrote_log:
            remove_file(self.log_file)


def _events(state: pb.State, will_retry: bool) -> tuple[str, ...]:
    """The handlers that an outcome calls for, in order."""
    if state == pb.WAITING:
        return ("wait",)
    if State.of(state).successful:
        return "success", "exit"
    if state == pb.ABORTED:
        return "abort", "exit"
    return ("exit",) if will_retry and state == pb.FAILED else ("failure", "exit")
