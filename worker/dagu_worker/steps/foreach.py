"""`foreach`: an inline body of steps, run once for each item."""

from dataclasses import replace
from typing import Any

from dagu_common.json_text import as_text, to_json
from dagu_common.workflow.references import references_in
from dagu_common.workflow.step import FOREACH, Foreach
from dagu_worker.concurrency import check_count, fan_out
from dagu_worker.errors import StepError
from dagu_worker.steps.action import NoOptions, StepContext, action
from dagu_worker.values.environment import Environment
from dagu_worker.values.outputs import read_json


@action(FOREACH)
async def run(context: StepContext, _: NoOptions) -> None:
    """Run the steps under the `foreach` key for each item."""
    rule = context.step.foreach
    assert rule is not None
    items = context.environment.scope.expand_all(rule.items)
    items = read_json(items) if isinstance(rule.items, str) else items
    if not isinstance(items, list):
        raise StepError('"foreach.items" must resolve to a JSON array')
    check_count(items)
    environments = [
        _item_environment(context.environment, rule, index, item) for index, item in enumerate(items)
    ]
    keys = [environment.scope.named["foreach.key"] for environment in environments]
    if not all(keys) or len(set(keys)) < len(keys):
        raise StepError('"foreach.key" must be different for every item, and never empty')
    records = await fan_out(
        environments, rule.max_concurrent, lambda environment: _run_body(context, rule, environment)
    )
    outputs = [record["outputs"] for record in records if "outputs" in record]
    summary = {"total": len(records), "succeeded": len(outputs), "failed": len(records) - len(outputs)}
    context.stdout.print(to_json({"summary": summary, "items": records, "outputs": outputs}))
    if failed := next((record for record in records if "error" in record), None):
        raise StepError(
            f"{summary['failed']} of {len(records)} items failed; item {failed['key']}: {failed['error']}"
        )


def _item_environment(environment: Environment, rule: Foreach, index: int, item: Any) -> Environment:
    named = {**environment.scope.named, "foreach.index": str(index), f"foreach.{rule.as_}": as_text(item)}
    scope = replace(environment.scope, named=named)
    named["foreach.key"] = str(index) if rule.key is None else scope.expand(rule.key)
    return replace(environment, scope=scope)


async def _run_body(context: StepContext, rule: Foreach, environment: Environment) -> dict[str, Any]:
    index = int(environment.scope.named["foreach.index"])
    error, scope = await context.run_body(context.status, index, rule.steps, environment)
    record = {"index": index, "key": environment.scope.named["foreach.key"]}
    for path in (path for text in rule.collect.values() for path in references_in(text)):
        if error is None and scope.expand(f"${{{path}}}") == f"${{{path}}}":
            error = f'"collect" refers to ${{{path}}}, which has no value'
    if error is not None:
        return {**record, "status": "failed", "error": error}
    return {**record, "status": "succeeded", "outputs": scope.expand_all(rule.collect)}
