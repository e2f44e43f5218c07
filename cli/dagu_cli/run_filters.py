"""The options that choose runs, which `history`, `grep`, `retry` and `stop` share."""

from typing import Annotated

import typer

from dagu_cli.options import option, parse_time, run_id_option, split_lists
from dagu_common import clock
from dagu_common.errors import NotFoundError
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.operations import dags
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.search import Filter

_RUN_STATES = [state for state in State if state not in (State.NOT_STARTED, State.RETRYING, State.SKIPPED)]
_STATES = {
    **{state.value: state for state in (*_RUN_STATES, State.NOT_STARTED)},
    "success": State.SUCCEEDED,
    "failure": State.FAILED,
    **dict.fromkeys(("cancel", "canceled", "cancelled"), State.ABORTED),
}
StatusOption = Annotated[
    list[str] | None, option("--status", metavar="LIST", help=f"Only these of {', '.join(_RUN_STATES)}.")
]
TriggerOption = Annotated[
    Trigger | None,
    option("--trigger", metavar="TYPE", help=f"Only runs started by one of {', '.join(Trigger)}."),
]
LabelsOption = Annotated[
    list[str] | None, option("--labels", "--tags", metavar="LIST", help="Only runs with all of these labels.")
]
PartialRunId = Annotated[str, run_id_option(help="Only runs whose id contains this.")]
SinceOption = Annotated[
    str, option("--from", metavar="TIME", help="Only runs created at or after this date or time.")
]
UntilOption = Annotated[
    str, option("--to", metavar="TIME", help="Only runs created up to this date or time.")
]
LastOption = Annotated[
    str, option("--last", metavar="DURATION", help="Only runs of the last 24h, 7d and so on.")
]


def wanted(
    installation: Installation,
    dag: str,
    status: list[str] | None,
    trigger: Trigger | None,
    labels: list[str] | None,
    run_id: str,
    since: str,
    until: str,
    last: str,
) -> Filter:
    if last and (since or until):
        raise typer.BadParameter("--last cannot be used with --from or --to")
    return Filter(
        dag=dag and name_or_as_given(installation, dag),
        states=[_state(word) for word in " ".join(split_lists(status)).lower().split()],
        triggers=[trigger] if trigger else [],
        labels=split_lists(labels),
        run_id=run_id,
        since=parse_time(since, "--from", installation.config.zone) if since else _ago(last),
        until=parse_time(until, "--to", installation.config.zone, end=True) if until else None,
    )


def name_or_as_given(installation: Installation, dag: str) -> str:
    """A DAG that does not exist has an empty history, which is no error."""
    try:
        return dags.name_of(installation, dag)
    except NotFoundError:
        return dag


def _state(word: str) -> State:
    if word not in _STATES:
        raise typer.BadParameter(f'"{word}" is not one of {", ".join(_RUN_STATES)}', param_hint="--status")
    return _STATES[word]


def _ago(duration: str) -> int | None:
    try:
        return clock.now() - clock.parse_duration(duration) if duration else None
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--last") from None
