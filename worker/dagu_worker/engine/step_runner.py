"""One step from start to end: preconditions, retries, repeats, and whether a failure is forgiven."""

import asyncio
import os
import signal
from collections.abc import Awaitable, Iterator
from dataclasses import replace
from typing import TypeVar

from dagu_common import clock, extras, logfmt
from dagu_common.backoff import Backoff
from dagu_common.errors import DaguError, explain
from dagu_common.file_names import file_name, run_directory
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.trace_context import TRACEPARENT
from dagu_common.text import from_bytes, snake_case
from dagu_common.workflow.fields import Node, parse
from dagu_common.workflow.patterns import matcher
from dagu_common.workflow.policies import NUMBER, Condition, ContinueOn, Repeat, StepRetry
from dagu_common.workflow.step import SHELL, Step
from dagu_worker.engine.graph import Passage
from dagu_worker.engine.run import Run
from dagu_worker.errors import SkippedError, StepError
from dagu_worker.file_access import joined
from dagu_worker.removal import remove_file
from dagu_worker.runtimes.process_tree import ProcessTree
from dagu_worker.runtimes.usage import Usage
from dagu_worker.steps import ACTIONS
from dagu_worker.steps.action import Action, RunBody, StepContext
from dagu_worker.steps.shell import step_shell
from dagu_worker.values import outputs
from dagu_worker.values.conditions import first_unmet
from dagu_worker.values.environment import Environment
from dagu_worker.values.output_stream import OutputStream
from dagu_worker.values.run_environment import set_variables, usable_directory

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
        self._supervision = replace(
            environment.supervision,
            signal=signal.Signals[step.signal_on_stop],
            tree=ProcessTree(),
            usage=self._usage,
        )
        self._span = run.trace.begin_step(environment) if run.trace else None
        self._last_start = 0  # Where in stdout the latest execution began.

    async def run(self) -> Passage:
        status = self._status
        await self._supervision.cleared()
        status.state, status.started_at, status.attempt = pb.RUNNING, clock.now(), self._run.task.attempt
        self._run.delivery.changed()
        try:
            await self._prepare()
            conditions = self._step.preconditions
            if conditions and (unmet := await self._in_time(first_unmet(conditions, self._asking()))):
                raise SkippedError(unmet)
            await self._repeat()
            return await self._succeed(pb.PARTIALLY_SUCCEEDED if self._is_partial else pb.SUCCEEDED)
        except SkippedError as reason:
            status.state, status.error = pb.SKIPPED, self._run.explain(reason)
            return passage_of_skipped(self._step)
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
            status.finished_at = clock.now()
            if self._run.trace and self._span:
                self._run.trace.end_step(self._span, status)

    async def _prepare(self) -> None:
        step, environment = self._step, self._environment
        stdout_file, stderr_file = self._stdout.log.path, self._stderr.log.path
        named = {
            "context.step.name": step.name,
            "context.paths.step_output_file": self._output_file,
            "context.paths.step_stdout_file": stdout_file,
            "context.paths.step_stderr_file": stderr_file,
        }
        if step.id:
            named["context.step.id"] = step.id
        variables = {**environment.scope.variables, "PWD": environment.cwd}
        variables["DAG_RUN_STEP_NAME"] = variables["DAG_STEP_NAME"] = step.name
        if self._span:
            variables[TRACEPARENT] = self._span.context.traceparent
        scope = replace(environment.scope, variables=variables, named={**environment.scope.named, **named})
        environment = replace(environment, scope=scope, supervision=self._supervision)
        if step.working_dir and not (step.ssh or step.action == "ssh.run"):  # Then it is that host's.
            preview = {name: scope.expand(text) for name, text in step.env if name not in variables}
            wanted = joined(
                environment.cwd,
                await environment.seeing(variables | preview).resolve(step.working_dir, blank=False),
            )
            variables["PWD"] = usable_directory(os.path.normpath(wanted))
            environment = replace(environment, cwd=variables["PWD"])
        if step.env:
            await set_variables(variables, step.env, environment)
        variables.update(
            DAG_RUN_STEP_STDOUT_FILE=stdout_file,
            DAG_RUN_STEP_STDERR_FILE=stderr_file,
            DAG_EXECUTION_LOG_PATH=stdout_file,
            DAGU_OUTPUT_FILE=self._output_file,
        )
        if step.action == SHELL and step.with_:
            environment = replace(environment, shell=step_shell(step, environment))
        self._environment = environment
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

    async def _open_files(self) -> None:
        run, environment = self._run, self._asking()
        log_dir = run.dag.log_dir and await environment.resolve_path(run.dag.log_dir)
        for stream, output, redirect in (
            ("stdout", self._stdout, self._step.stdout),
            ("stderr", self._stderr, self._step.stderr),
        ):
            if redirect and redirect.path:
                output.also_to(await environment.resolve_path(redirect.path))
            if redirect and redirect.artifact:
                path = await environment.resolve(redirect.artifact, blank=False)
                output.also_as(run.artifacts.path_of(path))
            if log_dir and (stream == "stdout" or output is not self._stdout):
                directory = run_directory(log_dir, run.dag.name, run.task.run_id)
                output.also_to(os.path.join(directory, f"{file_name(self._status.name)}.{stream}"))

    async def _repeat(self) -> None:
        policy, status = self._step.repeat_policy, self._status
        await self._open_files()
        if not policy or not policy.mode:
            await self._retry()
            return
        limit = await self._number(policy.limit, "repeat_policy.limit")
        waits = await self._waits(policy, "repeat_policy")
        while True:
            failure = None
            try:
                await self._retry()
            except DaguError as error:
                failure = error
            status.executions += 1
            if status.executions == limit or not await self._repeats(policy, failure):
                break
            self._run.delivery.changed()
            await asyncio.sleep(waits.delay(status.executions - 1))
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
        limit = await self._number(policy.limit, "retry_policy.limit")
        waits = await self._waits(policy, "retry_policy")
        for done in range(int(limit)):
            try:
                await self._execute()
            except DaguError as error:
                if policy.exit_code and _exit_code(error) not in policy.exit_code:
                    raise
                status.state, status.error = pb.RETRYING, self._run.explain(error)
                self._run.delivery.changed()
                await asyncio.sleep(waits.delay(done))
                status.state, status.error, status.retries = pb.RUNNING, "", status.retries + 1
                self._run.delivery.changed()
            else:
                return
        await self._execute()

    async def _execute(self) -> None:
        step, run = self._step, self._run
        action = ACTIONS[step.action]
        context = StepContext(
            run, step, self._status, self._environment, self._stdout, self._stderr, self._run_body
        )
        await self._supervision.cleared()
        self._reset()
        try:
            await self._in_time(self._act(action, context))
        finally:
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
        forgiven = rule is not None and await self._forgives(rule)
        succeeds = forgiven and rule is not None and rule.mark_success
        # A fan-out's summary says which items failed, and older files read what a forgiven step printed.
        has_output = step.parallel or step.foreach or succeeds or (forgiven and self._environment.classic)
        if step.variable and has_output:
            text = self._stdout.captured(or_nothing=True)
            self.outputs = [outputs.Output(pb.Value.VARIABLE, step.variable, text)]
        if succeeds:
            return await self._succeed(pb.SUCCEEDED)
        return Passage.OPEN if forgiven else Passage.BLOCK

    async def _forgives(self, rule: ContinueOn) -> bool:
        if rule.failure or self._status.exit_code in rule.exit_code:
            return True
        return bool(rule.output) and await asyncio.to_thread(self._printed, rule.output)

    def _printed(self, texts: tuple[str, ...]) -> bool:
        return any(
            matcher(text[3:])(line) if text.startswith("re:") else text in line
            for line in self._stdout_lines()
            for text in texts
        )

    def _stdout_lines(self) -> Iterator[str]:
        if self._stdout.log.size:
            with open(self._stdout.log.existing_path(), "rb") as file:
                file.seek(self._last_start)
                while line := file.readline(1 << 20):
                    yield from_bytes(line).rstrip("\r\n")

    async def _number(self, text: str, key: str) -> float:
        environment = self._asking()
        value = (
            await environment.evaluate(text) if environment.classic else environment.scope.expand(text)
        ).strip()
        if value == text and "$" in text:
            raise StepError(f'{key} must be a whole number, but "{text}" has no value')
        if not NUMBER.fullmatch(value) or (key.endswith("limit") and not value.isdecimal()):
            raise StepError(f'{key} must be a whole number, but "{text}" is "{value}"')
        return float(value)

    async def _waits(self, policy: StepRetry | Repeat, key: str) -> Backoff:
        interval = await self._number(policy.interval_sec, f"{key}.interval_sec")
        longest = await self._number(policy.max_interval_sec, f"{key}.max_interval_sec")
        return Backoff(interval, policy.backoff, longest)


def passage_of_skipped(step: Step) -> Passage:
    return Passage.OPEN if step.continue_on and step.continue_on.skipped else Passage.SKIP


def _exit_code(error: DaguError | None) -> int:
    if error is None:
        return 0
    return error.exit_code if isinstance(error, StepError) else 1
