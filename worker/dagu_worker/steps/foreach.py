"""`foreach`: an inline body of steps, run once for each item."""

from dataclasses import replace
from typing import Any

from dagu_common.json_text import as_text, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.references import references_in
from dagu_common.workflow.step import FOREACH, Foreach
from dagu_worker.concurrency import check_count, fan_out
from dagu_worker.engine.flow import Flow
from dagu_worker.errors import StepError
from dagu_worker.steps.action import Action, NoOptions, StepContext
from dagu_worker.values.environment import Place
from dagu_worker.values.outputs import read_json


async def run(context: StepContext, _: NoOptions) -> None:
    rule = context.step.foreach
    assert rule is not None
    items = context.place.scope.expand_all(rule.items)
    items = read_json(items) if isinstance(rule.items, str) else items
    if not isinstance(items, list):
        raise StepError('"foreach.items" must resolve to a JSON array')
    check_count(items)
    places = [_item_place(context.place, rule, index, item) for index, item in enumerate(items)]
    keys = [place.scope.named["foreach.key"] for place in places]
    if not all(keys) or len(set(keys)) < len(keys):
        raise StepError('"foreach.key" must be different for every item, and never empty')
    records = await fan_out(places, rule.max_concurrent, lambda place: _run_body(context, rule, place))
    outputs = [record["outputs"] for record in records if "outputs" in record]
    summary = {"total": len(records), "succeeded": len(outputs), "failed": len(records) - len(outputs)}
    context.stdout.print(to_json({"summary": summary, "items": records, "outputs": outputs}))
    if failed := next((record for record in records if "error" in record), None):
        raise StepError(
            f"{summary['failed']} of {len(records)} items failed; item {failed['key']}: {failed['error']}"
        )


def _item_place(place: Place, rule: Foreach, index: int, item: Any) -> Place:
    named = {**place.scope.named, "foreach.index": str(index), f"foreach.{rule.as_}": as_text(item)}
    scope = replace(place.scope, named=named)
    named["foreach.key"] = str(index) if rule.key is None else scope.expand(rule.key)
    return replace(place, scope=scope)


async def _run_body(context: StepContext, rule: Foreach, place: Place) -> dict[str, Any]:
    index = int(place.scope.named["foreach.index"])
    statuses = [context.run.item_status(f"{context.status.name}[{index}].{step.name}") for step in rule.steps]
    if round_ := context.run.round_of(context.status):
        context.run.outer_rounds.update((status.name, round_) for status in statuses)
    flow = Flow(context.run, rule.steps, statuses, reported=False)
    await flow.run(place, context.run.dag.max_active_steps)
    state, error = flow.outcome()
    record = {"index": index, "key": place.scope.named["foreach.key"]}
    scope = flow.place_after(place, declared=True).scope
    for path in (path for text in rule.collect.values() for path in references_in(text)):
        if state != pb.FAILED and scope.expand(f"${{{path}}}") == f"${{{path}}}":
            state, error = pb.FAILED, f'"collect" refers to ${{{path}}}, which has no value'
    if state == pb.FAILED:
        return {**record, "status": "failed", "error": error}
    return {**record, "status": "succeeded", "outputs": scope.expand_all(rule.collect)}


ACTIONS = {FOREACH: Action(NoOptions, run)}
