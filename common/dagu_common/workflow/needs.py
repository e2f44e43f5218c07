"""What a file as a whole asks for: the files to ship with it, and the features of its worker.

A worker loads every document of a file, so each of them needs whatever any does.
"""

import re
from collections.abc import Iterator, Mapping

from dagu_common.protocol.features import EXTRA, Feature
from dagu_common.text import snake_case
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.step import Actions, Step

_ARTIFACTS_FOLDER = re.compile(r"paths\.artifacts_dir|DAG_RUN_ARTIFACTS_DIR")
_FAILURE_DETAILS = ("context.failure.", "DAG_FAILED_STEP_", "DAG_RUN_ERROR")
# Those that need no feature, or one of their own.
_FIRST_FAMILIES = (
    *("artifact", "dag", "exec", "foreach", "http", "log"),
    *("mail", "noop", "outputs", "postgres", "shell", "sqlite"),
)
_LATER_MAIL_OPTIONS = {"cc", "bcc", "attach_logs"}


def with_needs(documents: Mapping[str, Dag], text: str, actions: Actions) -> dict[str, Dag]:
    """`text` is that of the file and of base.yaml."""
    shipped = tuple(sorted({pattern for dag in documents.values() for pattern in _dependencies(dag)}))
    mentions_folder = bool(_ARTIFACTS_FOLDER.search(text))
    collecting = {name for name, dag in documents.items() if _collects(dag, mentions_folder)}
    steps = [step for dag in documents.values() for step in dag.every_step()]
    keys = {key for node in (*documents.values(), *steps) for key in node.model_fields_set}
    needed = {
        Feature.ACTIONS: keys & {"actions", "step_types", "s3", "redis"} or any(map(_is_later, steps)),
        Feature.EVENTS: keys & {"notify", "expect", "triggers", "webhook", "priority", "concurrency_key"},
        Feature.LIMITS: keys & {"pool", "lock", "rate_limit"},
        Feature.WAITS: "durable_waits" in keys or any(map(_waits, documents.values())),
        Feature.RUNTIMES: keys & {"container", "ssh", "registry_auths", "resources"},
        Feature.ARTIFACTS: collecting or any(_configures_artifacts(dag) for dag in documents.values()),
        Feature.CALENDARS: any(dag.schedule and dag.schedule.uses_calendars for dag in documents.values()),
        Feature.CHECKPOINTS: any(step.checkpoint for dag in documents.values() for step in dag.steps),
        Feature.COMPARISONS: "num:" in text and re.search(r"\bnum:\s*[<>=!]", text),
        Feature.DEPENDENCIES: shipped,
        Feature.FAILURE_DETAILS: any(name in text for name in _FAILURE_DETAILS),
        Feature.ON_DISCONNECT: any("on_disconnect" in dag.model_fields_set for dag in documents.values()),
        Feature.TRACING: any(dag.otel and not dag.otel.is_turned_off for dag in documents.values()),
    }
    if not (needs := tuple(feature.value for feature, is_needed in needed.items() if is_needed)):
        return dict(documents)
    return {
        name: dag.model_copy(
            update={
                "needs_": needs + _extras(dag, actions),
                "shipped_": shipped,
                "collects_": name in collecting,
            }
        )
        for name, dag in documents.items()
    }


def _is_later(step: Step) -> bool:
    if step.action == "mail.send":
        return not _LATER_MAIL_OPTIONS.isdisjoint(map(snake_case, step.with_))
    if step.action == "http.request":  # An older worker would send the map as JSON.
        return (
            isinstance(step.with_.get("body"), dict)
            and "urlencoded" in str(step.with_.get("headers")).lower()
        )
    return step.action.partition(".")[0] not in _FIRST_FAMILIES


def _waits(dag: Dag) -> bool:
    tells = (dag.handler_on and dag.handler_on.wait) or (dag.mail_on and dag.mail_on.wait)
    has_mail = dag.wait_mail and dag.wait_mail.model_fields_set
    return bool(tells or has_mail) or any(step.asks for step in dag.steps)


def _extras(dag: Dag, actions: Actions) -> tuple[str, ...]:
    extras = {"containers"} if dag.container else set()
    if dag.otel and dag.otel.enabled:
        extras.add("otel")
    for step in dag.every_step():
        extras.add("containers" if step.container else "ssh" if step.ssh else actions[step.action].extra)
    return tuple(EXTRA + name for name in sorted(extras) if name)


def _dependencies(dag: Dag) -> Iterator[str]:
    yield from dag.dependencies
    for step in dag.every_step():
        yield from step.dependencies


def _collects(dag: Dag, mentions_folder: bool) -> bool:
    if dag.artifacts and dag.artifacts.enabled is not None:
        return dag.artifacts.enabled
    return mentions_folder or any(step.uses_artifacts for step in dag.every_step())


def _configures_artifacts(dag: Dag) -> bool:
    return dag.artifacts is not None and dag.artifacts.enabled is not False
