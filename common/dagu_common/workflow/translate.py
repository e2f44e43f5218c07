"""Older spellings of DAG files, rewritten as current ones. Nothing else knows that they exist."""

import os
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from dagu_common.json_text import parse_json
from dagu_common.text import did_you_mean, snake_case
from dagu_common.workflow.fields import listed, own_keys
from dagu_common.workflow.generation import run_calls_a_dag
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.step import FOREACH, ROUTER, SHELL
from dagu_common.yamltree import Map, map_at, mark_of, text_at, typed

DAG_RENAMES = {
    "tags": "labels",
    "schedules": "schedule",
    "precondition": "preconditions",
    "max_cleanup_time_sec": "max_clean_up_time_sec",
    "MaxCleanUpTimeSec": "max_clean_up_time_sec",
}
HANDLER_RENAMES = {"cancel": "abort"}
STEP_RENAMES = {"dir": "working_dir", "precondition": "preconditions", "config": "with"}
OLD_KEYS = ("command", "script", "args", "exec", "type", "executor", "call", "params", "value", "routes")
SHELL_KEYS = ("shell", "shell_args", "shell_packages")
_SHELL_TYPES = ("", "command", "shell")
_HOLE = re.compile(r"\$(?:(\w+)|\{(\w+)\})")
# Programs that nobody runs bare before other commands, and words that are no command.
_NEEDS_ARGUMENTS = re.compile(
    r"python[0-9.]*|(?:ba|z|da|k)?sh|node|ruby|perl|php|java|Rscript|echo|printf|test|sleep|cat|cp|mv|rm|ln"
    r"|mkdir|touch|chmod|chown|grep|sed|awk|tar|gzip|curl|wget|rsync|ssh|scp|git|docker|kubectl|aws|gcloud"
    r"|npm|npx|yarn|pip3?|uv|poetry|go|cargo|dbt|sudo|timeout|systemctl"
)
_ARGUMENT = re.compile(
    r"|[0-9.]+|\$\w+|\$\{[^}]*\}|`[^`]*`|\w+(?:=|://)\S*|\S+\.(?:csv|json|txt|ya?ml|xml|sql|log)"
)
_ACTIONS_BY_TYPE = {
    **{kind: f"{kind}.run" for kind in ("docker", "container", "ssh")},
    "jq": "jq.filter",
    "log": "log.write",
    "mail": "mail.send",
    "router": ROUTER,
    "template": "template.render",
}
# Where the keys of a step went, under `with`.
_OPTIONS_BY_TYPE = {
    **{kind: {"command": "command", "script": "command"} for kind in ("docker", "container", "ssh")},
    "jq": {"command": "filter", "script": "data"},
    "router": {"value": "value", "routes": "routes"},
    "template": {"script": "template"},
}
_OPERATION_IN_COMMAND = ("archive", "artifact", "data", "file", "git", "s3", "state", "wait")


class Callees(NamedTuple):
    """What the steps of an older file may call."""

    dags: Collection[str] = ()
    functions: Mapping[str, Map] = {}


def functions_of(node: Any, problems: Problems) -> dict[str, Map]:
    """First-generation `functions`, by name: commands with named holes."""
    functions = {}
    for each in listed(node or []):
        is_map = isinstance(each, Map) and each.keys() <= {"name", "params", "command"}
        if is_map and {"name", "command"} <= each.keys() and all(isinstance(v, str) for v in each.values()):
            functions[each["name"]] = each
        else:
            problems.add(each, 'a function takes a "name", a "command" and its "params", each as text')
    return functions


def translate_step(node: Any, problems: Problems, callees: Callees) -> Map:
    """A step with `action`, its inputs under `with`, and `run` if the action is the shell."""
    is_bare = isinstance(node, str)
    if is_bare:
        node = map_at(mark_of(node), [("run", node)])
    step = own_keys(node, problems, STEP_RENAMES)
    if not is_bare and run_calls_a_dag(step, callees.dags):
        step["call"] = step.pop("run")
    if isinstance(step.get("call"), dict):
        _inline_function(step, callees.functions, problems)
    if isinstance(step.get("mail_on"), dict):
        _translate_mail_on(step, problems)
    if _names_a_variable(step):
        for key in step["output"].keys() - {"name"}:
            problems.warn(key, f'"output.{key}" has no effect')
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


def _inline_function(step: Map, functions: Mapping[str, Map], problems: Problems) -> None:
    """Its arguments are the author's own text, so they are pasted into its command."""
    call = step.pop("call")
    name, arguments = str(call.get("function")), call.get("args") or {}
    function = functions.get(name, {"command": "false"})
    wanted = set(function.get("params", "").split())
    if name not in functions:
        problems.add(call, f'unknown function "{name}"', did_you_mean(name, functions))
    elif call.keys() - {"function", "args"} or "command" in step:
        problems.add(call, 'a "call" of a function takes "function" and "args", and no command')
    elif not isinstance(arguments, dict) or arguments.keys() != wanted:
        problems.add(call, f'"args" must give just the parameters of "{name}": {", ".join(sorted(wanted))}')
    elif not all(isinstance(each, str) for each in arguments.values()):
        problems.add(call, 'each of "args" must be text')
    else:
        size = function["command"].count("$") * max(map(len, arguments.values()), default=0)
        problems.count_growth(call, 0, size + len(function["command"]), "functions written out")
        function = {
            "command": _HOLE.sub(lambda at: arguments.get(at[1] or at[2], at[0]), function["command"])
        }
    step["command"] = text_at(mark_of(call), function["command"])


def _translate_mail_on(step: Map, problems: Problems) -> None:
    for event, wanted in step.pop("mail_on").items():
        if event == "failure":
            step.setdefault("mail_on_error", wanted)
        elif typed(wanted):
            problems.warn(event, f'"mail_on.{event}" has no effect', "; a step mails only its failure")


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
    if (
        isinstance(command := old.get("command"), str)
        and "args" in old
        and kind in (*_SHELL_TYPES, "docker", "ssh")
    ):
        arguments = [_quoted(str(word)) for word in listed(old.pop("args")) if word is not None]
        old["command"] = text_at(mark_of(command), " ".join([command, *arguments]))
    if "call" in old or kind in ("dag", "subworkflow"):
        step["action"] = "dag.run"
        _move(old, step["with"], {"call": "dag", "command": "dag", "params": "params"})
    elif "exec" in old:
        step["action"] = "exec"
        step["with"].update(old.pop("exec") if isinstance(old["exec"], dict) else {})
    elif kind in _SHELL_TYPES:
        _translate_shell(step, old, problems)
    elif kind == "http":
        _translate_http(step, old, problems)
    elif kind in ("postgres", "sqlite"):
        step["action"] = f"{kind}.{'import' if 'import' in step['with'] else 'query'}"
        _move(old, step["with"], {"command": "query", "script": "query"})
    else:
        step["action"] = text_at(mark_of(executor, step.mark), _action_of(kind, step["with"], old))
        if step["action"] == kind:
            return
        _move(old, step["with"], _OPTIONS_BY_TYPE.get(kind, {}))
        if kind == "jq":
            step["with"].setdefault("filter", ".")
    for key in old:
        problems.add(key, f'"{key}" does not apply to a {step.get("action", SHELL)} step')


def _action_of(kind: str, options: Map, old: dict[str, Any]) -> str:
    if kind in _OPERATION_IN_COMMAND and isinstance(old.get("command"), str):
        return f"{kind}.{old.pop('command').strip()}"
    if kind == "sftp":
        return f"sftp.{options.get('direction', 'upload')}"
    if kind == "redis":
        return "redis.command"
    return _ACTIONS_BY_TYPE.get(kind, kind)


def _move(old: dict[str, Any], options: Map, names: dict[str, str]) -> None:
    for key, name in names.items():
        if key in old and name not in options:
            options[name] = old.pop(key)


def _translate_shell(step: Map, old: dict[str, Any], problems: Problems) -> None:
    command, script = old.pop("command", None), old.pop("script", None)
    words = command if isinstance(command, list) and all(isinstance(word, str) for word in command) else []
    if script is None and _is_one_command(words, problems):
        step["action"] = "exec"
        step["with"].update(command=words[0], args=words[1:])
        return
    if isinstance(script, str):
        step["run"] = text_at(mark_of(script), script if "\n" in script else f"{script}\n")
        if command:
            step["shell"] = command  # The script's interpreter.
    elif script is not None:
        step["run"] = script
    elif command is not None:
        step["run"] = command


def _is_one_command(words: list[str], problems: Problems) -> bool:
    """A list was first one program with its arguments, and later several commands."""
    if any(word.startswith("-") for word in words[1:]):
        return True
    if len(words) < 2 or len(words[0].split()) != 1:
        return False
    if _NEEDS_ARGUMENTS.fullmatch(os.path.basename(words[0])) or any(map(_ARGUMENT.fullmatch, words[1:])):
        return True
    problems.warn(
        words[0],
        f'"command" is read as {len(words)} commands',
        "; for one program with its arguments, write them as one text",
    )
    return False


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
