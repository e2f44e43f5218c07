"""The command that lists and downloads a run's artifacts."""

from typing import Annotated

from dagu_cli import options, output
from dagu_cli.options import Format, FormatOption, argument, command, option
from dagu_common.config.settings import Config
from dagu_common.text import format_size
from dagu_coordinator.operations import dags, history
from dagu_coordinator.service.installation import Installation


@command(Config.dags_dir)
def artifacts(
    installation: Installation,
    dag: options.DagArgument,
    paths: Annotated[list[str] | None, argument("[PATH]...", "Only these files and folders.")] = None,
    run_id: options.RunIdOption = "",
    attempt: options.AttemptOption = None,
    directory: Annotated[
        str, option("--output", "-o", metavar="DIR", help="Download them into this folder.")
    ] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """List a run's artifacts, or download them.

    Example: dagu artifacts report --output ./latest
    """
    from dagu_coordinator.operations import artifacts as stored

    found = history.details(installation, dags.name_of(installation, dag), run_id, attempt)
    chosen = stored.select(installation, found, paths or ())
    files = [each for each in chosen if not each.is_directory]
    if directory and chosen:
        stored.download(installation, found, chosen, directory)
    if format is Format.JSON:
        output.print_json([{"path": each.path, "size": each.size} for each in files])
        return
    rows = ((each.path, format_size(each.size)) for each in files)
    output.print_table(("PATH", "SIZE"), rows, f"Run {found.attempt.run_id} has no artifacts.")
    if directory and files:
        output.say(f"Downloaded {output.counted(len(files), 'file')} to {directory}")
