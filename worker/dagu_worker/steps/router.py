"""`router.route`: choosing which of several steps run."""

from typing import Annotated

from pydantic import Field

from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.fields import Node, Pattern, Texts
from dagu_common.workflow.patterns import matcher
from dagu_common.workflow.step import ROUTER
from dagu_worker.steps.action import StepContext, action
from dagu_worker.values.outputs import Output

CHOSEN = "targets"


class Options(Node):
    value: str
    """What to match."""
    routes: Annotated[dict[Pattern, Texts], Field(min_length=1)]
    """For each text, or `re:` and a regular expression, the steps that run if it matches."""


@action(ROUTER, unexpanded=("routes",), classic=True)
async def route(context: StepContext, options: Options) -> None:
    """Run the steps of every route that matches a value, and skip those of the others."""
    value, chosen = options.value, list[str]()
    context.stdout.print(f"value: {value}")
    for pattern, targets in options.routes.items():
        if matcher(pattern[3:])(value) if pattern.startswith("re:") else pattern == value:
            context.stdout.print(f"{pattern} -> {', '.join(targets)}")
            chosen += targets
    if not chosen:
        context.stdout.print("no route matches")
    context.outputs.append(Output(pb.Value.STRUCTURED, CHOSEN, to_json(chosen)))
