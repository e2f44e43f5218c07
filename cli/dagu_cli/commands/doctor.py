"""The command that checks an installation."""

import sys
from typing import TYPE_CHECKING

import typer

from dagu_cli import output
from dagu_cli.options import Format, FormatOption, command
from dagu_common.config import Config
from dagu_coordinator.service.installation import Installation

if TYPE_CHECKING:
    from dagu_coordinator.operations.doctor.checks import Check


@command(Config.dags_dir)
def doctor(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """Check the installation and say what to mend. It exits with 1 if anything is wrong.

    It changes nothing, and sends no notification.
    """
    from dagu_coordinator.operations.doctor import checks

    found = checks.examine(installation)
    count = sum(len(each.problems) for each in found)
    if format is Format.JSON:
        output.print_json(checks.record_of(found))
    else:
        for each in found:
            _print(each)
        sys.stdout.flush()
        output.say(f"\n{output.counted(count, 'problem')} to mend." if count else "\nNothing is wrong.")
    raise typer.Exit(bool(count))


def _print(check: "Check") -> None:
    def line(verdict: str, colour: str, name: str, text: str) -> None:
        print(f"{output.paint(verdict.ljust(4), colour, sys.stdout)}  {name:12}  {output.printable(text)}")

    for problem in check.problems:
        line("FAIL", "31", check.name, problem.message)
        line("", "", "", f"-> {problem.remedy}")
    if check.is_well:
        line(*(("ok", "32") if check.was_made else ("skip", "2")), check.name, check.summary)
