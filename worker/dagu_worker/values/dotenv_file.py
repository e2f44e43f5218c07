"""Reading a dotenv file. The library's own expansion would also change a password in single quotes."""

import io
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping

from dagu_common.text import read_text
from dagu_common.workflow.references import MAX_EXPANDED
from dagu_worker.errors import StepError

MAX_FILE_BYTES = 1 << 20
_MAX_BLANKS = 256  # The library takes quadratic time over a run of them.
_VARIABLE = re.compile(r"\$\{([^${}:]*+)(?::-([^}]*+))?\}")


def read_dotenv(path: str, known: Mapping[str, str]) -> dict[str, str]:
    values: dict[str, str] = {}
    visible, size = ChainMap(values, dict(known)), 0

    def lookup(reference: re.Match[str]) -> str:
        nonlocal size
        value = visible.get(reference[1]) or reference[2] or ""
        if (size := size + len(value)) > MAX_EXPANDED:
            raise StepError(f"{path}: the variables are larger than the limit of 16 MiB")
        return value

    for name, value, is_literal in _entries(path):
        end = 0 if is_literal else value.rfind("}") + 1
        values[name] = _VARIABLE.sub(lookup, value[:end]) + value[end:]
    return values


def _entries(path: str) -> Iterator[tuple[str, str, bool]]:
    """Each name and its value, and whether that was in single quotes."""
    from dotenv.parser import parse_stream

    text = read_text(path, MAX_FILE_BYTES)
    for blanks in re.finditer(r"[^\S\n]{2,}", text):
        if len(blanks[0]) > _MAX_BLANKS:
            line = text.count("\n", 0, blanks.start()) + 1
            raise StepError(f"{path}:{line}: there are more than the limit of {_MAX_BLANKS} blanks in a row")
    for name, value, original, error in parse_stream(io.StringIO(text)):
        written = original.string.lstrip()
        # A word alone is most likely the rest of a value that should have been quoted.
        is_stray = value is None and not re.match(r"export\s", written)
        if error or (name and (is_stray or not re.fullmatch(r"[\w.-]+", name))):
            line = original.line + original.string.removesuffix(written).count("\n")
            raise StepError(f"{path}:{line}: expected NAME=value")
        if name is not None and value is not None:
            yield name, value, written.partition("=")[2].lstrip().startswith("'")
