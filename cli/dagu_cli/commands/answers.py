"""The commands that show and answer what steps ask of people."""

import json
from typing import Annotated, Any

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, command, option, run_id_option
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.json_text import parse_json
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.operations import answers, dags, system
from dagu_coordinator.operations.answers import Answered, Target
from dagu_coordinator.service.installation import Installation

StepOption = Annotated[
    str, option("--step", metavar="STEP", help="Its name or id. Default: the only one that waits.")
]
InputOption = Annotated[list[str] | None, option("--input", metavar="NAME=VALUE", help="Repeat it for more.")]
WaitingRun = Annotated[str, run_id_option(help="The run that waits.")]
_INBOX = {
    "ASKED": "askedAt",
    "DAG": "name",
    "RUN ID": "dagRunId",
    "STEP": "step",
    "KIND": "kind",
    "DUE": "dueAt",
    "PROMPT": "prompt",
}


@command()
def inbox(
    installation: Installation,
    limit: Annotated[int, option("--limit", "-l", min=1, max=10**6, metavar="N", help="Default: 100.")] = 100,
    format: FormatOption = Format.TABLE,
) -> None:
    """List the approvals and human tasks that wait for an answer, oldest first."""
    found = answers.inbox(installation, 0, limit)
    records = [{"name": run.dag, "dagRunId": run.run_id, **answers.record_of(asked)} for run, asked in found]
    if format is Format.JSON:
        output.print_json(records)
    else:
        output.print_columns(records, _INBOX, "Nothing waits for an answer.")


@command(Config.dags_dir)
def approve(
    installation: Installation,
    dag: DagArgument,
    run_id: WaitingRun,
    step: StepOption = "",
    input: InputOption = None,
) -> None:
    """Approve a step that waits, so that those after it run."""
    _tell(
        installation,
        "Approved",
        answers.approve(installation, _target(installation, dag, run_id, step), _pairs(input)),
    )


@command(Config.dags_dir)
def reject(
    installation: Installation,
    dag: DagArgument,
    run_id: WaitingRun,
    step: StepOption = "",
    reason: Annotated[str, option("--reason", metavar="TEXT", help="It is kept with the run.")] = "",
) -> None:
    """Reject a step that waits. Its run ends as rejected."""
    _tell(
        installation,
        "Rejected",
        answers.reject(installation, _target(installation, dag, run_id, step), reason),
    )


@command(Config.dags_dir)
def push_back(
    installation: Installation,
    dag: DagArgument,
    run_id: WaitingRun,
    step: StepOption = "",
    input: InputOption = None,
) -> None:
    """Have a step that waits for approval run again, with these inputs, and ask again."""
    target = _target(installation, dag, run_id, step)
    _tell(installation, "Pushed back", answers.push_back(installation, target, _pairs(input)))


@command(Config.dags_dir)
def human_task_complete(
    installation: Installation,
    dag: DagArgument,
    run_id: Annotated[str, run_id_option(help="The run that waits. Required.")] = "",
    step: Annotated[str, option("--step", metavar="ID", help="The task's id. Required.")] = "",
    input: InputOption = None,
    inputs_json: Annotated[
        str | None, option("--inputs-json", metavar="JSON", help="The whole form, as one object.")
    ] = None,
) -> None:
    """Complete a human task, and fill in its form."""
    if input and inputs_json is not None:
        raise InvalidError("give --input or --inputs-json, not both")
    if not step.strip():
        raise InvalidError("--step is required: the id of the human task")
    given = _pairs(input) if inputs_json is None else _object(inputs_json)
    target = _target(installation, dag, run_id, step)._replace(is_id=True)
    print(_completion(answers.complete(installation, target, given, as_texts=inputs_json is None)))


def _completion(done: Answered) -> str:
    """Scripts that were written for Dagu compare these lines."""
    name = done.question.step_id
    if not done.is_new:
        return f"Human task {name} was already completed."
    if done.still_open and not done.resumed:
        return f"Completed human task {name}; DAG-run remains waiting."
    already = "was already " if done.run.state is State.QUEUED else ""
    return f"Completed human task {name}; DAG-run {already}queued for resume."


def _target(installation: Installation, dag: str, run_id: str, step: str) -> Target:
    if not run_id:
        raise InvalidError("--run-id is required")
    return Target(dags.name_of(installation, dag), run_id, step)


def _tell(installation: Installation, verb: str, done: Answered) -> None:
    output.say(output.printable(f'{verb} step "{done.question.step}" of run {done.run.run_id}'))
    if done.resumed and not system.has_scheduler(installation):
        output.say("No scheduler is running: the run goes on once one is.")


def _pairs(given: list[str] | None) -> dict[str, str]:
    pairs: list[tuple[str, str]] = []
    for text in given or ():
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise InvalidError(f'--input takes key=value, not "{shorten(text, 80)}"')
        pairs.append((name.strip(), value))
    return _unique(pairs)


def _object(text: str) -> dict[str, Any]:
    try:
        if not isinstance(data := parse_json(text), dict):
            raise InvalidError("--inputs-json must be one JSON object")
    except ValueError as error:
        raise InvalidError(f"--inputs-json is invalid JSON: {error}") from None
    json.loads(text, object_pairs_hook=_unique)
    return data


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise InvalidError(f'the input has a duplicate key "{shorten(name, 80)}"')
        found[name] = value
    return found
