"""Running one command as a recorded run."""

import os
from typing import Annotated

import typer

from dagu_cli import output
from dagu_cli.options import NewRunIdOption, argument, command, option
from dagu_common.errors import InvalidError
from dagu_coordinator.service.installation import Installation

_WORKDIR_HELP = "Where it runs. Default: here, or on a worker a folder of its own."


@command()
def exec(
    installation: Installation,
    words: Annotated[list[str], argument("-- COMMAND...", "The program and its arguments.")],
    name: Annotated[
        str, option("--name", "-N", metavar="NAME", help="The DAG's name. Default: exec-PROGRAM.")
    ] = "",
    run_id: NewRunIdOption = "",
    env: Annotated[
        list[str] | None, option("--env", "-E", metavar="KEY=VALUE", help="A variable. Repeatable.")
    ] = None,
    dotenv: Annotated[
        list[str] | None,
        option(metavar="FILE", help="A dotenv file, from the working directory. Repeatable."),
    ] = None,
    workdir: Annotated[str, option(metavar="PATH", help=_WORKDIR_HELP)] = "",
    shell: Annotated[str, option(metavar="PATH", help="Run it in this shell. One word is shell text.")] = "",
    base: Annotated[str, option(metavar="FILE", help="Use this in place of base.yaml.")] = "",
    worker_label: Annotated[
        list[str] | None, option(metavar="KEY=VALUE", help="Run it on a worker with this label. Repeatable.")
    ] = None,
) -> None:
    """Run one command as a recorded run, with no DAG file. Exit status 1 means that it did not succeed.

    Example: dagu exec --env DAY=2026-03-12 -- python etl.py --full
    """
    from dagu_cli.foreground import run_in_foreground
    from dagu_coordinator.operations import control, one_off

    variables, labels = _pairs(env, "--env"), _pairs(worker_label, "--worker-label")
    folder = os.path.abspath(workdir) if workdir or not labels else ""
    if not labels:
        _check_paths(folder, dotenv or [])
    installation.catalog.follow_scheduler()
    wanted = one_off.OneOff(words, name, run_id, variables, dotenv or (), folder, shell, labels, base)
    run, warnings = one_off.prepare(installation, wanted)
    for warning in warnings:
        output.warn(warning)
    run_in_foreground(installation, run.dag, run.run_id, lambda here: control.start(installation, run, here))


def _pairs(given: list[str] | None, flag: str) -> dict[str, str]:
    parts = [each.partition("=") for each in given or ()]
    for key, sign, value in parts:
        if not key or not sign:
            raise typer.BadParameter(f'"{key}{sign}{value}" is not KEY=VALUE', param_hint=flag)
    return {key: value for key, _, value in parts}


def _check_paths(folder: str, dotenv: list[str]) -> None:
    """A run would create the one and pass over the others, and a typing mistake would go unseen."""
    if not os.path.isdir(folder):
        raise InvalidError(f"--workdir: {folder} is not a folder")
    for path in (os.path.join(folder, os.path.expanduser(each)) for each in dotenv):
        if not os.path.isfile(path):
            raise InvalidError(f"--dotenv: {path} is not a file")
