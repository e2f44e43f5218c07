"""`human.task`: a step that only asks. The engine does the waiting."""

from typing import Annotated, Any

from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow import forms
from dagu_common.workflow.approvals import HUMAN_TASK
from dagu_common.workflow.fields import Duration, Filled, Node, shaped
from dagu_common.yamltree import typed
from dagu_worker.steps.action import StepContext, action


class TaskOptions(Node):
    prompt: Filled
    """What the person is asked."""
    form: Annotated[Any, shaped(lambda node: forms.normalized(typed(node)), dict[str, Any])] = None
    """A flat JSON Schema. Each of its properties becomes an output of the step."""
    timeout: Duration = 0
    """The step fails if nobody has answered by then."""

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and not isinstance(value.get("form", {}), dict):
            raise ValueError('"form" must be a schema; leave it out to ask for no input')
        if isinstance(value, dict) and "$" in str(value.get("timeout")):
            raise ValueError('"timeout" must be a duration such as 4h, and not a reference')
        return value


@action(HUMAN_TASK, unexpanded=("form", "timeout"))
async def task(context: StepContext, options: TaskOptions) -> None:
    """[Wait for a person](waiting.md#human-tasks), who may fill in a form."""
    context.status.wait.kind, context.status.wait.prompt = pb.Wait.TASK, options.prompt
