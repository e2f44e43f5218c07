"""Moving in from cron or from Dagu."""

import os
import sys
from typing import Annotated

import typer

from dagu_cli import output
from dagu_cli.options import argument, command, option
from dagu_common.config import Config
from dagu_coordinator.service.installation import Installation

_USER_HELP = "The account that the scheduler runs as. Default: yours."
_SOURCE_CONFIG_HELP = "Dagu's config.yaml, which may move its folders. Default: the one that HOME has."


@command(Config.dags_dir)
def import_crontab(
    installation: Installation,
    file: Annotated[str, argument("FILE", "A crontab. Default: standard input.")] = "-",
    system: Annotated[bool, option("--system", help="Its lines name a user, as in /etc/crontab.")] = False,
    folder: Annotated[
        str, option("--output", "-o", metavar="DIR", help="Where to write. Default: the DAG folder.")
    ] = "",
    user: Annotated[str, option(metavar="NAME", help=_USER_HELP)] = "",
    tz: Annotated[str, option(metavar="ZONE", help="The zone that cron ran in. Default: this host's.")] = "",
    dry_run: Annotated[bool, option("--dry-run", help="Print the files, and write none.")] = False,
) -> None:
    """Write a DAG file for each job of a crontab. Exit status 1 means that a line was left out.

    Example: crontab -l | dagu import crontab
    """
    from dagu_coordinator.operations.imports import crontab

    source = "standard input" if file == "-" else file
    request = crontab.Request(_read(file, crontab.MAX_BYTES + 1), source, system, user, tz, folder, dry_run)
    files, remarks = crontab.import_crontab(installation, request)
    if dry_run:
        # DAG files are UTF-8, whatever the locale.
        sys.stdout.buffer.write("".join(f"--- # {each.name}.yaml\n{each.spec}" for each in files).encode())
        sys.stdout.flush()
    else:
        rows = ((each.number, each.outcome.value, each.path) for each in files)
        output.print_table(("LINE", "RESULT", "FILE"), rows)
    for number, text, is_left_out in remarks:
        if is_left_out:
            _complain(f"{source}:{number}: not imported: {text}")
        else:
            output.warn(f"{source}:{number}: {text}" if number else text)
    if created := sum(each.outcome is crontab.Outcome.CREATED for each in files):
        output.say(f"Wrote {output.counted(created, 'DAG')}. Take those lines out of cron, or both will run.")
    if any(remark.is_left_out for remark in remarks):
        raise typer.Exit(1)
    if not files:
        output.say("The crontab has no jobs.")


@command(Config.dags_dir)
def import_dagu(
    installation: Installation,
    home: Annotated[str, argument("HOME", "Dagu's DAGU_HOME, or ~/.local/share/dagu. It is only read.")],
    source_config: Annotated[str, option(metavar="FILE", help=_SOURCE_CONFIG_HELP)] = "",
) -> None:
    """Bring in Dagu's history, logs, queue, suspensions and watermarks. It is safe to repeat.

    Exit status 1 means that something could not be read, or was left out.
    """
    from rich.console import Console
    from rich.progress import Progress, TaskID

    from dagu_coordinator.operations.imports import dagu

    bars: dict[str, TaskID] = {}
    with Progress(console=Console(stderr=True), disable=output.quiet) as progress:

        def report(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage)
            progress.update(bars[stage], completed=done, total=total)

        result = dagu.import_home(installation, os.path.abspath(home), source_config, report)
    output.print_fields([(count.value, result.counts[count]) for count in dagu.Count])
    for warning in result.warnings:
        output.warn(warning)
    for fault in result.faults:
        _complain(f"not imported: {fault}")
    if result.faults:
        raise typer.Exit(1)


def _read(file: str, limit: int) -> bytes:
    if file != "-":
        with open(file, "rb") as opened:
            return opened.read(limit)
    if sys.stdin.isatty():
        raise typer.BadParameter("give a FILE, or pipe one in: crontab -l | dagu import crontab")
    return sys.stdin.buffer.read(limit)


def _complain(message: str) -> None:
    """Unlike a warning, this is printed under --quiet too."""
    print(output.printable(message), file=sys.stderr)
