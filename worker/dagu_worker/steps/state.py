"""`state.*`: small values that outlive runs.

They are in the coordinator's store, so every worker sees the same.
"""

from typing import Any, Self

from pydantic import model_validator

from dagu_common.json_text import parse_json, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.state_keys import (
    GLOBAL_NAMESPACE,
    Space,
    StateScope,
    check_key,
    entry_record,
    hash_of,
    normalized,
)
from dagu_common.text import shorten
from dagu_common.workflow.fields import Count, Filled, Json, Node
from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext, action

_Request = pb.StateRequest
_MAX_LISTED = 100_000
_MAX_LISTED_BYTES = 64 << 20


class InSpace(Node):
    scope: StateScope = "dag"
    """`dag`, `root_dag`, `global` or `custom`."""
    namespace: str = ""
    """In place of the DAG's name. `custom` needs one."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.scope == "custom" and not self.namespace:
            raise ValueError('"scope: custom" needs "namespace"')
        return self


class Keyed(InSpace):
    key: Filled
    """The value's name, in which `/` may part levels."""


class Get(Keyed):
    default: Json = None
    """The value to give if there is none."""
    required: bool = False
    """Fail if there is none."""


class Write(Keyed):
    value: Json
    """Any JSON data."""
    expected_version: Count | None = None
    """Fail unless this is the stored version. 0 expects no value."""


class Set(Write):
    create_only: bool = False
    """Fail if there is a value already."""


class Diff(Write):
    update: bool = True
    """Store the value if it differs."""


class List(InSpace):
    prefix: str = ""
    """Only the keys that start with this."""
    limit: Count = 0
    """At most this many; 0 is all."""
    include_values: bool = False
    """Give each entry's value too."""


@action("state.get")
async def get(context: StepContext, options: Get) -> None:
    """Print a [stored value](state.md), with its version."""
    entry = _only(await _ask(context, options, _Request(operation=_Request.GET)))
    if not entry and options.required:
        raise StepError(f'nothing is stored under "{options.key}"')
    found = {**_version(entry), "value": parse_json(entry.value)} if entry else {}
    default = {"value": options.default} if "default" in options.model_fields_set else {}
    _print(context, options, {"found": bool(entry), **(found or {"version": 0, **default})})


@action("state.set")
async def set_(context: StepContext, options: Set) -> None:
    """Store a value."""
    expected = 0 if options.create_only else options.expected_version
    reply = await _store(context, options, expected)
    if reply.conflict:
        raise _conflict(options.key, expected, _only(reply))
    _print(context, options, {**_version(reply.entries[0]), "created": reply.entries[0].version == 1})


@action("state.diff")
async def diff(context: StepContext, options: Diff) -> None:
    """Compare a value with the stored one, and store it if it differs."""
    while True:  # Until no other run has written between the two calls.
        entry = before = _only(await _ask(context, options, _Request(operation=_Request.GET)))
        version = before.version if before else 0
        changed = not before or before.hash != hash_of(normalized(options.value))
        if not (changed and options.update):
            break
        if options.expected_version not in (None, version):
            raise _conflict(options.key, options.expected_version, before)
        if not (reply := await _store(context, options, version)).conflict:
            entry = reply.entries[0]
            break
    result = {"changed": changed, "foundPrevious": bool(before), "current": options.value}
    result |= {"previous": parse_json(before.value)} if before else {}
    _print(context, options, result | (_version(entry) if entry else {}))


@action("state.delete")
async def delete(context: StepContext, options: Keyed) -> None:
    """Delete a value, if there is one."""
    reply = await _ask(context, options, _Request(operation=_Request.DELETE))
    _print(context, options, {"deleted": bool(reply.entries)})


@action("state.list")
async def list_(context: StepContext, options: List) -> None:
    """Print the stored keys, in order."""
    entries: list[pb.StateEntry] = []
    request = _Request(
        operation=_Request.LIST, key=shorten(options.prefix, 600), with_values=options.include_values
    )
    while not 0 < options.limit <= len(entries) and (page := (await _ask(context, options, request)).entries):
        entries += page
        request.after = page[-1].key
        if len(entries) > _MAX_LISTED or sum(len(each.value) for each in entries) > _MAX_LISTED_BYTES:
            raise StepError(
                'the list passes the limit of 100,000 entries or 64 MiB; give "prefix" or "limit"'
            )
    space = _space(context, options)._asdict()
    listed = [space | entry_record(entry) for entry in entries[: options.limit or None]]
    _print(context, options, {"prefix": options.prefix, "entries": listed})


async def _store(context: StepContext, options: Write, expected: int | None) -> pb.StateReply:
    text = normalized(options.value)
    if secret := context.run.secrets.found_in(f"{text} {options.key} {options.namespace}"):
        raise StepError(f"it holds the secret {secret}, and secrets are never stored")
    return await _ask(
        context, options, _Request(operation=_Request.SET, value=text, expected_version=expected)
    )


async def _ask(context: StepContext, options: InSpace, request: pb.StateRequest) -> pb.StateReply:
    (space := _space(context, options)).check()
    request.scope, request.namespace = space
    if isinstance(options, Keyed):
        check_key(options.key)
        request.key = options.key
    return await context.run.state.ask(request)


def _space(context: StepContext, options: InSpace) -> Space:
    dag = context.run.dag.name
    usual = {"dag": dag, "root_dag": context.run.task.root_dag or dag}.get(options.scope, GLOBAL_NAMESPACE)
    return Space(options.scope, options.namespace or usual)


def _print(context: StepContext, options: InSpace, result: dict[str, Any]) -> None:
    head = {"operation": context.step.action.partition(".")[2], **_space(context, options)._asdict()}
    context.stdout.print(
        to_json(head | ({"key": options.key} if isinstance(options, Keyed) else {}) | result)
    )


def _only(reply: pb.StateReply) -> pb.StateEntry | None:
    return reply.entries[0] if reply.entries else None


def _version(entry: pb.StateEntry) -> dict[str, Any]:
    return {"version": entry.version, "hash": entry.hash}


def _conflict(key: str, expected: int | None, entry: pb.StateEntry | None) -> StepError:
    found = f"is at version {entry.version}" if entry else "does not exist"
    wanted = f"version {expected} was expected" if expected else "it was expected not to exist"
    return StepError(f'conflict: "{key}" {found}, and {wanted}')
