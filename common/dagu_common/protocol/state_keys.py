"""What names a value that outlives runs, and the form that it is stored in."""

import hashlib
import json
from typing import Any, Literal, NamedTuple, get_args

from dagu_common.errors import InvalidError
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
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    if len(data := text.encode(errors="replace")) > MAX_VALUE_BYTES:
        raise InvalidError("the value is larger than the limit of 1 MiB; use an artifact")
    return data.decode()


def hash_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _is_name(text: str) -> bool:
    return text.isprintable() and 0 < len(text.encode()) <= _MAX_NAME_BYTES
