"""Where a step's commands run: in its own container, on its SSH host, in the run's container, or here."""

from dagu_worker.steps.action import StepContext
from dagu_worker.steps.commands import Commands
from dagu_worker.steps.shown_command import note_command


async def run_commands(context: StepContext, commands: Commands) -> None:
    step, environment = context.step, context.environment
    note_command(context, commands.written, is_argv=bool(commands.argv))
    if not (step.container or step.ssh or context.run.dag.container):
        await commands.run(context, environment)
        return
    from dagu_worker.steps.elsewhere import in_container, on_host
    from dagu_worker.steps.elsewhere.environments import expanded

    if step.container:
        await in_container.run_in_own(context, step.container, commands)
    elif step.ssh:
        await on_host.run(context, await expanded(step.ssh, environment), commands)
    else:
        await in_container.run_in(context, await context.run.container(), commands)
