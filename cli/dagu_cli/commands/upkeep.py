"""Commands that look after an installation."""

import os
import sys
from enum import StrEnum
from typing import Annotated

import typer
from typer.completion import get_completion_script  # type: ignore[attr-defined]

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, argument, command, option
from dagu_common import VERSION
from dagu_common.config import Config
from dagu_common.config.settings import unread_variables
from dagu_coordinator.service.installation import Installation

_RETENTION_HELP = "Keep this many days; 0 keeps nothing. Default: each DAG's own retention."


class SchemaKind(StrEnum):
    DAG = "dag"
    CONFIG = "config"


class Shell(StrEnum):
    BASH = "bash"
    ZSH = "zsh"
    FISH = "fish"


@command(Config.dags_dir)
def cleanup(
    installation: Installation,
    dag: DagArgument = "",
    retention_days: Annotated[
        int | None, option(min=0, max=1_000_000, metavar="N", help=_RETENTION_HELP)
    ] = None,
    dry_run: Annotated[bool, option("--dry-run", help="Only count what would be removed.")] = False,
    yes: Annotated[bool, option("--yes", "-y", help="Do not ask.")] = False,
) -> None:
    """Remove old runs with their logs, of one DAG or of all. Active runs are never removed."""
    from dagu_coordinator.operations import cleanup as operation
    from dagu_coordinator.operations import dags

    planned = operation.plan(installation, dag and dags.name_of(installation, dag), retention_days)
    for name, reason in planned.left_alone.items():
        output.warn(f"{name} is left alone, because its retention cannot be told: {reason}")
    counts = planned.counts
    total = output.counted(sum(counts.values()), "run")
    output.print_table(("DAG", "RUNS"), counts.items())
    if dry_run or not counts:
        output.say(f"{total} would be removed." if counts else "Nothing to remove.")
        return
    # Without --retention-days this does only what the scheduler would do anyway.
    if retention_days is not None and not yes:
        if not sys.stdin.isatty():
            raise typer.BadParameter(f"this would remove {total}; pass --yes to go ahead")
        typer.confirm(f"Remove {total}?", abort=True, err=True)
    operation.remove(installation, planned)
    output.say(f"Removed {total}.")


@command(Config.data_dir, Config.log_dir)
def store_copy(
    installation: Installation,
    target: Annotated[str, argument("DSN", "An empty PostgreSQL database. Default: store.url.")] = "",
    to: Annotated[str, option(metavar="DSN", help="The same, as an option.")] = "",
) -> None:
    """Copy the SQLite store, logs and blobs to PostgreSQL, whole or not at all. Stop the services first."""
    from rich.console import Console
    from rich.progress import Progress

    from dagu_coordinator.store.copy import copy_to_postgres

    url = to or target or installation.config.store_url
    if not url:
        raise typer.BadParameter("give the PostgreSQL DSN to copy to, or set store.url")
    with Progress(console=Console(stderr=True), disable=output.quiet) as progress:
        bars = {name: progress.add_task(name, total=None) for name in ("Records", "Logs", "Blobs")}

        def report(name: str, done: int, total: int) -> None:
            progress.update(bars[name], completed=done, total=total)

        runs = copy_to_postgres(installation.config, url, report)
    output.say(f"Copied {output.counted(runs, 'run')}. Set store.url and start the services again.")


@command(*Config.settings())
def config(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """Print every setting in force, and where it comes from."""
    loaded = installation.config
    for warning in unread_variables(os.environ):
        output.warn(warning)
    if format is Format.JSON:
        output.print_json({each.key: each.shown(loaded) for each in Config.settings()})
        return
    output.say(f"Config file: {loaded.file}{'' if os.path.exists(loaded.file) else ' (there is none)'}")
    rows = ((each.key, _as_text(each.shown(loaded)), loaded.source_of(each)) for each in Config.settings())
    output.print_table(("SETTING", "VALUE", "FROM"), rows)


def _as_text(value: object) -> str:
    if isinstance(value, dict):
        return ",".join(key if isinstance(item, dict) else f"{key}={item}" for key, item in value.items())
    if isinstance(value, tuple):
        return ",".join(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


@command()
def schema(
    installation: Installation, kind: Annotated[SchemaKind, argument("dag|config", "Which kind of file.")]
) -> None:
    """Print the JSON Schema of DAG files or of config.yaml, for editors."""
    from dagu_cli import schemas

    output.print_json(schemas.dag_schema() if kind is SchemaKind.DAG else schemas.config_schema())


@command()
def completion(
    installation: Installation, shell: Annotated[Shell, argument("bash|zsh|fish", "The shell.")]
) -> None:
    """Print a script that completes commands and flags.

    For bash, add this line to ~/.bashrc: source <(dagu completion bash)
    """
    print(get_completion_script(prog_name="dagu", complete_var="_DAGU_COMPLETE", shell=shell))


@command()
def version(installation: Installation) -> None:
    """Print the version."""
    print(VERSION)
