"""One attempt from its task to its final status: set-up, steps, handlers, clean-up.

Stopping is cancellation of the attempt's own task, which reaches whatever it is waiting for.
"""

import asyncio
import os
import signal
from collections.abc import Awaitable, Mapping
from contextlib import AsyncExitStack

from dagu_common import clock, logfmt
from dagu_common.errors import DaguError
from dagu_common.file_names import run_directory
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.status import all_steps
from dagu_common.text import shorten
from dagu_worker.engine import attempt_files
from dagu_worker.engine.handlers import Handlers, Outcome
from dagu_worker.engine.resources import Resources
from dagu_worker.engine.resumption import resume
from dagu_worker.engine.run import MAX_ERROR_BYTES, Run
from dagu_worker.engine.run_container import RunContainer
from dagu_worker.files.run_files import RunFiles
from dagu_worker.link.delivery import Delivery
from dagu_worker.link.link import Link
from dagu_worker.removal import remove_tree
from dagu_worker.runtimes.cgroups import Cgroup
from dagu_worker.runtimes.guard import Deadline
from dagu_worker.runtimes.runtime import Supervision
from dagu_worker.tracing.run_trace import RunTrace, begin_trace
from dagu_worker.values.conditions import first_unmet
from dagu_worker.values.outputs import Output
from dagu_worker.values.run_environment import RunEnvironment, run_context, usable_directory

_SUCCESSFUL = (pb.SUCCEEDED, pb.PARTIALLY_SUCCEEDED)
_GOING_WELL = (*_SUCCESSFUL, pb.WAITING)


class Attempt:
    def __init__(self, resources: Resources, task: pb.Task, link: Link, delivery: Delivery) -> None:
        self._resources, self._task, self._link, self._delivery = resources, task, link, delivery
        self._status = delivery.status
        self._stopped: Outcome | None = None
        self._cancellable: asyncio.Task[object] | None = None
        self._no_handlers = False
        self._halted = False
        self._deadline: Deadline | None = None
        self._has_lapsed = False
        self._cgroup: Cgroup | None = None
        self._container: RunContainer | None = None
        self._trace: RunTrace | None = None
        self._work_dir = ""
        self._files: RunFiles | None = None
        self._closing = AsyncExitStack()

    def stop(self, reason: str, *, fenced: bool = False, failed: bool = False) -> None:
        """Stop the steps and go on to the handlers. Stopping again stops a handler."""
        if self._no_handlers:
            return
        self._no_handlers = fenced
        self._stopped = self._stopped or (pb.FAILED if failed else pb.ABORTED, reason)
        if self._cancellable:
            self._cancellable.cancel()

    def halt(self, reason: str) -> None:
        self._halted, self._no_handlers = True, False
        self.stop(reason, fenced=True, failed=True)

    def extend(self, deadline: float) -> None:
        if self._deadline:
            self._resources.runtime.extend(self._deadline, deadline)

    def lapse(self) -> None:
        if self._has_lapsed:  # Each step with a lock calls this.
            return
        logfmt.warning(
            "Stopping a run because no coordinator confirms our heartbeats", run_id=self._task.run_id
        )
        self._has_lapsed = True
        self.halt(self._lost_touch)

    async def run(self) -> None:
        status = self._status
        status.started_at = clock.now()
        try:
            state, error = await self._run_whole()
        except DaguError as fault:
            state, error = pb.FAILED, str(fault)
        except Exception as fault:  # noqa: BLE001 - whatever happens, the attempt must end and be reported
            logfmt.bug("An attempt raised an unexpected error", run_id=self._task.run_id)
            state, error = pb.FAILED, f"internal error: {type(fault).__name__}"
        if self._container:  # While the lease still holds it, and before its folders go.
            await self._container.close()
        self._link.lease.enforce()  # The guard may have killed a step while this process was frozen.
        self._link.lease.release(self)
        if self._has_lapsed:
            state, error, self._delivery.handlers_skipped = pb.FAILED, self._lost_touch, True
        await self._clean_up(keep=self._resources.local and state not in _SUCCESSFUL)
        status.state, status.error = state, shorten(error, 2 * MAX_ERROR_BYTES)
        status.finished_at = clock.now()
        if self._trace:
            self._trace.end(state, error)
        self._delivery.finish()

    @property
    def _lost_touch(self) -> str:
        why = "on_disconnect is stop" if self._deadline else "a step held a lock"
        return f"its worker lost touch with the coordinator, and {why}"

    async def _run_whole(self) -> Outcome:
        if self._task.size:
            outcome = self._stopped or await self._stoppable(self._download())
            if self._task.size:
                self._delivery.handlers_skipped = True
                return outcome
        resources, task = self._resources, self._task
        dag = resources.loader.load(task.definition)
        self._delivery.dag = dag.name
        self._run = Run(resources, task, dag, self._link, self._delivery, self.lapse)
        self._flow = resume(self._run)
        self._handlers = Handlers(self._run, self._flow)
        self._closing.callback(self._handlers.close)
        if Feature.LIMITS in dag.needs_:
            self._closing.push_async_callback(self._run.claims.close)
        self._work_dir = self._make_work_dir()
        self._files = self._run.files = attempt_files.open_files(self._run, self._work_dir)
        paths = {"work_dir": self._work_dir, "log_file": self._handlers.log_file}
        if dag.collects_:
            paths["artifacts_dir"] = self._run.artifacts.directory
        context = run_context(task, dag, self._status.started_at, paths)
        self._deadline = Deadline() if task.stop_on_disconnect else None
        self._cgroup = Cgroup(dag.limits, self._run.warn) if dag.limits else None
        supervision = Supervision(self._cleared, signal.SIGTERM, self._grace, self._deadline, self._cgroup)
        self._run_environment = RunEnvironment(
            resources.host, resources.runtime, task, dag, context, self._inherited(), supervision
        )
        self._trace = self._run.trace = begin_trace(self._run, lambda: self._run_environment.current)
        if dag.container:
            self._container = self._run.own_container = RunContainer(self._run, self._run_environment)
        state, error = self._stopped or await self._stoppable(self._run_steps_in_time())
        self._link.lease.enforce()
        if task.handlers_only:
            before = task.previous_status
            state, error = pb.ABORTED if before.state == pb.ABORTED else pb.FAILED, before.error
        error = self._run.explain(error) if error else ""
        for step in all_steps(self._status):
            if step.state == pb.ABORTED and not step.error:
                step.state = pb.FAILED if state == pb.FAILED else pb.ABORTED
                step.error = error
                if state == pb.FAILED:
                    self._run.tails.keep(step, fails_run=True)
        if state in _GOING_WELL:  # Before a handler is told so.
            state, error = await self._save_artifacts(state, error)
        return await self._save_artifacts(*await self._conclude(state, error))

    async def _save_artifacts(self, state: pb.State, error: str) -> Outcome:
        """What failed steps have left. A run does not succeed without it."""

        async def save(files: RunFiles) -> Outcome:
            await files.save_artifacts()
            return state, ""

        if not self._files or not self._files.artifacts:
            return state, error
        if self._no_handlers:  # There is no time, or nobody to take them. Those of successes are stored.
            return state, error
        if self._stopped:
            self._files.mover.calls.hurry()
        outcome, fault = await self._stoppable(save(self._files))
        if fault and state in _GOING_WELL:
            return outcome, self._run.explain(fault)
        if fault and fault not in error:
            self._run.warn(
                fault if fault.startswith("cannot") else f"some artifacts were not stored: {fault}"
            )
        return state, error

    async def _download(self) -> Outcome:
        self._task = pb.Task.FromString(await self._link.download(self._task.attempt_id))
        return pb.RUNNING, ""

    async def _cleared(self) -> None:
        """Before each command."""
        if not self._has_lapsed:
            self._link.lease.enforce()
        if self._has_lapsed:
            await asyncio.Future()  # It is about to be cancelled.
        await self._link.lease.after_stall()

    def _inherited(self) -> Mapping[str, str]:
        parent = self._link.outbox.held.get(self._task.parent_attempt_id)
        return parent.variables_for_children.get(self._task.parent_step, {}) if parent else {}

    def _grace(self) -> float:
        return 0 if self._halted else self._run.dag.max_clean_up_time_sec

    def _make_work_dir(self) -> str:
        if not self._resources.local:
            return self._resources.work_dirs.take()
        path = run_directory(self._resources.config.work_dir, self._run.dag.name, self._task.run_id)
        return usable_directory(path)

    async def _stoppable(self, work: Awaitable[Outcome]) -> Outcome:
        task = self._cancellable = asyncio.current_task()
        try:
            return await work
        except DaguError as error:
            return pb.FAILED, str(error)
        except asyncio.CancelledError:
            if not self._stopped:
                raise
            return self._stopped
        finally:
            self._cancellable = None
            while task and self._stopped and task.cancelling():
                task.uncancel()

    async def _run_steps_in_time(self) -> Outcome:
        seconds = self._run.dag.timeout_sec
        if not seconds:
            return await self._run_steps()
        try:
            async with asyncio.timeout(seconds):
                return await self._run_steps()
        except TimeoutError:
            return pb.FAILED, f"the run timed out after {seconds:g}s"

    async def _run_steps(self) -> Outcome:
        run, builder = self._run, self._run_environment
        await run.link.lease.valid()
        if self._deadline:
            run.link.lease.bind(self)
        if self._files:
            await attempt_files.lay_out(run, self._files, self._work_dir)
        await builder.build(run.secrets)
        for warning in builder.warnings():
            run.warn(warning)
        environment = builder.current
        computed = [Output(pb.Value.VARIABLE, name, value) for name, value in builder.computed.items()]
        self._status.params.extend(run.seal(computed))
        if self._task.handlers_only:
            self._flow.restore_outputs()
            return pb.FAILED, ""
        if run.mentions_own_files:
            self._handlers.write_log()
        if run.dag.delay_sec and not self._task.continues:
            self._delivery.changed()
            await asyncio.sleep(run.dag.delay_sec)
        conditions = () if self._task.continues else run.dag.preconditions
        if conditions and (unmet := await first_unmet(conditions, environment)):
            return pb.ABORTED, unmet
        if self._container:
            await self._container.open()
        state, error = await self._handlers.run("init", environment, pb.RUNNING)
        if state == pb.FAILED:
            return pb.ABORTED, error
        if self._handlers.variables:
            environment = environment.seeing({**environment.scope.variables, **self._handlers.variables})
        await self._flow.run(environment, run.dag.max_active_steps)
        return self._flow.outcome()

    async def _conclude(self, state: pb.State, error: str) -> Outcome:
        dag = self._run.dag
        if state == pb.WAITING:  # Should the run be stopped while it waits, an attempt must come for these.
            self._delivery.handlers_skipped = bool(
                dag.handler_on and (dag.handler_on.abort or dag.handler_on.exit)
            )
        if self._no_handlers or not (dag.handler_on or dag.mail_on):
            return state, error
        if self._files and self._stopped:
            self._files.mover.calls.hurry()
        environment = self._run_environment.current
        return await self._handlers.conclude(
            (state, error), environment, self._stoppable, lambda: self._no_handlers
        )

    async def _clean_up(self, *, keep: bool) -> None:
        if self._cgroup:
            self._cgroup.close()
        await self._closing.aclose()
        if self._files:
            await attempt_files.close_files(self._run, self._files, self._work_dir)
        if self._work_dir and not self._resources.local:
            self._resources.work_dirs.discard(self._work_dir)
        elif self._work_dir:  # Now, because a retry uses the same path.
            try:
                os.rmdir(self._work_dir)
            except OSError:
                if not keep:
                    await asyncio.to_thread(remove_tree, self._work_dir)
