"""Freezing a run's inputs. Every trigger comes through here, so all of them run the same thing."""

import json
import os
import re
import uuid
from collections import ChainMap
from collections.abc import Mapping

from dagu_common import clock
from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_common.workflow import fields, json_schema
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.params import Params
from dagu_common.workflow.references import Scope
from dagu_common.workflow.schedule import DEFAULT_COMMAND
from dagu_coordinator.store.deadlines import Within
from dagu_coordinator.store.records import ANYWHERE, LOCAL
from dagu_coordinator.store.retention import DEFAULT_DAYS, Keep
from dagu_coordinator.store.runs import NewRun

_MAX_QUEUE_NAME = 255
_NO_PARAMS = Params.model_construct()


def new_run(
    definition: pb.Definition, dag: Dag, given: Mapping[str, str], run_id: str = "", queue: str = ""
) -> NewRun:
    if len(queue) > _MAX_QUEUE_NAME:
        raise InvalidError(f"a queue's name may have at most {_MAX_QUEUE_NAME} characters")
    params = bind_params(definition, dag, given)
    policy = dag.retry_policy
    return NewRun(
        dag=dag.name,
        run_id=checked_run_id(run_id) or new_run_id(),
        definition=definition,
        params=params,
        queue=shorten(queue or dag.queue or dag.name, _MAX_QUEUE_NAME),
        queue_limit=0 if dag.disable_queue and not queue else _own_limit(dag),
        selector=encode_selector(_resolve_selector(dag, params)),
        retry=json.dumps([policy.limit, *policy.waits]) if policy and policy.limit else "",
        alerts=dag.has_alerts,
        labels=tuple(shorten(label, 255) for label in dag.labels),
        keep=keep_of(dag),
        command=DEFAULT_COMMAND,
        stops_on_disconnect=dag.stops_on_disconnect,
        needs=",".join(sorted(dag.needs_)),
        notify=notify_of(dag),
        within=within_of(dag),
        rank=-dag.priority,
        concurrency_key=_resolve_key(dag, params),
    )


def checked_run_id(run_id: str) -> str:
    if run_id and (not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", run_id) or run_id == "latest"):
        raise InvalidError(
            f'the run id "{shorten(run_id, 80)}" must be 1 to 64 letters, digits, _ or -, and not "latest"'
        )
    return run_id


def bind_params(definition: pb.Definition, dag: Dag, given: Mapping[str, str]) -> dict[str, str]:
    params = dag.params or _NO_PARAMS
    values = params.bind(given)
    if params.json_schema is None:
        return values
    return json_schema.bind_params(json_schema.load_schema(params.json_schema, definition.path), values)


def param_warnings(definition: pb.Definition, dag: Dag, given: Mapping[str, str]) -> list[str]:
    if not given or not (params := dag.params):
        return []
    schema = params.json_schema and json_schema.load_schema(params.json_schema, definition.path)
    return params.warnings_about(given, schema)


def queue_warning(child: Dag) -> str:
    """A parent that waited for its child's queue could be holding the very place that the child needs."""
    is_limited = "max_active_runs" in child.model_fields_set and child.max_active_runs > 0
    if child.disable_queue or not (child.queue or is_limited):
        return ""
    return (
        f'as a child it does not wait for its queue "{child.queue or child.name}" and can pass that limit; '
        'use "dag.enqueue", or "max_concurrent" in the step that calls it'
    )


def notify_of(dag: Dag) -> str:
    return json.dumps([[each.to, each.events] for each in dag.notify]) if dag.notify else ""


def within_of(dag: Dag) -> Within:
    return Within(dag.expect.start_within, dag.expect.finish_within) if dag.expect else Within()


def keep_of(dag: Dag) -> Keep:
    return Keep(dag.hist_retention_days or DEFAULT_DAYS, dag.hist_retention_runs or 0)


def encode_selector(labels: Mapping[str, str]) -> str:
    if fields.LOCAL in labels:
        return LOCAL
    return json.dumps(dict(labels), sort_keys=True) if labels else ANYWHERE


def _resolve_selector(dag: Dag, params: Mapping[str, str]) -> Mapping[str, str]:
    if not any("$" in key + value for key, value in dag.worker_selector.items()):
        return dag.worker_selector
    scope = _scope(dag, params)
    return {scope.expand(key): scope.expand(value) for key, value in dag.worker_selector.items()}


def _own_limit(dag: Dag) -> int:
    """A key would decide nothing among runs that go one at a time anyway."""
    is_keyed = dag.concurrency_key and "max_active_runs" not in dag.model_fields_set
    return -1 if is_keyed else dag.max_active_runs or 1


def _resolve_key(dag: Dag, params: Mapping[str, str]) -> str:
    if not dag.concurrency_key:
        return ""
    scope = _scope(dag, params)
    if unset := scope.first_unset(dag.concurrency_key):
        raise InvalidError(f"concurrency_key needs {unset}, which has no value")
    key = scope.expand(dag.concurrency_key)
    if not key or shorten(key, _MAX_QUEUE_NAME) != key:
        raise InvalidError(
            f'concurrency_key must be 1 to {_MAX_QUEUE_NAME} bytes of text, not "{shorten(key, 60)}"'
        )
    return key


def _scope(dag: Dag, params: Mapping[str, str]) -> Scope:
    variables = dict(params)
    named = dag.consts | {f"params.{name}": value for name, value in params.items()}
    scope = Scope(ChainMap(variables, os.environ), named)
    for name, text in dag.env:
        variables[name] = scope.expand(text)[:4096]
    return scope


def new_run_id() -> str:
    """A version 7 UUID, so that ids sort by time."""
    random = int.from_bytes(os.urandom(10)) & ~(0xF << 76 | 0x3 << 62)
    return str(uuid.UUID(int=clock.now() << 80 | 0x7 << 76 | 0x2 << 62 | random))
