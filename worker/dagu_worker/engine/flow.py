"""Running a list of steps in dependency order: a DAG's own, or one item's `foreach` body."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from dagu_common import clock
from dagu_common.errors import DaguError
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import LEFT_TO_RUN, State
from dagu_common.protocol.status import is_asking
from dagu_common.workflow.step import Step
from dagu_worker.concurrency import cancel_all
from dagu_worker.engine import asking, run_mail
from dagu_worker.engine.graph import Graph, Passage, upstream
from dagu_worker.engine.parking import Parking
from dagu_worker.engine.run import Run
from dagu_worker.engine.step_runner import StepRunner, passage_of_skipped
from dagu_worker.errors import RejectedError, StepError, SuspendedError
from dagu_worker.steps.action import BodyResult
from dagu_worker.steps.router import CHOSEN
from dagu_worker.values.environment import Environment
from dagu_worker.values.outputs import Output, read_json

_SKIPPED_UPSTREAM = "an upstream step was skipped"
_EVERY_STEP = -1  # As a bit set.


class Flow:
    def __init__(
        self, run: Run, steps: Sequence[Step], statuses: Sequence[pb.StepStatus], *, reported: bool
    ) -> None:
        """Outputs are part of the status only if `reported`: a retry has no use for a body's."""
        self._run, self._steps, self._statuses, self._reported = run, steps, statuses, reported
        number = {step.name: index for index, step in enumerate(steps)}
        self._depends = [[number[name] for name in step.depends] for step in steps]
        self._by_alias = number | {step.id: index for index, step in enumerate(steps) if step.id}
        self._outputs: dict[int, list[Output]] = {}
        self._ancestors: dict[int, int] = {}  # As bit sets, which keeps a long chain cheap.
        self._kept: set[int] = set()
        self._is_rejected = False
        self._carried: set[int] = set()
        self._blocked: list[int] = []

    def keep(self, index: int) -> None:
        """Take a step's result from its status, which an earlier attempt filled in."""
        status, rule = self._statuses[index], self._steps[index].continue_on
        self._kept.add(index)
        self._run.count_outputs(list(status.outputs))
        # What the step printed is not at hand, but a run that did not fail has forgiven it.
        forgiven = rule and (
            rule.failure
            or status.exit_code in rule.exit_code
            or self._run.task.previous_status.state in (pb.PARTIALLY_SUCCEEDED, pb.WAITING)
        )
        if status.state == pb.FAILED and not forgiven:
            self._blocked.append(index)

    def carry(self, index: int) -> None:
        """Go on from a step's status. Unlike a kept one, it still decides for the steps after it."""
        self._carried.add(index)
        self._run.count_outputs(list(self._statuses[index].outputs))

    async def run(self, environment: Environment, limit: int = 0) -> None:
        self.restore_outputs()
        graph = Graph(self._depends, limit, self._kept)
        finished: asyncio.Queue[asyncio.Task[Passage] | None] = asyncio.Queue()
        parking = Parking(
            self._run.delivery, graph if self._reported else None, lambda: finished.put_nowait(None)
        )
        running: dict[asyncio.Task[Passage], int] = {}
        try:
            while not graph.done:
                if not graph.can_start:
                    parking.close_if_idle()
                    if task := await finished.get():
                        graph.finish(running.pop(task), task.result())
                else:
                    index, passage = graph.start()
                    if passage is not Passage.OPEN:
                        graph.finish(index, self._pass_over(index, passage))
                    elif running or graph.has_ready:
                        task = asyncio.create_task(self._run_step(index, environment, parking))
                        task.add_done_callback(finished.put_nowait)
                        running[task] = index
                        await asyncio.sleep(0)  # A wide fan-out must leave room for heartbeats and reaping.
                    else:
                        graph.finish(index, await self._run_step(index, environment, parking))
                if not graph.done:
                    self._run.delivery.changed(urgent=True)
        except BaseException:
            await cancel_all(list(running))
            raise

    async def run_body(
        self, outer: pb.StepStatus, item: int, steps: Sequence[Step], environment: Environment
    ) -> BodyResult:
        run = self._run
        statuses = [run.item_status(f"{outer.name}[{item}].{step.name}") for step in steps]
        if round_ := run.round_of(outer):
            run.outer_rounds.update((status.name, round_) for status in statuses)
        body = Flow(run, steps, statuses, reported=False)
        await body.run(environment, run.dag.max_active_steps)
        state, error = body.outcome()
        if state == pb.REJECTED:  # By way of a child. The other items stop.
            raise RejectedError(error)
        return BodyResult(
            error if state == pb.FAILED else None, body.environment_after(environment, declared=True).scope
        )

    def restore_outputs(self) -> None:
        for index in sorted(self._kept | self._carried, key=lambda index: self._statuses[index].finished_at):
            if values := self._statuses[index].outputs:
                self._outputs[index] = [
                    Output(each.kind, each.name, self._run.secrets.unseal(each)) for each in values
                ]

    def outcome(self) -> tuple[pb.State, str]:
        if rejected := next((each for each in self._statuses if each.state == pb.REJECTED), None):
            return pb.REJECTED, f'step "{rejected.name}": {rejected.error}'
        if self._blocked:
            first = self._statuses[self._blocked[0]]
            return pb.FAILED, f'step "{first.name}" failed: {first.error}'
        states = {status.state for status in self._statuses}
        if pb.WAITING in states:
            return pb.WAITING, ""
        if states & {pb.ABORTED, pb.NOT_STARTED} or any(map(self._is_skipped_in_vain, self._kept)):
            return pb.PARTIALLY_SUCCEEDED, LEFT_TO_RUN
        if states & {pb.FAILED, pb.PARTIALLY_SUCCEEDED}:
            return pb.PARTIALLY_SUCCEEDED, ""
        return pb.SUCCEEDED, ""

    def environment_after(self, environment: Environment, *, declared: bool) -> Environment:
        """An environment that sees what every step left. Only with `declared` does it see `steps.*`."""
        return self._seeing(environment, list(self._outputs), _EVERY_STEP, declared)

    def _is_skipped_in_vain(self, index: int) -> bool:
        """Whether it was skipped along with a step that has run since."""
        held_back = any(self._statuses[other].state == pb.SKIPPED for other in self._depends[index])
        return self._statuses[index].error == _SKIPPED_UPSTREAM and not held_back

    def _pass_over(self, index: int, passage: Passage) -> Passage:
        status = self._statuses[index]
        status.finished_at = clock.now()
        if passage is Passage.SKIP:
            status.state, status.error = pb.SKIPPED, _SKIPPED_UPSTREAM
            return passage_of_skipped(self._steps[index])
        status.state, status.error = (
            pb.ABORTED,
            "an upstream step was rejected" if self._is_rejected else "an upstream step failed",
        )
        return Passage.BLOCK

    async def _run_step(self, index: int, environment: Environment, parking: Parking) -> Passage:
        run, step, status = self._run, self._steps[index], self._statuses[index]
        if step.router_ and not self._is_chosen(step):
            status.state, status.finished_at = pb.SKIPPED, clock.now()
            status.error = f'step "{step.router_}" did not route to it'
            return Passage.OPEN  # So that a step after several routes runs, whichever was taken.
        if index in self._carried and status.state != pb.WAITING:  # A failure that blocks ends in no wait.
            return passage_of_skipped(step) if status.state == pb.SKIPPED else Passage.OPEN
        if self._depends[index]:
            environment = self._seeing(
                environment, self._producers_for(index), self._ancestors_of(index), declared=True
            )
        passage = Passage.WAIT
        if not is_asking(status):
            told = asking.after_push_backs(run, step, environment) if self._reported else environment
            runner = StepRunner(run, step, status, told, self.run_body, parking, in_body=not self._reported)
            passage = self._take(index, await runner.run(), runner.outputs)
            if step.asks and State.of(status.state).successful:
                asking.begin(run, step, status, told)
        if is_asking(status):
            passage = await self._ask(index, environment, parking)
        self._is_rejected |= status.state == pb.REJECTED
        if passage is Passage.BLOCK:
            self._blocked.append(index)
        if status.state == pb.FAILED:
            run.tails.keep(status, fails_run=self._reported and passage is Passage.BLOCK)
        if status.state == pb.FAILED and step.mail_on_error:
            await run_mail.report_step(run, environment, status)
        return passage

    async def _ask(self, index: int, environment: Environment, parking: Parking) -> Passage:
        step, status = self._steps[index], self._statuses[index]
        try:
            given = await asking.settle(self._run, step, status, environment, parking)
        except SuspendedError:
            return Passage.WAIT
        except RejectedError as reason:
            status.state, status.error = pb.REJECTED, self._run.explain(reason)
            return Passage.BLOCK
        except DaguError as error:
            status.state, status.error = pb.FAILED, self._run.explain(error)
            # Only a timeout is forgiven: no fault of ours may stand in for a person's yes.
            if not (isinstance(error, StepError) and step.continue_on and step.continue_on.failure):
                return Passage.BLOCK
            if step.continue_on.mark_success:
                status.state, status.error = pb.SUCCEEDED, ""
            return Passage.OPEN
        return self._take(index, Passage.OPEN, given)

    def _take(self, index: int, passage: Passage, outputs: list[Output]) -> Passage:
        status = self._statuses[index]
        try:
            if outputs and self._reported:
                status.outputs.extend(self._run.seal(outputs))
        except DaguError as error:
            status.state, status.error = pb.FAILED, str(error)
            return Passage.BLOCK
        if outputs:
            self._outputs[index] = [*self._outputs.get(index, ()), *outputs]
        return passage

    def _is_chosen(self, step: Step) -> bool:
        outputs = self._outputs.get(self._by_alias[step.router_], ())
        chosen = next((read_json(each.text) for each in outputs if each.name == CHOSEN), ())
        return step.name in chosen or step.id in chosen

    def _ancestors_of(self, index: int) -> int:
        if index not in self._ancestors:
            direct = self._depends[index]
            known = all(other in self._ancestors or not self._depends[other] for other in direct)
            bits = 0
            for other in direct if known else upstream(self._depends, index):
                bits |= 1 << other | self._ancestors.get(other, 0)
            self._ancestors[index] = bits
        return self._ancestors[index]

    def _producers_for(self, index: int) -> list[int]:
        """The steps whose outputs `index` sees. Where two set one variable, the later in this list wins."""
        ancestors = self._ancestors_of(index)
        producers = [other for other in self._outputs if ancestors >> other & 1]
        names = [self._steps[other].variable for other in producers if self._steps[other].variable]
        if len(set(names)) == len(names) or self._run.dag.classic_:
            return producers
        return [other for other in upstream(self._depends, index) if other in self._outputs]

    def _seeing(
        self, environment: Environment, producers: list[int], visible: int, declared: bool
    ) -> Environment:
        outer = environment.scope

        def computed(path: str) -> str | None:
            strict = path.startswith("steps.")
            alias, _, field = path.removeprefix("steps.").partition(".")
            index = self._by_alias.get(alias)
            if index is None or not visible >> index & 1:
                return outer.computed(path)
            if strict and not (declared and self._steps[index].id == alias):
                return outer.computed(path)
            return self._field(index, field, strict)

        outputs = (each for index in producers for each in self._outputs[index])
        variables = {each.name: each.text for each in outputs if each.kind == pb.Value.VARIABLE}
        seen = {**outer.variables, **variables} if variables else outer.variables
        return replace(environment, scope=replace(outer, variables=seen, computed=computed))

    def _field(self, index: int, field: str, strict: bool) -> str | None:
        """`outputs.NAME` of a step, or one of the older `stdout`, `stderr`, `exit_code` and `output`."""
        status, outputs = self._statuses[index], self._outputs.get(index, [])
        step, kinds = self._steps[index], [pb.Value.DECLARED]
        # `steps.*` reads what was declared, or what a step type offers of itself.
        if not (strict and (step.action == "outputs.write" or (step.stdout and step.stdout.outputs))):
            kinds.append(pb.Value.PUBLISHED)
        if step.output_schema is not None:
            kinds.append(pb.Value.STRUCTURED)
        named = [each for each in outputs if each.kind in kinds]
        if field.startswith("outputs."):
            return next((each.inserted for each in named if f"outputs.{each.name}" == field), None)
        if strict:
            return None
        if field in ("stdout", "stderr"):
            log = self._run.logs.get((status.name, pb.STDOUT if field == "stdout" else pb.STDERR))
            return log.existing_path() if log else None
        if field in ("exit_code", "exitCode"):
            return str(status.exit_code)
        if field == "outputs" and named:
            return to_json({each.name: each.inserted for each in named})
        return _whole_output(outputs) if field == "output" else None


def _whole_output(outputs: list[Output]) -> str | None:
    """A step's structured values as one object, or else what it captured in a variable."""
    structured = {each.name: read_json(each.text) for each in outputs if each.kind == pb.Value.STRUCTURED}
    if structured:
        return to_json(structured)
    return next((each.text for each in outputs if each.kind == pb.Value.VARIABLE), None)
