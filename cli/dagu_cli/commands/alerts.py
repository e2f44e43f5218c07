"""The commands that show events, and that look after notification channels."""

import json
import sys
import time
from contextlib import suppress
from typing import Annotated, Any

import typer

from dagu_cli import options, output
from dagu_cli.options import Format, FormatOption, argument, command, option, parse_time, run_id_option
from dagu_common.config import Config
from dagu_common.errors import NotFoundError
from dagu_common.protocol.event_types import event_types
from dagu_coordinator.operations import alerts, dags
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.events import Wanted

_EVENTS = {"TIME": "time", "EVENT": "type", "RUN ID": "dagRunId", "MESSAGE": "message"}
_CHANNELS = {
    "CHANNEL": "name",
    "STATUS": "status",
    "DELIVERED": "delivered",
    "SINCE": "failingSince",
    "ERROR": "error",
}
_PAGE, _POLL_SECONDS = 500, 0.25
ChannelArgument = Annotated[str, argument("CHANNEL", "A name under notifications.channels.")]


@command(Config.dags_dir)
def events(
    installation: Installation,
    dag: options.DagArgument = "",
    types: Annotated[
        list[str] | None, option("--type", metavar="LIST", help="Such as run.failed or 'run.*'.")
    ] = None,
    run_id: Annotated[str, run_id_option(help="Only this run's.")] = "",
    since: Annotated[str, option("--from", metavar="TIME", help="Only at or after this date or time.")] = "",
    until: Annotated[str, option("--to", metavar="TIME", help="Only up to this date or time.")] = "",
    limit: Annotated[
        int, option("--limit", "-l", min=1, max=10**7, metavar="N", help="The newest N. Default: 50.")
    ] = 50,
    follow: Annotated[
        bool, option("--follow", "-f", help="Go on printing them. JSON is then one a line.")
    ] = False,
    format: Annotated[
        Format, option("--format", metavar="table|json", help="Default: table.")
    ] = Format.TABLE,
) -> None:
    """List what has happened, oldest first.

    Example: dagu events --type run.failed,worker.lost -f
    """
    try:
        kinds = event_types(options.split_lists(types))
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--type") from None
    with suppress(NotFoundError):
        dag = dag and dags.name_of(installation, dag)
    zone = installation.config.zone
    wanted = Wanted(
        kinds,
        dag,
        run_id,
        parse_time(since, "--from", zone) if since else None,
        parse_time(until, "--to", zone, end=True) if until else None,
    )
    found = alerts.newest(installation, wanted, None, limit)[::-1]
    if follow:
        _follow(installation, wanted, found[0].id - 1 if found else 0, format)
    elif format is Format.JSON:
        output.print_json(alerts.records_of(installation, found))
    else:
        output.print_columns(
            ({"dagRunId": "", **each} for each in alerts.records_of(installation, found)),
            _EVENTS,
            "No events.",
        )


def _follow(installation: Installation, wanted: Wanted, position: int, format: Format) -> None:
    with suppress(KeyboardInterrupt):
        while True:
            found, position = alerts.following(installation, wanted, position, _PAGE)
            for record in alerts.records_of(installation, found) if found else ():
                print(json.dumps(record) if format is Format.JSON else _line(record))
            sys.stdout.flush()
            time.sleep(_POLL_SECONDS if len(found) < _PAGE else 0)


def _line(record: dict[str, Any]) -> str:
    run = f" ({record['dagRunId']})" if "dagRunId" in record else ""
    return output.printable(
        f"{record['time']}  {record['type']:17}  {' '.join(record['message'].split())}{run}"
    )


@command()
def notify_list(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """List the scheduler's channels, and whether they work."""
    records = list(map(alerts.channel_record, alerts.list_channels(installation)))
    if format is Format.JSON:
        output.print_json(records)
    else:
        output.print_columns(records, _CHANNELS, "No scheduler has run with a channel.")


@command()
def notify_test(installation: Installation, channel: ChannelArgument) -> None:
    """Send a test message, with this shell's settings and variables."""
    alerts.test_channel(installation, channel)
    output.say(f"The channel {channel} took the message.")


@command()
def notify_skip(installation: Installation, channel: ChannelArgument) -> None:
    """Give up the events that a channel has not delivered."""
    alerts.skip(installation, channel)
    output.say(f"The channel {channel} goes on from now.")
