"""Looking at, and mending, the values that outlive runs."""

from typing import Any

from dagu_common.errors import ConflictError, NotFoundError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.state_keys import Space, check_key, normalized
from dagu_common.text import shorten
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import state
from dagu_coordinator.store.transaction import Tx


def spaces(installation: Installation) -> dict[Space, tuple[int, int]]:
    """How many values each has, and their size."""
    return installation.store.read(state.spaces)


def entries(
    installation: Installation,
    space: Space,
    prefix: str,
    after: str,
    limit: int,
    *,
    with_values: bool = False,
) -> list[pb.StateEntry]:
    space.check()
    prefix, after = shorten(prefix, 1000), shorten(after, 1000)
    return installation.store.read(
        lambda tx: state.page(tx, space, prefix, after, limit, with_values=with_values)
    )


def get(installation: Installation, space: Space, key: str) -> pb.StateEntry:
    space.check()
    check_key(key)
    if entry := installation.store.read(lambda tx: state.get(tx, space, key)):
        return entry
    raise _missing(space, key)


def put(
    installation: Installation, space: Space, key: str, value: Any, expected: int | None
) -> pb.StateEntry:
    def write(tx: Tx) -> pb.StateEntry:
        before = state.get(tx, space, key, with_value=False)
        if expected not in (None, version := before.version if before else 0):
            raise ConflictError(f'"{key}" is at version {version}, and not {expected}')
        by.did(tx, EventType.STATE_CHANGED, f'set "{key}" for {space.namespace}', _dag_of(space))
        return state.put(tx, space, key, text, before)

    by = actor()
    space.check()
    check_key(key)
    text = normalized(value)
    return installation.store.write(write)


def delete(installation: Installation, space: Space, key: str) -> None:
    def write(tx: Tx) -> None:
        if not state.get(tx, space, key, with_value=False):
            raise _missing(space, key)
        state.remove(tx, space, key)
        by.did(tx, EventType.STATE_CHANGED, f'deleted "{key}" for {space.namespace}', _dag_of(space))

    by = actor()
    space.check()
    check_key(key)
    installation.store.write(write)


def _dag_of(space: Space) -> str:
    return space.namespace if space.scope in ("dag", "root_dag") else ""


def _missing(space: Space, key: str) -> NotFoundError:
    return NotFoundError(f'nothing is stored under "{key}" for {space.namespace} in the scope {space.scope}')
