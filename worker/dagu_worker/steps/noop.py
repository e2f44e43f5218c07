"""`noop`: a step that only joins others, or only carries outputs."""

from dagu_worker.steps.action import NoOptions, StepContext, action


@action("noop")
async def run(context: StepContext, options: NoOptions) -> None:
    """Do nothing: a point for other steps to depend on."""
