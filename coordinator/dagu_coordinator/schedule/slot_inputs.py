"""The run that a slot makes: the DAG's inputs, with what its entry adds."""

from dataclasses import replace

from dagu_common.json_text import as_text, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import Trigger
from dagu_common.workflow import json_schema
from dagu_common.workflow.dag import Dag
from dagu_coordinator.runs.inputs import new_run
from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.store.runs import NewRun
from dagu_coordinator.store.slot_records import Slot


def slot_run(definition: pb.Definition, dag: Dag, rule: Rule, slot: Slot, dependencies: str = "") -> NewRun:
    entry = rule.entry
    declared = _declared_names(definition, dag) if entry.payload else ()
    given = {name: as_text(value) for name, value in entry.payload.items() if name in declared}
    return replace(
        new_run(definition, dag, given, rule.run_id(slot)),
        trigger=Trigger.CATCHUP if slot.catchup else Trigger.SCHEDULER,
        dependencies=dependencies,
        entry=rule.key,
        scheduled_at=slot.at,
        due_at=rule.moved(slot.at),
        command=entry.command,
        variables={
            "DAG_SCHEDULE_ID": entry.id or "default",
            "DAG_SCHEDULE_COMMAND": entry.command,
            "DAG_SCHEDULE_PAYLOAD": to_json(entry.payload),
        },
    )


def _declared_names(definition: pb.Definition, dag: Dag) -> set[str]:
    if not (params := dag.params):
        return set()
    names = {param.name for param in params.declared}
    if params.json_schema:
        schema = json_schema.load_schema(params.json_schema, definition.path)
        if isinstance(schema, dict):
            names.update(schema.get("properties", ()))
    return names
