"""What `dagu validate` points out without an error: references left as written, and idle settings.

A defect holds in every run. Any other notice depends on what a run is given.
"""

import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from dagu_common.files.paths import source_fault
from dagu_common.text import did_you_mean
from dagu_common.workflow.approvals import HUMAN_TASK
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.fields import Node
from dagu_common.workflow.policies import NUMBER, Repeat, RunRetry, StepRetry
from dagu_common.workflow.problems import MAX_SHOWN
from dagu_common.workflow.references import CONTEXT_FIELDS, FAILURE_VARIABLES, names_in, references_in
from dagu_common.workflow.step import Foreach, Step

_VARIABLE = re.compile(r"(?<!\w)'[^']*+'|\\.|\$\{([A-Za-z_]\w*)\}|\$([A-Za-z_]\w*+)(?!\.\w)", re.ASCII)
_PROVIDED = ("DAG_NAME", "DAG_RUN_ID", "DAG_RUN_LOG_FILE", "DAG_RUN_WORK_DIR", "DAG_PARAMS_JSON")
_ARTIFACTS_VARIABLE, _ARTIFACTS_OFF = "DAG_RUN_ARTIFACTS_DIR", '"artifacts.enabled" is false'
# What Dagu provides and no run of ours has, by reference or variable, with the feature that it belongs to.
_LACKING = {
    **dict.fromkeys(("context.profile.name", "context.profile.resolved_at"), "runtime profiles"),
    **dict.fromkeys(
        ("context.pushback.previous_stdout_file", "DAG_PUSHBACK_PREVIOUS_STDOUT_FILE"),
        "a file with the output from before a push-back",
    ),
    **dict.fromkeys(("DAG_DOCS_DIR", "DAG_WIKI_DIR"), "wiki pages"),
    "context.trigger.actor": "user accounts",
}
_ROOT_FIELDS = ("dotenv", "shell", "shell_args", "working_dir", "preconditions", "worker_selector")
_STEP_FIELDS = (
    *("run", "with_", "working_dir", "preconditions", "retry_policy", "repeat_policy"),
    *("parallel", "stdout", "stderr", "output", "worker_selector", "ssh", "pool", "lock", "rate_limit"),
)
_OFFERING = ("data.", "git.", "redis.")  # These actions have outputs that no step declares.
_LITERAL = ("expected", "select")
_IMPLICIT = ("path", "value")  # Longhand keys that an author seldom writes.


class Notice(NamedTuple):
    field: str  # Such as `steps[1].run`.
    reference: str  # Empty for a setting that has no effect.
    reason: str
    detail: str
    defect: bool

    def __str__(self) -> str:
        if not self.reference:
            return f"{self.field}: {self.detail} (reason={self.reason})"
        verb = "is left" if self.defect else "may be left"
        return f"{self.field}: {self.reference} {verb} unchanged: {self.detail} (reason={self.reason})"


_Verdict = tuple[str, str, bool] | None


def _form_fields(step: Step) -> Iterable[str]:
    form = step.with_.get("form") if step.action == HUMAN_TASK else None
    return (form.get("properties") or ()) if isinstance(form, dict) else ()


class _Graph:
    """Sibling steps, and the `foreach` step around them if they are a body."""

    def __init__(self, steps: tuple[Step, ...], outer: "_Visible | None" = None) -> None:
        self.outer = outer
        self.by_id = {step.id: step for step in steps if step.id}
        self.outputs = {(step.id, output.name) for step in steps for output in step.outputs}
        self.outputs |= {(step.id, name) for step in steps for name in _form_fields(step)}
        self._bit = {step.name: 1 << index for index, step in enumerate(steps)}
        self._ancestors = dict.fromkeys(self._bit, 0)
        edges = {step.name: step.depends for step in steps}
        for name in TopologicalSorter(edges).static_order():
            for other in edges[name]:
                self._ancestors[name] |= self._ancestors[other] | self._bit[other]

    def waits_for(self, step: Step, producer: Step) -> bool:
        return bool(self._ancestors[step.name] & self._bit[producer.name])


@dataclass(frozen=True)
class _Visible:
    """What the references in a field can see."""

    consts: Mapping[str, str]
    params: Collection[str] = ()  # Those that have a value in every run.
    variables: ChainMap[str, None] = field(default_factory=ChainMap)
    loading: bool = False
    has_artifacts: bool = True
    has_ended: bool = False  # In the handlers that follow the steps.
    graph: _Graph | None = None
    step: Step | None = None  # None with a graph: after all of its steps.
    items: tuple[str, ...] = ()  # The names that `foreach` steps give.

    def seeing(self, names: Iterable[str]) -> "_Visible":
        return replace(self, variables=self.variables.new_child(dict.fromkeys(names)))


def notices_of(dag: Dag) -> Iterator[Notice]:
    """As with errors, a flood of defects is cut short."""
    defects = 0
    for notice in _inspect_dag(dag):
        yield notice
        if (defects := defects + notice.defect) == MAX_SHOWN:
            return


def _inspect_dag(dag: Dag) -> Iterator[Notice]:
    yield from _inspect_waits("retry_policy", dag.retry_policy)
    for index, secret in enumerate(dag.secrets):
        if secret.options:
            detail = f'the "{secret.provider}" provider takes no options'
            yield _idle(f"secrets[{index}].options", detail)
    if dag.artifacts and dag.artifacts.dir and dag.artifacts.enabled is None and not dag.collects_:
        yield _idle("artifacts.dir", 'no step uses artifacts; set "enabled" if a script does')
    if dag.otel and dag.otel.endpoint and "enabled" not in dag.otel.model_fields_set:
        yield _idle("otel.endpoint", 'nothing is traced without "enabled: true"')
    yield from _inspect_dependencies("dependencies", dag.dependencies)
    earlier: dict[str, str] = {}
    for index, (name, text) in enumerate(dag.written_consts_):
        yield from _inspect(f"consts[{index}].{name}", text, _Visible(earlier, loading=True))
        earlier[f"consts.{name}"] = text
    declared = dag.params.declared if dag.params else ()
    params = {each.name for each in declared if each.default is not None or each.required}
    provided = [*_PROVIDED, *([_ARTIFACTS_VARIABLE] if dag.collects_ else ())]
    bare = _Visible(dag.consts, params, has_artifacts=dag.collects_)
    bare = bare.seeing([*provided, *(each.name for each in declared)])
    place = bare.seeing(name for name, _ in dag.env)
    for index, param in enumerate(declared):
        if param.eval:
            yield from _inspect(f"params[{index}].eval", param.eval, place)
            params.add(param.name)
    yield from _inspect_env("env", dag.env, bare)
    place = place.seeing(secret.name for secret in dag.secrets)
    for name in _ROOT_FIELDS:
        yield from _inspect(name, getattr(dag, name), place)
    place = place.seeing(["PWD", "DAG_RUN_STEP_NAME", *(step.variable for step in dag.every_step())])
    place = place.seeing(name for step in dag.steps if step.approval for name in step.approval.input)
    yield from _inspect_steps("steps", dag.steps, replace(place, graph=_Graph(dag.steps)))
    ended = replace(place.seeing([*FAILURE_VARIABLES.values(), "DAG_WAITING_STEPS"]), has_ended=True)
    for event, step in dag.handler_on or ():
        if step:
            yield from _inspect_step(f"handler_on.{event}", step, place if event == "init" else ended)


def _inspect_steps(path: str, steps: tuple[Step, ...], place: _Visible) -> Iterator[Notice]:
    for index, step in enumerate(steps):
        yield from _inspect_step(f"{path}[{index}]", step, replace(place, step=step))


def _inspect_step(path: str, step: Step, place: _Visible) -> Iterator[Notice]:
    yield from _inspect_waits(f"{path}.retry_policy", step.retry_policy)
    yield from _inspect_waits(f"{path}.repeat_policy", step.repeat_policy)
    yield from _inspect_idle_keys(path, step)
    yield from _inspect_dependencies(f"{path}.dependencies", step.dependencies)
    yield from _inspect_env(f"{path}.env", step.env, place)
    place = place.seeing(name for name, _ in step.env)
    for name in _STEP_FIELDS:
        value = step.run[0] if name == "run" and len(step.run) == 1 else getattr(step, name)
        if name == "with_" and step.action == "template.render":  # Its references are left alone on purpose.
            value = {key: each for key, each in step.with_.items() if key != "template"}
        yield from _inspect(f"{path}.{name.rstrip('_')}", value, place)
    if step.foreach:
        yield from _inspect_foreach(f"{path}.foreach", step.foreach, place)


def _inspect_idle_keys(path: str, step: Step) -> Iterator[Notice]:
    repeat, rule = step.repeat_policy, step.continue_on
    if repeat and not repeat.mode and repeat.repeat is None and repeat.model_fields_set:
        yield _idle(f"{path}.repeat_policy", 'nothing repeats without "repeat", "condition" or "exit_code"')
    if rule and rule.mark_success and not (rule.failure or rule.exit_code or rule.output):
        yield _idle(f"{path}.continue_on.mark_success", 'it needs "failure", "exit_code" or "output"')
    for name, each in (step.output or {}).items():
        if each.source and "value" in each.model_fields_set:
            yield _idle(f"{path}.output.{name[:100]}.value", 'the value comes from "from"')


def _inspect_dependencies(path: str, patterns: tuple[str, ...]) -> Iterator[Notice]:
    for fault in filter(None, map(source_fault, patterns)):
        yield Notice(path, "", "invalid_dependency", f"every run will be refused: {fault}", True)


def _idle(path: str, detail: str) -> Notice:
    return Notice(path, "", "no_effect", detail, True)


def _inspect_waits(path: str, policy: RunRetry | StepRetry | Repeat | None) -> Iterator[Notice]:
    if policy and all(NUMBER.fullmatch(str(each)) for each in (policy.interval_sec, policy.max_interval_sec)):
        longest = float(policy.max_interval_sec)
        if 0 < longest < float(policy.interval_sec):
            detail = f'every wait is cut to "max_interval_sec", which is {longest:g}'
            yield _idle(f"{path}.interval_sec", detail)


def _inspect_foreach(path: str, rule: Foreach, place: _Visible) -> Iterator[Notice]:
    yield from _inspect(f"{path}.items", rule.items, place)
    place = replace(place, items=(*place.items, "index", "key", rule.as_))
    yield from _inspect(f"{path}.key", rule.key, place)
    body = replace(place, graph=_Graph(rule.steps, place), step=None)
    yield from _inspect_steps(f"{path}.steps", rule.steps, body)
    yield from _inspect(f"{path}.collect", rule.collect, body)


def _inspect_env(path: str, env: tuple[tuple[str, str], ...], place: _Visible) -> Iterator[Notice]:
    """An entry sees only those above it, and here plain `$NAME` is ours too."""
    place = place.seeing(())
    for index, (name, text) in enumerate(env):
        yield from _inspect(f"{path}[{index}].{name}", text, place)
        for match in _VARIABLE.finditer(text):
            if (variable := match[1] or match[2]) and (verdict := _judge(f"env.{variable}", place)):
                yield Notice(f"{path}[{index}].{name}", match[0], *verdict)
        place.variables[name] = None


def _inspect(path: str, value: Any, place: _Visible) -> Iterator[Notice]:
    if isinstance(value, str):
        for reference, written in references_in(value).items():
            if verdict := _judge(reference, place):
                yield Notice(path, written, *verdict)
        for name in sorted(names_in(value) & _LACKING.keys() if "DAG_" in value else ()):
            if name not in place.variables:
                detail = f"{name} is never set: dagu-py does not support {_LACKING[name]}"
                yield Notice(path, "", "unsupported", detail, True)
        if (
            not place.has_artifacts
            and _ARTIFACTS_VARIABLE in value
            and _ARTIFACTS_VARIABLE not in place.variables
        ):
            yield _idle(path, f"{_ARTIFACTS_VARIABLE} is never set: {_ARTIFACTS_OFF}")
    elif isinstance(value, Node):
        for name, item in value:
            if name not in _LITERAL:
                yield from _inspect(path if name in _IMPLICIT else f"{path}.{name}", item, place)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _inspect(f"{path}.{name[:100]}", item, place)
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _inspect(f"{path}[{index}]", item, place)


def _judge(reference: str, place: _Visible) -> _Verdict:
    namespace, _, name = reference.partition(".")
    if namespace == "consts":
        detail = f'no {"earlier " if place.loading else ""}const is named "{name}"'
        return None if reference in place.consts else ("unknown_const_name", detail, True)
    if place.loading:
        return "namespace_unavailable", "a const can read only the consts above it", True
    if namespace == "steps":
        return _judge_output(name.partition(".")[0], name.rpartition(".")[2], place)
    if namespace == "foreach" and name.partition(".")[0] not in place.items:
        return "namespace_unavailable", "no foreach step around this field gives it", True
    if reference == "context.paths.artifacts_dir" and not place.has_artifacts:
        return "namespace_unavailable", _ARTIFACTS_OFF, True
    if reference in _LACKING:
        return "unsupported", f"dagu-py does not support {_LACKING[reference]}", True
    if namespace == "context" and name in FAILURE_VARIABLES:
        detail = "only the handlers that follow the steps can read it"
        return None if place.has_ended else ("namespace_unavailable", detail, True)
    if namespace == "context" and name not in CONTEXT_FIELDS:
        hint = did_you_mean(name, [*CONTEXT_FIELDS, *FAILURE_VARIABLES])
        return "unknown_context_field", f"the context has no such field{hint}", True
    if namespace == "context":
        return "namespace_unavailable", f"{reference} has a value only during a run", False
    if namespace == "params" and not (name in place.params if name else place.params):
        return "missing_param_value", f"{reference} has no value unless the caller passes one", False
    if namespace == "env" and name not in place.variables:
        return "unknown_env_binding", f"{reference} has no value unless the run's environment has one", False
    return None


def _judge_output(step_id: str, name: str, place: _Visible) -> _Verdict:
    if place.graph is None:
        return "namespace_unavailable", "this field cannot read the outputs of steps", True
    producer = place.graph.by_id.get(step_id)
    if producer is None:
        if place.graph.outer:
            return _judge_output(step_id, name, place.graph.outer)
        return "unknown_step_id", f'no step in reach has the id "{step_id}"', True
    if producer is place.step:
        return "self_reference", "a step cannot read its own output", True
    is_offered = producer.action.startswith(_OFFERING) or producer.output_schema is not None
    if (step_id, name) not in place.graph.outputs and not is_offered:
        return "unknown_output_name", f'step "{step_id}" does not declare "{name}" under "outputs"', True
    if place.step and not place.graph.waits_for(place.step, producer):
        return "missing_dependency", f'step "{place.step.name}" does not depend on "{step_id}"', True
    return None
