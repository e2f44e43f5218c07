"""The command that searches logs."""

import json
import sys
from enum import StrEnum
from typing import Annotated

import typer

from dagu_cli import options, output, run_filters
from dagu_cli.options import argument, command, option
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_coordinator.operations import log_search
from dagu_coordinator.operations.log_matching import Pattern
from dagu_coordinator.operations.log_search import Match, Query, Search
from dagu_coordinator.service.installation import Installation


class Stream(StrEnum):
    STDOUT = "stdout"
    STDERR = "stderr"


class LineFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


@command(Config.dags_dir)
def grep(
    installation: Installation,
    pattern: Annotated[str, argument("PATTERN", "An RE2 regular expression. Put -- before one like -x.")],
    dag: options.DagArgument = "",
    ignore_case: Annotated[bool, option("--ignore-case", "-i", help="Match in either case.")] = False,
    fixed: Annotated[bool, option("--fixed-strings", "-F", help="PATTERN is plain text.")] = False,
    step: Annotated[str, option("--step", "-s", metavar="NAME", help="Only the step of this name.")] = "",
    stream: Annotated[Stream | None, option(metavar="stdout|stderr", help="Only this stream.")] = None,
    status: run_filters.StatusOption = None,
    trigger: run_filters.TriggerOption = None,
    labels: run_filters.LabelsOption = None,
    run_id: run_filters.PartialRunId = "",
    since: run_filters.SinceOption = "",
    until: run_filters.UntilOption = "",
    last: run_filters.LastOption = "",
    limit: Annotated[
        int | None, option("--limit", "-l", min=1, metavar="N", help="The most lines. Default: all.")
    ] = None,
    format: Annotated[
        LineFormat,
        option("--format", "-f", metavar="text|json", help="json is one object a line. Default: text."),
    ] = LineFormat.TEXT,
) -> None:
    """Search the logs of runs, newest first. It exits with 1 if no line matches.

    Example: dagu grep -i 'timed? ?out' etl --status failed --last 7d
    """
    try:
        compiled = Pattern(pattern, ignore_case=ignore_case, fixed=fixed)
    except InvalidError as error:
        raise typer.BadParameter(str(error), param_hint="PATTERN") from None
    wanted = run_filters.wanted(installation, dag, status, trigger, labels, run_id, since, until, last)
    is_whole = True
    with Search(installation, Query(compiled, wanted, step, stream or "", limit)) as search:
        while not search.is_over:
            for each in search.turn():
                if isinstance(each, Match):
                    print(
                        json.dumps(log_search.record_of(each)) if format is LineFormat.JSON else _text(each)
                    )
                else:
                    is_whole = False
                    output.warn(str(each))
            sys.stdout.flush()
    if not search.matches:
        output.say(f"No line matches in {output.counted(search.runs, 'run')}.")
    elif search.is_limited:
        output.say(f"More lines match than --limit {limit} shows.")
    raise typer.Exit(not (search.matches and is_whole))


def _text(match: Match) -> str:
    (attempt, step, _), (number, text, start, end) = match
    place, text = output.printable(f"{attempt.dag}:{attempt.run_id}:{step}:{number}:"), output.printable(text)
    found = output.paint(text[start:end], "1;31", sys.stdout)
    return output.paint(place, "2", sys.stdout) + text[:start] + found + text[end:]
