"""Text as people save and type it."""

import codecs
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise

from dagu_common.errors import InvalidError, explain

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class WrittenFloat(float):
    """A number that is `1.1` in JSON but, being perhaps a version, `1.10` as text."""

    def __init__(self, text: str) -> None:
        self.text = str(text)


def sniff_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show. A legacy code page cannot be told."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(data: bytes, file: str) -> str:
    """A file's text, with Unix line ends."""
    encoding = sniff_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
        line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
        raise InvalidError(
            f"{file}:{line}:{column}: byte 0x{error.object[error.start]:02x} is not valid "
            f"{encoding.removesuffix('-sig').upper()}; if the file uses a legacy code page, save it as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str, limit: int) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InvalidError(f"cannot read {explain(error)}") from None
    return decode_within(data, path, limit)


def decode_within(data: bytes, path: str, limit: int) -> str:
    if len(data) > limit:
        raise InvalidError(f"{path}:1:1: the file is larger than the limit of {format_size(limit)}")
    return decode(data, path)


def format_size(size: int) -> str:
    for unit, scale in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= scale:
            return f"{size / scale:.4g} {unit}"
    return f"{size} bytes"


@lru_cache(maxsize=1024)
def snake_case(key: str) -> str:
    if not key[:1].islower():
        return key
    key = key.replace("DAGs", "Dags")  # As in `writeDAGs`, where the s does not start a word.
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", key).lower()


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A hint to append to a message, or nothing when no choice is close."""
    from difflib import get_close_matches

    # Comparing is slow, so it is kept for the few choices that share the most pairs of letters.
    word = word.lower()[:100]
    pairs = set(pairwise(word))
    likely = sorted(choices, key=lambda each: -len(pairs & set(pairwise(each))) / (len(word + each) + 1))[:8]
    close = get_close_matches(word, likely, n=1)
    return f'; did you mean "{close[0]}"?' if close else ""


def to_bytes(text: str) -> bytes:
    """Process output and arguments need not be UTF-8. This pair carries such bytes unharmed."""
    return text.encode("utf-8", "surrogateescape")


def from_bytes(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def shorten(text: str, limit: int) -> str:
    """Valid Unicode of about `limit` bytes at most, as the protocol and the store demand."""
    data = text.replace("\0", "").encode("utf-8", "replace")
    return data.decode() if len(data) <= limit else data[:limit].decode(errors="ignore") + "..."
