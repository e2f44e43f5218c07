"""The command that renames a DAG."""

from typing import Annotated

from dagu_cli import output
from dagu_cli.options import DagArgument, argument, command
from dagu_common.config import Config
from dagu_coordinator.operations import dags
from dagu_coordinator.operations import rename as renaming
from dagu_coordinator.service.installation import Installation


@command(Config.dags_dir)
def rename(
    installation: Installation,
    dag: DagArgument,
    name: Annotated[str, argument("NAME", "The new name of the DAG and of its file.")],
) -> None:
    """Rename a DAG and its file. Its runs, logs, place in its schedule and state go with it."""
    installation.catalog.follow_scheduler()
    file = dags.find(installation, dag)
    renamed = renaming.rename(installation, file, name)
    output.say(output.printable(f"Renamed {file.name} to {renamed.name}."))
    for warning in renamed.warnings:
        output.warn(warning)
