"""`dagu diff`."""

import sys
from typing import Annotated

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, argument, command
from dagu_common.config import Config
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.status import describe_outcome
from dagu_coordinator.operations import comparison, dags
from dagu_coordinator.operations.comparison import Comparison
from dagu_coordinator.service.installation import Installation

_COLOURS = {"+": "32", "-": "31", "@": "36"}


@command(Config.dags_dir)
def diff(
    installation: Installation,
    dag: DagArgument,
    first: Annotated[str, argument("RUN", "Default: the newest.")] = "",
    second: Annotated[
        str, argument("LATER_RUN", "Without it, RUN is compared with the last success before it.")
    ] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """Show what differs between two runs: definition, parameters, files, worker, and each step."""
    found = comparison.compare(
        installation, dags.name_of(installation, dag), second or first, second and first
    )
    if format is Format.JSON:
        output.print_json(comparison.record_of(found))
        return
    sides = (("before", found.before.attempt), ("after", found.after.attempt))
    rows = [
        (side, run.run_id, run.state, output.instant(run.started_at), run.worker_id) for side, run in sides
    ]
    output.print_table(("", "RUN ID", "STATUS", "STARTED", "WORKER"), rows)
    _print_inputs(found)
    print()
    output.print_table(
        ("STEP", "BEFORE", "AFTER"),
        ((each.name, _result(each.before), _result(each.after)) for each in found.steps),
    )
    for name, old, new in found.steps:
        if old and new and old.command and new.command and old.command != new.command:
            lines = (
                f"{sign}{line}"
                for sign, each in (("-", old), ("+", new))
                for line in each.command.splitlines()
            )
            _print_lines(f"The command of {name}", list(lines))


def _print_inputs(found: Comparison) -> None:
    params = [
        f"{sign}{name}={text}"
        for name, texts in found.params.items()
        for sign, text in zip("-+", texts, strict=True)
        if text is not None
    ]
    files = [f"{change} {path}" for path, change in found.files.items()]
    sections = {"Definition": found.definition, "base.yaml": found.base, "Parameters": params, "Files": files}
    for title, lines in sections.items():
        _print_lines(title, lines)
    if not any(sections.values()):
        print("\nThe definition, the parameters and the shipped files are the same.")


def _print_lines(title: str, lines: list[str]) -> None:
    if lines:
        print(f"\n{output.paint(output.printable(title), output.BOLD, sys.stdout)}")
    for line in map(output.printable, lines):
        print(output.paint(line, _COLOURS[line[0]], sys.stdout) if line[:1] in _COLOURS else line)


def _result(step: pb.StepStatus | None) -> str:
    return describe_outcome(step) if step else "not in this run"
