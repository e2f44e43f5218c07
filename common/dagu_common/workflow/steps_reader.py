"""From the `steps` and `handler_on` nodes of a document to Step objects."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from dagu_common.text import did_you_mean
from dagu_common.workflow.approvals import HUMAN_TASK
from dagu_common.workflow.custom_actions import Custom, written_out
from dagu_common.workflow.fields import listed, own_keys, read
from dagu_common.workflow.order import Implied, link_steps, name_steps
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.routes import link_routes, routed
from dagu_common.workflow.step import COMMAND_ACTIONS, FOREACH, SHELL, Actions, Step
from dagu_common.workflow.targets import Ssh
from dagu_common.workflow.translate import HANDLER_RENAMES, Callees, translate_step
from dagu_common.yamltree import Map, Mark, map_at, mark_of, size_of

MAX_STEPS = 5000
_LACKING = {
    **dict.fromkeys(("k8s", "kubernetes"), "Kubernetes steps"),
    **dict.fromkeys(("chat", "llm", "agent", "harness"), "LLM steps"),
    "hitl": 'the older step type "hitl"; use "approval" or "human.task"',
    **dict.fromkeys(("gha", "github_action", "github-action"), "GitHub Actions"),
    "duckdb": "remote actions",
}
_NOT_OF_TASKS = (
    *("container", "ssh", "retry_policy", "repeat_policy", "timeout_sec", "signal_on_stop", "foreach"),
    *("approval", "stdout", "stderr", "log_output", "output", "output_variable", "output_schema", "outputs"),
    *("mail_on_error", "pool", "lock", "rate_limit"),
)
# The key of a DAG that has options for each of these families.
SHARED_KEYS = {"s3": "s3", "redis": "redis", "ssh": "ssh", "sftp": "ssh"}


class Context(NamedTuple):
    """What applies to the steps of one document."""

    defaults: Mapping[str, Any] = {}
    implied: Implied = "nothing"
    callees: Callees = Callees()
    shared: Mapping[str, Map] = {}
    customs: Mapping[str, Custom] = {}


class StepsReader:
    """Reads the documents of one file in turn, because the limits are the file's."""

    def __init__(self, actions: Actions, classic: bool, problems: Problems) -> None:
        self._actions, self._classic, self._problems = actions, classic, problems
        self._count = 0
        self.schemas: dict[Mark, tuple[str, Any]] = {}  # Keyed by position, so an alias is there once.
        self.begin(Context())

    def begin(self, context: Context) -> None:
        self._defaults, self._implied, self._callees, self._shared, self._customs = context
        self._defaults_size = size_of(context.defaults)
        self._names: set[str] = set()

    def steps(self, node: Any, outer: Collection[str] = ()) -> list[Step]:
        if isinstance(node, dict) and all(isinstance(step, dict) for step in node.values()):
            node = [map_at(mark_of(name), [("name", name), *step.items()]) for name, step in node.items()]
        if not isinstance(node, list) or not node:
            rule = "is required:" if node is None else "must be"
            self._problems.add(node, f'"steps" {rule} a non-empty sequence of steps')
            return []
        groups = [group for item in node if (group := self._translate(listed(item) or [None], node))]
        steps = [step for group in groups for step in group]
        names = name_steps(steps, outer, self._classic, self._problems)
        self._names.update(names.values())
        routers = link_routes(steps, names, self._problems)
        link_steps(groups, names, self._implied, self._problems)
        visible = {*outer, *names}
        built = filter(None, [self._build(step, f'step "{step["name"]}"', visible) for step in steps])
        return [routed(step, routers[step.name]) if step.name in routers else step for step in built]

    def handlers(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        handlers = own_keys(node, self._problems, HANDLER_RENAMES)
        for event, given in list(handlers.items()):
            handlers[event] = None
            for step in self._translate([given], node):
                if depends := step.pop("depends", None):
                    self._problems.warn(depends, f'"depends" has no effect in the {event} handler')
                step["name"] = name = f"on{event.capitalize()}"
                if name in self._names:
                    self._problems.add(event, f'the {event} handler is logged as "{name}"; rename that step')
                handlers[event] = self._build(step, f"the {event} handler", ())
        return handlers

    def _translate(self, items: list[Any], parent: Any) -> list[Map]:
        steps = []
        for item in items:
            self._admit(item)
            if isinstance(item, str | dict):
                name = (item.get("name") or item.get("id")) if isinstance(item, dict) else None
                with self._problems.within(item, f'step "{name}"' if isinstance(name, str) else ""):
                    step = written_out(item, self._customs, self._problems) if self._customs else item
                    steps.append(translate_step(step, self._problems, self._callees))
            else:
                self._problems.add(item or parent, "a step must be a map or a command")
        return steps

    def _admit(self, item: Any) -> None:
        self._count += 1
        if self._count > MAX_STEPS:
            self._problems.add(item, f"the file has more than the limit of {MAX_STEPS:,} steps")
            self._problems.check()
        self._problems.count_growth(item, *self._defaults_size, '"defaults" copied into each step')

    def _build(self, step: Map, subject: str, visible: Collection[str]) -> Step | None:
        foreign = _NOT_OF_TASKS if step["action"] == HUMAN_TASK else ()
        for key in (each for each in step if each in foreign):
            self._problems.add(
                key, f'{subject} is a human task, so it cannot have "{key.removesuffix("_variable")}"'
            )
        for key, default in (each for each in self._defaults.items() if each[0] not in foreign):
            if key in ("env", "preconditions") and key in step:
                step[key] = [*listed(default), *listed(step[key])]
            else:
                step.setdefault(key, default)
        with self._problems.within(step, subject):
            self._check_action(step, subject)
            self._share_host(step)
            if isinstance(body := step.get("foreach"), dict) and "steps" in body:
                if not (steps := self.steps(body["steps"], visible)):
                    return None
                step["foreach"] = map_at(mark_of(body), {**body, "steps": steps}.items())
            built = read(Step, step, self._problems)
        if built and built.output_schema is not None:
            self.schemas[mark_of(step["output_schema"])] = (
                f'"output_schema" in {subject}',
                built.output_schema,
            )
        return built

    def _check_action(self, step: Map, subject: str) -> None:
        action, options = step["action"], step["with"]
        if not isinstance(action, str):
            return
        family = action.partition(".")[0]
        if action == SHELL and "run" not in step:
            has_image = isinstance(step.get("container"), dict) and "image" in step["container"]
            if not has_image and not step.keys() & Step.lacking.keys():
                self._problems.add(step, "there is nothing to run", ': add "run", "command" or "action"')
        elif action == FOREACH and "foreach" not in step:
            self._problems.add(action, '"foreach" is a key, not an action')
        elif action in self._actions:
            written = mark_of(options) != step.mark
            if shared := self._shared.get(SHARED_KEYS.get(family, "")):
                options = step["with"] = self._over(shared, options, self._actions[action].options.renames)
            with self._problems.within(step, f'"with" of {subject}' if written else subject):
                read(self._actions[action].options, options, self._problems, _has_reference)
        elif "@" in action:
            self._problems.unsupported(action, "remote actions")
        elif feature := _LACKING.get(family):
            self._problems.unsupported(action, feature)
        else:
            self._problems.add(
                action, f'unknown action "{action}"', did_you_mean(action, [*self._actions, *self._customs])
            )

    def _share_host(self, step: Map) -> None:
        """A step that runs a command does so on the DAG's host, unless it has a container."""
        own, shared = step.get("ssh"), self._shared.get("ssh")
        if (
            shared
            and step["action"] in COMMAND_ACTIONS
            and "container" not in step
            and isinstance(own or {}, dict)
        ):
            step["ssh"] = self._over(shared, own or map_at(mark_of(shared)), Ssh.renames)

    def _over(self, shared: Map, own: Map, renames: Mapping[str, str]) -> Map:
        self._problems.count_growth(own, *size_of(shared), "shared options copied into each step")
        taken = own_keys(own, self._problems, renames)
        inherited = (
            each for each in own_keys(shared, self._problems, renames).items() if each[0] not in taken
        )
        return map_at(mark_of(own), (*inherited, *own.items()))


def _has_reference(value: Any) -> bool:
    """Such a value is checked when the step starts."""
    return isinstance(value, str) and "$" in value
