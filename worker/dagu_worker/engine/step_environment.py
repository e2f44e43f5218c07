"""The variables, directory, shell and files that one step is given."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from dagu_common.file_names import file_name, run_directory
from dagu_common.workflow.step import SHELL, Step
from dagu_worker.engine.run import Run
from dagu_worker.file_access import joined
from dagu_worker.steps.shell import step_shell
from dagu_worker.values.environment import Environment
from dagu_worker.values.output_stream import OutputStream
from dagu_worker.values.run_environment import set_variables, usable_directory


class StepFiles(NamedTuple):
    stdout: str
    stderr: str
    outputs: str


async def environment_of(
    step: Step, environment: Environment, files: StepFiles, provided: Mapping[str, str]
) -> Environment:
    named = {
        "context.step.name": step.name,
        "context.paths.step_output_file": files.outputs,
        "context.paths.step_stdout_file": files.stdout,
        "context.paths.step_stderr_file": files.stderr,
    }
    if step.id:
        named["context.step.id"] = step.id
    variables = {**environment.scope.variables, **provided, "PWD": environment.cwd}
    variables["DAG_RUN_STEP_NAME"] = variables["DAG_STEP_NAME"] = step.name
    scope = replace(environment.scope, variables=variables, named={**environment.scope.named, **named})
    environment = replace(environment, scope=scope)
    if step.working_dir and not (step.ssh or step.action == "ssh.run"):  # Then it is that host's.
        preview = {name: scope.expand(text) for name, text in step.env if name not in variables}
        wanted = await environment.seeing(variables | preview).resolve(step.working_dir, blank=False)
        variables["PWD"] = usable_directory(os.path.normpath(joined(environment.cwd, wanted)))
        environment = replace(environment, cwd=variables["PWD"])
    if step.env:
        await set_variables(variables, step.env, environment)
    variables.update(
        DAG_RUN_STEP_STDOUT_FILE=files.stdout,
        DAG_RUN_STEP_STDERR_FILE=files.stderr,
        DAG_EXECUTION_LOG_PATH=files.stdout,
        DAGU_OUTPUT_FILE=files.outputs,
    )
    if step.action == SHELL and step.with_:
        environment = replace(environment, shell=step_shell(step, environment))
    return environment


async def open_copies(
    run: Run, step: Step, name: str, environment: Environment, stdout: OutputStream, stderr: OutputStream
) -> None:
    """The files that the DAG wants the two streams in, beside their logs."""
    log_dir = run.dag.log_dir and await environment.resolve_path(run.dag.log_dir)
    for stream, output, redirect in (("stdout", stdout, step.stdout), ("stderr", stderr, step.stderr)):
        if redirect and redirect.path:
            output.also_to(await environment.resolve_path(redirect.path))
        if redirect and redirect.artifact:
            path = await environment.resolve(redirect.artifact, blank=False)
            output.also_as(run.artifacts.path_of(path))
        if log_dir and (stream == "stdout" or output is not stdout):
            directory = run_directory(log_dir, run.dag.name, run.task.run_id)
            output.also_to(os.path.join(directory, f"{file_name(name)}.{stream}"))
