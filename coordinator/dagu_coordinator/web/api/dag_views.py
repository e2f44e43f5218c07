"""DAGs as the API shows them.

A loaded DAG has base.yaml merged in, which is where credentials tend to live. So the fields that
it commonly supplies (env, smtp, step defaults, what handlers run) are never shown.
"""

import math
from contextlib import suppress
from typing import Any, cast

from dagu_common.clock import format_duration, rfc3339
from dagu_common.workflow.approvals import HUMAN_TASK
from dagu_common.workflow.dag import Dag, RunConfig
from dagu_common.workflow.param_text import format_params
from dagu_common.workflow.params import Param
from dagu_common.workflow.schedule import Entry
from dagu_common.workflow.step import CHILD_ACTIONS, Step
from dagu_coordinator.runs.inputs import keep_of
from dagu_coordinator.web.api import responses


def summary(dag: Dag) -> responses.DagSummary:
    defaults = {param.name: param.default for param in _declared(dag) if param.default is not None}
    locks = dag.run_config or RunConfig.model_construct()
    return {
        "name": dag.name,
        "group": dag.group,
        "description": dag.description,
        "schedule": [_entry(entry) for entry in dag.schedule.start] if dag.schedule else [],
        "params": [f"{name}={value}" for name, value in defaults.items()],
        "defaultParams": format_params(defaults),
        "labels": list(dag.labels),
        "tags": list(dag.labels),
        "queue": dag.queue,
        "maxActiveRuns": dag.max_active_runs,
        "runConfig": {
            "disableParamEdit": locks.disable_param_edit,
            "disableRunIdEdit": locks.disable_run_id_edit,
        },
    }


def details(dag: Dag) -> responses.DagDetails:
    more: dict[str, object] = {
        "steps": [step_view(step) for step in dag.steps],
        "handlerOn": {event: {"name": step.name} for event, step in dag.handler_on or () if step},
        "paramDefs": [_param(param) for param in _declared(dag)],
        "histRetentionDays": keep_of(dag).days,
        "maxActiveSteps": dag.max_active_steps,
    }
    if dag.artifacts or dag.collects_:
        more["artifacts"] = {"enabled": dag.collects_, "dir": dag.artifacts.dir if dag.artifacts else ""}
    return cast(responses.DagDetails, {**summary(dag), **more})


def step_view(step: Step) -> responses.Step:
    view: responses.Step = {
        "name": step.name,
        "id": step.id,
        "description": step.description,
        "depends": list(step.depends),
        "commands": [{"command": command} for command in step.run],
        "dir": step.working_dir,
        "output": step.variable,
        "timeoutSec": int(step.timeout_sec),
        "executorConfig": {"type": step.action},
    }
    if step.action in CHILD_ACTIONS:
        view["call"] = str(step.with_.get("dag", ""))
    if rule := step.approval:
        view["approval"] = {
            "prompt": rule.prompt,
            "input": list(rule.input),
            "required": list(rule.required),
            "rewindTo": rule.rewind_to,
        }
    if step.action == HUMAN_TASK:
        view["humanTask"] = {"prompt": str(step.with_.get("prompt", ""))}
    return view


def _declared(dag: Dag) -> tuple[Param, ...]:
    return dag.params.declared if dag.params else ()


def _param(param: Param) -> dict[str, Any]:
    fields = {
        "name": param.name,
        "type": param.type,
        "default": None if param.default is None else _typed(param, param.default),
        "required": param.required,
        "minimum": param.minimum,
        "maximum": param.maximum,
        "description": param.description or None,
        "enum": [_typed(param, choice) for choice in param.enum] or None,
        "minLength": param.min_length,
        "maxLength": param.max_length,
        "pattern": param.pattern,
    }
    return {key: value for key, value in fields.items() if value is not None}


def _typed(param: Param, text: str) -> str | float | bool:
    """A choice that is not of the parameter's type can never be chosen, but the file may still list it."""
    if param.type == "boolean":
        return {"true": True, "false": False}.get(text.lower(), text)
    if param.type != "string":
        with suppress(ValueError):
            return int(text)
        with suppress(ValueError):
            return number if math.isfinite(number := float(text)) else text
    return text


def _entry(entry: Entry) -> dict[str, str]:
    if entry.cron:
        return {"kind": "cron", "expression": entry.cron}
    if entry.at is not None:
        return {"kind": "at", "at": rfc3339(entry.at)}
    if entry.every:
        return {"kind": "every", "expression": format_duration(entry.every)}
    return {"kind": "after", "expression": format_duration(entry.after or 0)}
