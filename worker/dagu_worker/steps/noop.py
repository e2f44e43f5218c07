"""`noop`: a step that only joins others, or only carries outputs."""

from dagu_worker.steps.action import Action, NoOptions, StepContext


async def run(context: StepContext, options: NoOptions) -> None:
    pass


ACTIONS = {"noop": Action(NoOptions, run)}
