"""Values that outlive runs. They are kept until a step or a person deletes them."""

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.state_keys import MAX_VALUE_BYTES, Space, hash_of
from dagu_coordinator.store.transaction import Row, Tx

# Keys are stored as bytes, which both databases put in the same order.
_OF_SPACE = "scope = ? AND namespace = ?"
_COLUMNS = "name, version, hash, created_at, updated_at"


def get(tx: Tx, space: Space, key: str, *, with_value: bool = True) -> pb.StateEntry | None:
    sql = f"SELECT {_COLUMNS}{', value' if with_value else ''} FROM state WHERE {_OF_SPACE} AND name = ?"
    row = tx.row(sql, *space, key.encode())
    return _entry(row) if row else None


def page(
    tx: Tx, space: Space, prefix: str, after: str, limit: int, *, with_values: bool
) -> list[pb.StateEntry]:
    """In the order of their keys. With values, it ends early when it has grown large."""
    where = f"FROM state WHERE {_OF_SPACE} AND name >= ? AND name < ? AND name > ? ORDER BY name LIMIT ?"
    bounds = (*space, prefix.encode(), prefix.encode() + b"\xff", after.encode())
    if with_values:
        room, sizes, limit = MAX_VALUE_BYTES, tx.column(f"SELECT size {where}", *bounds, limit), 0
        while limit < len(sizes) and room > 0:
            room, limit = room - sizes[limit], limit + 1
    return list(
        map(_entry, tx.rows(f"SELECT {_COLUMNS}{', value' if with_values else ''} {where}", *bounds, limit))
    )


def put(tx: Tx, space: Space, key: str, value: str, before: pb.StateEntry | None) -> pb.StateEntry:
    """`before` is what was just read under that key."""
    version, created_at = (before.version + 1, before.created_at) if before else (1, tx.now)
    own = {"version": version, "hash": hash_of(value), "created_at": created_at, "updated_at": tx.now}
    remove(tx, space, key)
    tx.insert(
        "state", {**space._asdict(), "name": key.encode(), "value": value, "size": len(value.encode()), **own}
    )
    return _entry((key.encode(), *own.values()))


def remove(tx: Tx, space: Space, key: str) -> None:
    tx.defer(f"DELETE FROM state WHERE {_OF_SPACE} AND name = ?", *space, key.encode())


def spaces(tx: Tx) -> dict[Space, tuple[int, int]]:
    """How many values each has, and their size."""
    sql = "SELECT scope, namespace, count(*), sum(size) FROM state GROUP BY scope, namespace"
    return {
        Space(scope, namespace): (count, int(size)) for scope, namespace, count, size in sorted(tx.rows(sql))
    }


def totals(tx: Tx) -> tuple[int, int]:
    [(count, size)] = tx.rows("SELECT count(*), coalesce(sum(size), 0) FROM state")
    return count, int(size)


def answer_to(tx: Tx, attempt: int, call: int) -> pb.StateReply | None:
    data = tx.value("SELECT reply FROM state_calls WHERE attempt = ? AND number = ?", attempt, call % 2**63)
    return None if data is None else pb.StateReply.FromString(bytes(data))


def note_answer(tx: Tx, attempt: int, call: int, reply: pb.StateReply) -> None:
    """Only a running attempt can ask again, so the answers to all others go."""
    tx.defer("DELETE FROM state_calls WHERE attempt NOT IN (SELECT id FROM attempts WHERE state = 'running')")
    tx.insert("state_calls", {"attempt": attempt, "number": call % 2**63, "reply": reply.SerializeToString()})


def _entry(row: Row) -> pb.StateEntry:
    key, version, hash, created_at, updated_at, *value = row
    return pb.StateEntry(
        key=bytes(key).decode(),
        version=version,
        hash=hash,
        created_at=created_at,
        updated_at=updated_at,
        value="".join(value),
    )
