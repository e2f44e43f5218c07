"""One step from start to end: preconditions, retries, repeats, and whether a failure is forgiven."""

import asyncio
import signal
from collections.abc import Awaitable
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeVar

from dagu_common import clock, extras, logfmt
from dagu_common.errors import DaguError, explain
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.trace_context import TRACEPARENT
from dagu_common.text import snake_case
from dagu_common.workflow.fields import Node, parse
from dagu_common.workflow.policies import Condition, Repeat
from dagu_common.workflow.step import Step
from dagu_worker.engine.forgiveness import forgives
from dagu_worker.engine.graph import Passage
from dagu_worker.engine.holding import holding
from dagu_worker.engine.parking import Parking
from dagu_worker.engine.pauses import StepPauses
from dagu_worker.engine.policy_values import backoff_of, number_of
from dagu_worker.engine.run import Run
from dagu_worker.engine.step_environment import StepFiles, environment_of, open_copies
from dagu_worker.errors import RejectedError, SkippedError, StepError, SuspendedError
from dagu_worker.removal import remove_file
from dagu_worker.runtimes.guard import Deadline
from dagu_worker.runtimes.process_tree import ProcessTree
from dagu_worker.runtimes.usage import Usage
from dagu_worker.steps import ACTIONS
from dagu_worker.steps.action import Action, RunBody, StepContext
from dagu_worker.values import outputs
from dagu_worker.values.conditions import first_unmet
from dagu_worker.values.environment import Environment
from dagu_worker.values.output_stream import OutputStream

T = TypeVar("T")
_TIMED_OUT = 124  # As timeout(1) reports it.


class StepRunner:
    def __init__(
        self,
        run: Run,
        step: Step,
        status: pb.StepStatus,
        environment: Environment,
        run_body: RunBody,
        parking: Parking,
        *,
        in_body: bool = False,
    ) -> None:
        self._run_body = run_body
        self._files = None if in_body else run.files  # The step around a body stores what that leaves.
        self._is_partial = False
        self.outputs: list[outputs.Output] = []
        self._run, self._step, self._status, self._environment = run, step, status, environment
        self._stdout = self._stderr = OutputStream(run.log(status.name, pb.STDOUT), run.secrets)
        self._captures = outputs.captures(step)
        self._merged = (step.log_output or run.dag.log_output) == "merged"
        if not self._merged or any(self._captures) or step.stdout or step.stderr:
            log = self._stdout.log if self._merged else run.log(status.name, pb.STDERR)
            self._stderr = OutputStream(log, run.secrets)
        self._output_file = run.resources.spool.new_path("outputs")
        self._dag_shell = environment.shell
        self._usage = Usage()
        self._pauses = StepPauses(run, status, parking)
        self._lock_deadline = Deadline() if step.lock and not environment.supervision.deadline else None
        self._supervision = replace(
            environment.supervision,
            deadline=self._lock_deadline or environment.supervision.deadline,
            signal=signal.Signals[step.signal_on_stop],
            tree=ProcessTree(),
            usage=self._usage,
        )
        self._span = run.trace.begin_step(environment) if run.trace else None
        self._last_start = 0  # Where in stdout the latest execution began.

    async def run(self) -> Passage:
        status = self._status
        await self._supervision.cleared()
        status.state, status.attempt = pb.RUNNING, self._run.task.attempt
        status.started_at = status.started_at or clock.now()
        self._run.delivery.changed()
        try:
            await self._prepare()
            conditions = () if self._pauses.resumed else self._step.preconditions
            if conditions and (unmet := await self._in_time(first_unmet(conditions, self._asking()))):
                raise SkippedError(unmet)
            await self._repeat()
            return await self._succeed(pb.PARTIALLY_SUCCEEDED if self._is_partial else pb.SUCCEEDED)
        except SkippedError as reason:
            status.state, status.error = pb.SKIPPED, self._run.explain(reason)
            return passage_of_skipped(self._step)
        except SuspendedError:
            return Passage.WAIT
        except RejectedError as reason:
            status.state, status.error = pb.REJECTED, self._run.explain(reason)
            return Passage.BLOCK
        except DaguError as error:
            return await self._fail(error)
        except asyncio.CancelledError:
            await self._run.resources.runtime.stop(self._supervision)  # It may be between two tries.
            status.state, status.error = pb.ABORTED, ""
            raise
        except Exception as error:  # noqa: BLE001 - a bug in one step type must fail only its step
            logfmt.bug("A step raised an unexpected error", step=status.name)
            return await self._fail(StepError(f"internal error: {error!r}"))
        finally:
            self._stderr.flush()
            self._stdout.close()
            self._stderr.close()
            self._run.resources.runtime.release(self._supervision)
            self._usage.record(status)
            remove_file(self._output_file)
            status.finished_at = 0 if status.state == pb.WAITING else clock.now()
            if self._run.trace and self._span:
                self._run.trace.end_step(self._span, status)

    async def _prepare(self) -> None:
        files = StepFiles(self._stdout.log.path, self._stderr.log.path, self._output_file)
        provided = {TRACEPARENT: self._span.context.traceparent} if self._span else {}
        supervised = replace(self._environment, supervision=self._supervision)
        self._environment = await environment_of(self._step, supervised, files, provided)
        if self._run.mentions_own_files:
            self._stdout.log.existing_path()
            self._stderr.log.existing_path()

    def _asking(self) -> Environment:
        """Where conditions run. A classic script's interpreter, such as Python, is not their shell."""
        environment = self._environment
        return (
            replace(environment, shell=self._dag_shell)
            if environment.classic and not environment.shell.is_posix
            else environment
        )

    async def _repeat(self) -> None:
        policy, status = self._step.repeat_policy, self._status
        await open_copies(self._run, self._step, status.name, self._asking(), self._stdout, self._stderr)
        if (resumed := self._pauses.resumed) and resumed.kind in (pb.Wait.RETRY, pb.Wait.REPEAT):
            await self._pauses.until(resumed.kind, resumed.until)
            self._pauses.resumed, status.error = None, ""
            status.retries += resumed.kind == pb.Wait.RETRY
        if not policy or not policy.mode:
            await self._retry()
            return
        limit = await number_of(self._asking(), policy.limit, "repeat_policy.limit")
        waits = await backoff_of(self._asking(), policy, "repeat_policy")
        while True:
            failure = None
            try:
                await self._retry()
            except DaguError as error:
                failure = error
            status.executions, self._pauses.tries = status.executions + 1, 0
            if status.executions == limit or not await self._repeats(policy, failure):
                break
            self._run.delivery.changed()
            await self._pauses.between_executions(pb.Wait.REPEAT, waits.delay(status.executions - 1))
        if failure:
            raise failure

    async def _repeats(self, policy: Repeat, failure: DaguError | None) -> bool:
        if policy.condition:
            fresh = {output.name: output.text for output in self.outputs if output.kind == pb.Value.VARIABLE}
            environment = self._asking().seeing({**self._environment.scope.variables, **fresh})
            condition = Condition.model_construct(condition=policy.condition, expected=policy.expected)
            holds = await self._in_time(first_unmet([condition], environment)) is None
        elif policy.exit_code:
            holds = _exit_code(failure) in policy.exit_code
        else:
            holds = not failure
        return holds == (policy.mode == "while")

    async def _retry(self) -> None:
        policy, status = self._step.retry_policy, self._status
        if not policy:
            await self._execute()
            return
        limit = await number_of(self._asking(), policy.limit, "retry_policy.limit")
        waits = await backoff_of(self._asking(), policy, "retry_policy")
        for done in range(self._pauses.tries, int(limit)):
            try:
                await self._execute()
            except DaguError as error:
                if policy.exit_code and _exit_code(error) not in policy.exit_code:
                    raise
                status.state, status.error = pb.RETRYING, self._run.explain(error)
                self._run.delivery.changed()
                self._pauses.tries = done + 1
                await self._pauses.between_executions(pb.Wait.RETRY, waits.delay(done))
                status.state, status.error, status.retries = pb.RUNNING, "", status.retries + 1
                self._run.delivery.changed()
            else:
                return
        await self._execute()

    async def _execute(self) -> None:
        step, run = self._step, self._run
        action = ACTIONS[step.action]
        context = StepContext(
            run,
            step,
            self._status,
            self._environment,
            self._stdout,
            self._stderr,
            self._run_body,
            self._pauses,
        )
        scope = self._environment.scope
        held = (
            holding(run, step, self._status, scope, self._lock_deadline) if step.is_limited else nullcontext()
        )
        try:
            async with held:
                await self._supervision.cleared()
                self._reset()
                await self._in_time(self._act(action, context))
        finally:
            self._pauses.resumed = None
            self._stdout.flush()
            self._stderr.flush()
        self._stdout.check_files()
        self._stderr.check_files()
        limit = run.dag.max_output_size
        file = self._output_file if step.outputs or run.mentions_own_files else None
        collected = outputs.collect(step, self._environment, self._stdout, self._stderr, file, limit)
        self.outputs = context.outputs + collected
        self._is_partial, self._status.exit_code = context.partial, 0

    async def _succeed(self, state: pb.State) -> Passage:
        """A later attempt may keep a success, so its files are stored first. Nothing forgives their loss."""
        status = self._status
        if self._files:
            try:
                await self._files.keep(self._step, status, self._environment.cwd)
            except DaguError as error:
                status.state, status.error, self.outputs = pb.FAILED, self._run.explain(error), []
                return Passage.BLOCK
        status.state, status.error = state, ""
        return Passage.OPEN

    async def _in_time(self, work: Awaitable[T]) -> T:
        """Each execution has the step's whole timeout, and so has each check of its conditions."""
        if not (seconds := self._step.timeout_sec):
            return await work
        try:
            async with asyncio.timeout(seconds) as deadline:
                return await work
        except TimeoutError:
            if not deadline.expired():
                raise
            raise StepError(f"timed out after {seconds:g}s", _TIMED_OUT) from None

    async def _act(self, action: Action[Node], context: StepContext) -> None:
        if action.extra:
            await extras.load(action.extra, self._step.action)
        await action.run(context, await self._options(action) if self._step.with_ else action.defaults)

    async def _options(self, action: Action[Node]) -> Node:
        environment = self._environment if action.classic else replace(self._environment, classic=False)
        given = {
            key: value if snake_case(key) in action.unexpanded else await environment.resolve_all(value)
            for key, value in self._step.with_.items()
        }
        return parse(action.options, given)

    def _reset(self) -> None:
        """Each execution starts with no outputs and an empty output file."""
        self.outputs, self._last_start = [], self._stdout.log.size
        self._status.ClearField("wait")  # One that a timeout cut short.
        for output, wanted in zip((self._stdout, self._stderr), self._captures, strict=True):
            output.begin()
            if wanted:
                output.capture(self._run.dag.max_output_size)
        if self._step.outputs or self._run.mentions_own_files:
            try:
                self._run.resources.spool.restore()
                open(self._output_file, "wb").close()
            except OSError as error:
                raise StepError(f"cannot create the output file: {explain(error)}") from None

    async def _fail(self, error: DaguError) -> Passage:
        step, status = self._step, self._status
        status.state, status.error, status.exit_code = pb.FAILED, self._run.explain(error), _exit_code(error)
        self.outputs = []
        rule = step.continue_on
        forgiven = rule is not None and await forgives(
            rule, status.exit_code, self._stdout.log, self._last_start
        )
        succeeds = forgiven and rule is not None and rule.mark_success
        # A fan-out's summary says which items failed, and older files read what a forgiven step printed.
        has_output = step.parallel or step.foreach or succeeds or (forgiven and self._environment.classic)
        if step.variable and has_output:
            text = self._stdout.captured(or_nothing=True)
            self.outputs = [outputs.Output(pb.Value.VARIABLE, step.variable, text)]
        if succeeds:
            return await self._succeed(pb.SUCCEEDED)
        return Passage.OPEN if forgiven else Passage.BLOCK


def passage_of_skipped(step: Step) -> Passage:
    return Passage.OPEN if step.continue_on and step.continue_on.skipped else Passage.SKIP


def _exit_code(error: DaguError | None) -> int:
    if error is None:
        return 0
    return error.exit_code if isinstance(error, StepError) else 1
