"""What names a value that outlives runs, and the form that it is stored in."""

import hashlib
import json
from typing import Any, Literal, NamedTuple, get_args

from dagu_common.clock import rfc3339
from dagu_common.errors import InvalidError
from dagu_common.json_text import parse_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten

StateScope = Literal["dag", "root_dag", "global", "custom"]
GLOBAL_NAMESPACE = "_"
MAX_VALUE_BYTES = 1 << 20
_MAX_NAME_BYTES = 512


class Space(NamedTuple):
    scope: str
    namespace: str

    def check(self) -> None:
        if self.scope not in get_args(StateScope):
            raise InvalidError(f"the scope must be one of {', '.join(get_args(StateScope))}")
        if not _is_name(self.namespace):
            raise InvalidError(f"a namespace must be 1 to {_MAX_NAME_BYTES} bytes of printable text")


def check_key(key: str) -> None:
    if not _is_name(key) or "\\" in key or {"", ".", ".."} & {*key.split("/")}:
        raise InvalidError(
            f'invalid key "{shorten(key, 100)}": it must be up to {_MAX_NAME_BYTES} printable bytes, '
            'with no backslash, and no part between slashes that is empty, "." or ".."'
        )


def normalized(value: Any) -> str:
    """Equal values have equal texts."""
    try:
        text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        parse_json(text)
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"the value cannot be stored as JSON: {error}") from None
    if len(data := text.encode(errors="replace")) > MAX_VALUE_BYTES:
        raise InvalidError("the value is larger than the limit of 1 MiB; use an artifact")
    return data.decode()


def hash_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def entry_record(entry: pb.StateEntry) -> dict[str, Any]:
    """As steps, the CLI and the API show it."""
    times = {"createdAt": rfc3339(entry.created_at), "updatedAt": rfc3339(entry.updated_at)}
    value = {"value": json.loads(entry.value)} if entry.value else {}
    return {"key": entry.key, "version": entry.version, "hash": entry.hash, **times, **value}


def _is_name(text: str) -> bool:
    return text.isprintable() and 0 < len(text.encode()) <= _MAX_NAME_BYTES
