"""Older spellings of DAG files, rewritten as current ones. Nothing else knows that they exist."""

import re
import shlex
from typing import Any

from dagu_common.references import parse_json
from dagu_common.text import snake_case
from dagu_common.workflow.fields import listed, own_keys
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.step import FOREACH, SHELL
from dagu_common.yamltree import Map, map_at, mark_of, text_at

DAG_RENAMES = {
    "tags": "labels",
    "schedules": "schedule",
    "precondition": "preconditions",
    "max_cleanup_time_sec": "max_clean_up_time_sec",
}
HANDLER_RENAMES = {"cancel": "abort"}
STEP_RENAMES = {"dir": "working_dir", "precondition": "preconditions", "config": "with"}
OLD_KEYS = ("command", "script", "args", "exec", "type", "executor", "call", "params")
SHELL_KEYS = ("shell", "shell_args", "shell_packages")
_SHELL_TYPES = ("", "command", "shell")
_ACTIONS_BY_TYPE = {"mail": "mail.send", "log": "log.write"}


def is_current(steps: Any) -> bool:
    """Whether any of these steps uses `action:` or a shell `run:`, which older files never do."""
    if isinstance(steps, list):
        return any(is_current(step) for step in steps)
    if not isinstance(steps, dict):
        return False
    body = steps["foreach"].get("steps") if isinstance(steps.get("foreach"), dict) else None
    return "action" in steps or ("run" in steps and not _run_names_a_dag(steps)) or is_current(body)


def translate_step(node: Any, problems: Problems) -> Map:
    """A step with `action`, its inputs under `with`, and `run` if the action is the shell."""
    if isinstance(node, str):
        node = map_at(mark_of(node), [("run", node)])
    step = own_keys(node, problems, STEP_RENAMES)
    if _run_names_a_dag(step):
        step["call"] = step.pop("run")
    if _names_a_variable(step):
        step["output"] = step["output"]["name"]
    if isinstance(step.get("output"), str):
        step["output_variable"] = step.pop("output").strip().removeprefix("$")
    if not isinstance(step.setdefault("with", map_at(step.mark)), dict):
        problems.add(step["with"], '"with" must be a map')
        step["with"] = map_at(step.mark)
    step["with"] = map_at(mark_of(step["with"], step.mark), step["with"].items())
    current = [key for key in step if key in ("run", "action", "foreach")]
    old = {key: step.pop(key) for key in list(step) if key in OLD_KEYS}
    if current and (clash := [*current[1:], *old]):
        problems.add(clash[0], f'"{clash[0]}" cannot be used with "{current[0]}"')
    elif not current:
        _translate_old(step, old, problems)
    step.setdefault("action", _implied_action(step))
    for key in [key for key in step if key in SHELL_KEYS]:
        step["with"][key] = step.pop(key)
    return step


def _implied_action(step: Map) -> str:
    if "foreach" in step:
        return FOREACH
    only_publishes = "run" not in step and isinstance(step.get("output"), dict)
    return "noop" if only_publishes else SHELL


def _run_names_a_dag(step: dict[str, Any]) -> bool:
    run = step.get("run")
    return isinstance(run, str) and len(run.split()) == 1 and bool(step.keys() & {"params", "parallel"})


def _names_a_variable(step: Map) -> bool:
    """`output: {name: X}` was once the long form of `output: X`."""
    output = step.get("output")
    is_old = isinstance(output, dict) and "name" in output and output.keys() <= {"name", "key", "omit"}
    return is_old and not step.keys() & {"run", "action", "foreach"} and bool(step.keys() & OLD_KEYS)


def _take_executor(step: Map, old: dict[str, Any], problems: Problems) -> Any:
    """The executor's type. Its `config` moves under `with`."""
    executor = old.pop("executor", None) or old.pop("type", "")
    if isinstance(executor, dict):
        executor = own_keys(executor, problems)
        if isinstance(executor.get("config"), dict):
            # An empty list could stand for an empty map, as in `headers: []`.
            step["with"].update((key, value) for key, value in executor.pop("config").items() if value != [])
        for key in executor.keys() - {"type"}:
            problems.add(key, f'"executor" takes "type" and a "config" map, not "{key}"')
        return executor.get("type", "")
    return executor


def _translate_old(step: Map, old: dict[str, Any], problems: Problems) -> None:
    executor = _take_executor(step, old, problems)
    kind = str(executor)
    if "call" in old or kind in ("dag", "subworkflow"):
        step["action"] = "dag.run"
        _move(old, step["with"], {"call": "dag", "command": "dag", "params": "params"})
    elif "exec" in old:
        step["action"] = "exec"
        step["with"].update(old.pop("exec") if isinstance(old["exec"], dict) else {})
    elif kind in _SHELL_TYPES:
        _translate_shell(step, old)
    elif kind == "http":
        _translate_http(step, old, problems)
    elif kind in ("postgres", "sqlite"):
        step["action"] = f"{kind}.{'import' if 'import' in step['with'] else 'query'}"
        _move(old, step["with"], {"command": "query", "script": "query"})
    else:
        step["action"] = text_at(mark_of(executor, step.mark), _ACTIONS_BY_TYPE.get(kind, kind))
        if kind != "mail":
            return
    for key in old:
        problems.add(key, f'"{key}" does not apply to a {step.get("action", SHELL)} step')


def _move(old: dict[str, Any], options: Map, names: dict[str, str]) -> None:
    for key, name in names.items():
        if key in old and name not in options:
            options[name] = old.pop(key)


def _translate_shell(step: Map, old: dict[str, Any]) -> None:
    command, script = old.pop("command", None), old.pop("script", None)
    words = command if isinstance(command, list) and all(isinstance(word, str) for word in command) else []
    # A list used to be one program and its arguments. An option among them shows that this one is.
    if any(word.startswith("-") for word in words[1:]) and script is None:
        step["action"] = "exec"
        step["with"].update(command=words[0], args=words[1:])
        return
    if isinstance(command, str) and "args" in old:
        arguments = [_quoted(str(word)) for word in listed(old.pop("args")) if word is not None]
        command = text_at(mark_of(command), " ".join([command, *arguments]))
    if isinstance(script, str):
        step["run"] = text_at(mark_of(script), script if "\n" in script else f"{script}\n")
        if command:
            step["shell"] = command  # The script's interpreter.
    elif script is not None:
        step["run"] = script
    elif command is not None:
        step["run"] = command


def _quoted(word: str) -> str:
    """One argument for the shell, in which variables still expand."""
    if "$" not in word:
        return shlex.quote(word)
    escaped = re.sub(r'"|\\(?!\$)', r"\\\g<0>", word)
    return f'"{escaped}"'


def _translate_http(step: Map, old: dict[str, Any], problems: Problems) -> None:
    step["action"] = "http.request"
    if isinstance(old.get("command"), str):
        *method, url = re.split(r"\s+", old.pop("command").strip(), maxsplit=1)
        step["with"].update(method=method[0] if method else "GET", url=url)
    if isinstance(old.get("script"), str):
        script = old.pop("script")
        try:
            step["with"].update({snake_case(key): value for key, value in parse_json(script).items()})
        except (ValueError, AttributeError):
            problems.add(script, 'the "script" of an HTTP step must be a JSON object of options')
