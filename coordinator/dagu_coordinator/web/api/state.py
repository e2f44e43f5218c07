"""Routes about the values that steps keep between runs.

A key goes in the query, since it may hold slashes.
"""

from typing import Annotated, Any, NotRequired, cast

from fastapi import APIRouter
from pydantic import Field
from typing_extensions import TypedDict

from dagu_common.protocol.state_keys import Space, StateScope, entry_record
from dagu_coordinator.operations import state
from dagu_coordinator.web.api.bodies import Body, Text
from dagu_coordinator.web.api.dependencies import PageSize, Reading, Running

router = APIRouter(tags=["state"])


class StateSpace(TypedDict):
    scope: str
    namespace: str
    count: int
    size: int


class StateEntry(TypedDict):
    key: str
    version: int
    hash: str
    createdAt: str
    updatedAt: str
    value: NotRequired[Any]


class StatePage(TypedDict):
    entries: list[StateEntry]
    nextCursor: NotRequired[str]


class StateKey(Body):
    scope: StateScope = "dag"
    namespace: Text
    key: Text


class StateValue(StateKey):
    value: Any = None
    expected_version: Annotated[int | None, Field(ge=0, description="0 expects no value.")] = None


@router.get("/state")
def list_state_spaces(installation: Reading) -> dict[str, list[StateSpace]]:
    """The namespaces that hold values, under `namespaces`."""
    found = state.spaces(installation).items()
    return {
        "namespaces": [
            {"scope": scope, "namespace": namespace, "count": count, "size": size}
            for (scope, namespace), (count, size) in found
        ]
    }


@router.get("/state/entries")
def list_state(
    installation: Reading,
    namespace: str,
    scope: StateScope = "dag",
    prefix: str = "",
    cursor: str = "",
    limit: PageSize = 100,
) -> StatePage:
    """The keys of a namespace, in order."""
    found = state.entries(installation, Space(scope, namespace), prefix, cursor, limit + 1)
    page: StatePage = {"entries": [cast(StateEntry, entry_record(each)) for each in found[:limit]]}
    if len(found) > limit:
        page["nextCursor"] = found[limit - 1].key
    return page


@router.get("/state/value")
def get_state(installation: Reading, namespace: str, key: str, scope: StateScope = "dag") -> StateEntry:
    return cast(StateEntry, entry_record(state.get(installation, Space(scope, namespace), key)))


@router.post("/state/set")
def set_state(installation: Running, body: StateValue) -> StateEntry:
    entry = state.put(
        installation, Space(body.scope, body.namespace), body.key, body.value, body.expected_version
    )
    return cast(StateEntry, entry_record(entry))


@router.post("/state/delete")
def delete_state(installation: Running, body: StateKey) -> None:
    state.delete(installation, Space(body.scope, body.namespace), body.key)
