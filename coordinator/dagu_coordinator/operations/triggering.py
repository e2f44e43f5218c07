"""Taking a webhook's call, and showing what a DAG's triggers have done."""

import hmac
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dagu_common import logfmt
from dagu_common.clock import rfc3339
from dagu_common.errors import (
    ConflictError,
    DeniedError,
    InvalidError,
    NotFoundError,
    UnauthenticatedError,
    UnavailableError,
)
from dagu_common.json_text import parse_json
from dagu_common.protocol.states import Trigger
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dags, launch, scheduling
from dagu_coordinator.operations import webhooks as managed
from dagu_coordinator.runs import inputs
from dagu_coordinator.schedule.triggers import completions, firing, policy
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import firings, lease, records, runs, schedules, triggers, webhooks
from dagu_coordinator.store.firings import Firing
from dagu_coordinator.store.slot_records import Outcome
from dagu_coordinator.store.transaction import Tx
from dagu_coordinator.store.webhooks import Webhook

Headers = Mapping[str, Sequence[str]]  # By names in lower case.
_SIGNATURES = (managed.SIGNATURE_HEADER.lower(), "x-hub-signature-256")  # GitHub's has the same form.
_TEXT_OR_SPACE = re.compile(r'("(?:[^"\\]++|\\.)*+")|\s+')


class TriggerView(NamedTuple):
    name: str
    state: str  # What it waits for, or why it cannot.
    is_failing: bool


class Triggers(NamedTuple):
    own: list[TriggerView]
    starts: list[tuple[str, str]]  # Other DAGs, each with its trigger.
    webhook: Webhook | None
    firings: list[Firing]  # Newest first.


def find(installation: Installation, file_name: str) -> tuple[DagFile, Webhook]:
    """A stranger learns nothing of which DAGs there are."""
    try:
        file = _file(installation, file_name)
        return file, managed.get(installation, file)
    except (NotFoundError, InvalidError):
        raise NotFoundError("there is no such webhook") from None


def authenticate(webhook: Webhook, headers: Headers, body: bytes) -> None:
    scheme, _, token = next(iter(headers.get("authorization", ())), "").partition(" ")
    has_token = scheme.lower() == "bearer" and hmac.compare_digest(
        managed.hash_of(token.strip()), webhook.token_hash
    )
    if webhook.auth_mode != managed.HMAC_ONLY and not has_token:
        raise UnauthenticatedError("the webhook's token is missing or wrong")
    if webhook.hmac_secret and not _is_signed(webhook.hmac_secret, headers, body):
        if webhook.enforcement == "strict":
            raise UnauthenticatedError(f"{managed.SIGNATURE_HEADER} is missing or wrong")
        logfmt.warning("A webhook's signature is missing or wrong, and is only observed", dag=webhook.dag)
    if not webhook.enabled:
        raise DeniedError("the webhook is disabled")


def receive(installation: Installation, file: DagFile, headers: Headers, body: bytes) -> Firing:
    """For a call that is authenticated. Its firing, and its run if that need not wait, commit together."""
    if "x-dagu-profile" in headers:
        raise InvalidError("dagu-py does not support runtime profiles")
    run_id, payload = _read(body)
    try:
        if file.error:
            raise InvalidError("its file is missing or cannot be loaded")
        checked = launch.check(installation, file, launch.Request(trigger=Trigger.WEBHOOK))
        run = launch.with_dependencies(installation, file, [checked])[0].run
    except InvalidError as error:
        _refuse(installation, file, str(error))
        raise UnavailableError(f"no run can be created: {error}") from None
    names = file.dag.webhook.forward_headers if file.dag.webhook else ()
    forwarded = json.dumps({name: headers[name] for name in names if name in headers}, separators=(",", ":"))
    variables = {"WEBHOOK_PAYLOAD": payload, "WEBHOOK_HEADERS": forwarded}
    run = replace(run, run_id=inputs.checked_run_id(run_id) or run.run_id, variables=variables)
    fired = installation.store.write(lambda tx: _fire(tx, run, policy.overlap_of(file.dag)))
    if fired.outcome == Outcome.SKIPPED:
        raise ConflictError(f"no run was created: {fired.explanation}", "skipped")
    return fired


def show(installation: Installation, file: DagFile, limit: int) -> Triggers:
    def read(tx: Tx) -> Triggers:
        name = scheduling.name_of(tx, file)
        keys = dict.fromkeys(each.key for each in file.dag.triggers) if not file.error else {}
        own = [_view(tx, name, key) for key in keys]
        starts = [(each.dag, each.name) for each in triggers.started_by(tx, name)]
        return Triggers(own, starts, webhooks.of_dag(tx, name), firings.recent(tx, name, limit))

    return installation.store.read(read)


def record_of(view: Triggers) -> dict[str, Any]:
    """As the CLI and the API give it."""
    return {
        "triggers": [
            {"name": each.name, "state": each.state, "failing": each.is_failing} for each in view.own
        ],
        "starts": [{"name": dag, "trigger": trigger} for dag, trigger in view.starts],
        "hasWebhook": view.webhook is not None,
        "firings": [
            {
                "time": rfc3339(each.fired_at),
                "triggerType": each.kind,
                "cause": each.cause,
                "outcome": each.outcome,
                "reason": each.reason,
                "explanation": each.explanation,
                "dagRunId": "" if each.outcome == Outcome.SKIPPED else each.run_id,
            }
            for each in view.firings
        ],
    }


def with_circles(installation: Installation, files: list[DagFile]) -> list[DagFile]:
    """These files, with an error in each that is part of a circle among them and those in the DAG folder."""
    if not any(file.dag.triggers for file in files if not file.error):
        return files
    installation.catalog.scan()
    known = {file.name: file for file in (*installation.catalog.files, *files) if not file.error}
    circles = completions.circles(
        each for file in known.values() for each in completions.sources_of(file.dag)
    )
    errors = {dag: completions.describe(circle) for circle in circles for dag in circle}
    return [
        DagFile(file.path, error=f"{file.path}:1:1: {errors[file.name]}")
        if file.name in errors and not file.error
        else file
        for file in files
    ]


def _file(installation: Installation, file_name: str) -> DagFile:
    """One that is missing, as during a deployment, passes for broken, so that its callers come back."""
    try:
        return dags.find_listed(installation, file_name)
    except NotFoundError:
        for dag, path in installation.store.read(webhooks.paths):
            if DagFile(path).file_name == file_name:
                return DagFile(f"{dag}.yaml", error="it is missing")
        raise


def _view(tx: Tx, dag: str, key: str) -> TriggerView:
    for watch in (each for each in triggers.watches(tx, dag) if each.name == key):
        return TriggerView(key, watch.fault or "watching", bool(watch.fault))
    missing = [each.source for each in triggers.sources_of(tx, dag) if each.name == key and not each.counted]
    if not missing:
        return TriggerView(key, "no scheduler has seen it yet", False)
    unknown = [
        name for name in missing if not (row := schedules.dag_row(tx, name)) or row.gone_at is not None
    ]
    doubt = f"; the DAG folder has no {' and no '.join(unknown)}" if unknown else ""
    return TriggerView(key, f"waiting for {' and '.join(missing)}{doubt}", bool(unknown))


def _is_signed(secret: str, headers: Headers, body: bytes) -> bool:
    expected = f"sha256={hmac.new(secret.encode(), body, 'sha256').hexdigest()}".encode()
    given = (value.strip().lower().encode() for name in _SIGNATURES for value in headers.get(name, ()))
    return any(hmac.compare_digest(expected, each) for each in given)


def _read(body: bytes) -> tuple[str, str]:
    """The caller's run id, and the payload as JSON."""
    try:
        data = parse_json(text := body.decode("utf-8-sig").strip() or "{}")
    except ValueError as error:
        raise InvalidError(f"the body is not JSON: {error}") from None
    if not isinstance(data, dict):
        return "", text
    if not isinstance(run_id := data.get("dagRunId") or "", str):
        raise InvalidError("dagRunId must be text")
    return run_id, _member(text, "payload") if "payload" in data else text


def _member(text: str, name: str) -> str:
    """Of a valid object, as it was written but for its spacing. Writing it anew would round its numbers."""
    text, decode = _TEXT_OR_SPACE.sub(r"\1", text), json.JSONDecoder().raw_decode
    found, end = "", 0
    while text[end] != "}":
        key, colon = decode(text, end + 1)
        end = decode(text, colon + 1)[1]
        found = text[colon + 1 : end] if key == name else found
    return found


def _fire(tx: Tx, run: runs.NewRun, overlap: str) -> Firing:
    if records.latest(tx, run.dag, run.run_id) or firings.is_pending(tx, run.dag, run.run_id):
        raise ConflictError(runs.taken(run), "already_exists")
    row, fired = (
        schedules.dag_row(tx, run.dag),
        Firing.new(run.dag, run.run_id, Trigger.WEBHOOK, "a webhook", run.variables),
    )
    # It must not pass those before it.
    if not firings.pending(tx, run.dag, 1) and not lease.read(tx).maintenance.pause:
        busy = overlap != "queue" and firing.is_busy(tx, run.dag)
        [fired] = policy.decide([fired], overlap, suspended=bool(row and row.suspended), busy=busy) or [fired]
    if fired.outcome == Outcome.DISPATCHED:
        runs.create(tx, run)
    firings.add(tx, [fired])
    webhooks.note_use(tx, run.dag)
    return fired


def _refuse(installation: Installation, file: DagFile, reason: str) -> None:
    def write(tx: Tx) -> None:
        fired = Firing.new(scheduling.name_of(tx, file), "", Trigger.WEBHOOK, "a webhook", {})
        firings.add(tx, [fired.skipped(firings.Refusal.INVALID_RUN, reason)])

    installation.store.write(write)
