"""The pages that compare two runs, and that show what a repair would do before it is made."""

from typing import NamedTuple

from fastapi import Response

from dagu_common.errors import DaguError, InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import describe_outcome
from dagu_coordinator.operations import bulk, comparison, dags, history, repair
from dagu_coordinator.operations.repair import Wish
from dagu_coordinator.store.search import Filter
from dagu_coordinator.web.api.bodies import MAX_BATCH
from dagu_coordinator.web.ui import runs_page
from dagu_coordinator.web.ui.page_request import PageRequest

_LISTED, _OTHER_RUNS = 100, 30


class Choice(NamedTuple):
    key: str
    title: str
    body: dict[str, object]
    steps: list[str]
    refusal: str


def diff(request: PageRequest) -> Response:
    installation, name = request.installation, request.path("name")
    run = history.details(installation, name, request.path("run_id")).attempt
    others = [each for each in history.search(installation, Filter(name), _OTHER_RUNS) if each.run != run.run]
    try:
        found, refusal = comparison.compare(installation, name, run.run_id, request.text("against")), ""
    except DaguError as error:
        found, refusal = None, str(error)
    return request.render(
        "run_diff.html", run=run, found=found, refusal=refusal, others=others, describe=describe_outcome
    )


def choices(request: PageRequest) -> Response:
    installation = request.installation
    found = history.details(installation, request.path("name"), request.path("run_id"))
    run, names = found.attempt, [each.name for each in history.defined_steps(installation, found.attempt)]
    failed = (each.name for each in found.status.steps if each.state in (pb.FAILED, pb.REJECTED))
    step = request.text("step") or next(failed, next(iter(names), ""))

    def choice(
        key: str, title: str, step: str = "", *, downstream: bool = False, current: bool = False
    ) -> Choice:
        body: dict[str, object] = {"stepName": step, "includeDownstream": downstream, "current": current}
        try:
            file = dags.find_listed(installation, run.dag) if current else None
            return Choice(
                key,
                title,
                body,
                repair.plan(installation, run.dag, run.run_id, Wish(step, downstream, file)).steps,
                "",
            )
        except DaguError as error:
            return Choice(key, title, body, [], str(error))

    listed = [
        choice("whole", "Every step" if run.state is State.SUCCEEDED else "What did not succeed"),
        choice("current", "With the file as it is today", current=True),
        choice("step", f"Only {step}", step),
        choice("downstream", f"{step}, and all that depend on it", step, downstream=True),
    ]
    outputs = repair.outputs_of(
        next((each for each in history.defined_steps(installation, run) if each.name == step), None)
    )
    return request.render(
        "run_repair.html", run=run, names=names, step=step, choices=listed, outputs=list(outputs)
    )


def in_bulk(request: PageRequest) -> Response:
    """The button names the very runs that are counted here, so that it acts on no other."""
    action = request.choice("do", ("retry", "stop", "retry-all", "stop-all")) or "retry"
    verb: bulk.Verb = "retry" if action.startswith("retry") else "stop"
    given, wanted = runs_page.filters(request)
    if action.endswith("-all"):
        chosen = bulk.matching(request.installation, verb, wanted)
    else:
        chosen = bulk.named(
            request.installation, verb, [each.rpartition("/")[::2] for each in request.texts("run")]
        )
    if len(chosen) > MAX_BATCH:
        raise InvalidError(f"{len(chosen):,} runs match, and a page takes {MAX_BATCH:,}; narrow the filters")
    body = {"runs": [{"name": each.dag, "dagRunId": each.run_id} for each in chosen]}
    return request.render(
        "runs_bulk.html", verb=verb, count=len(chosen), runs=chosen[:_LISTED], body=body, given=given
    )
