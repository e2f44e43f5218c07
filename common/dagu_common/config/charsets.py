"""The encodings that step logs may be read in."""

import codecs
import re
from dataclasses import dataclass
from typing import Any

from dagu_common.config.kinds import TEXT, Kind
from dagu_common.text import shorten

# Names, without their punctuation, that Python lacks or reads more narrowly than Windows and browsers do.
_CODECS = {
    **dict.fromkeys(("shiftjis", "sjis", "windows31j"), "cp932"),
    **dict.fromkeys(("gb2312", "windows936"), "gbk"),
    **dict.fromkeys(("euckr", "korean"), "cp949"),
    **dict.fromkeys(("utf16", "utf16le"), "utf-16-le"),
    "utf16be": "utf-16-be",
    "big5": "cp950",
    "ansi": "cp1252",
    "windows874": "cp874",
    "turkish": "iso8859-9",
    "mac": "mac-roman",
    "koi8r": "koi8-r",
    "koi8u": "koi8-u",
}
_PLAIN = "\n+A-\\u0041"  # Python also has codecs that are ways of escaping, and they change this.


@dataclass(frozen=True)
class Charset:
    codec: str
    newline: bytes = b"\n"

    def __str__(self) -> str:
        return self.codec

    def decode(self, data: bytes) -> str:
        text = data.decode(self.codec, "replace")
        return text.removeprefix("\ufeff") if len(self.newline) > 1 else text

    def to_utf8(self, data: bytes) -> bytes:
        return data if self == UTF_8 else self.decode(data).encode()

    def aligned(self, offset: int) -> int:
        """The first offset from this one on that is not inside a unit of UTF-16."""
        return offset + offset % len(self.newline)

    def line_ends(self, data: bytes) -> bytes:
        """As many bytes, with a line feed only where a line ends. In UTF-16 other characters hold one too."""
        if len(self.newline) == 1:
            return data
        marks = bytearray(len(data))
        for found in re.finditer(self.newline, data):
            if found.start() % 2 == 0:
                marks[found.end() - 1] = ord("\n")
        return bytes(marks)


UTF_8 = Charset("utf-8")


def _charset(value: Any) -> Charset:
    name = TEXT.parse(value).strip().lower() or "utf-8"
    try:
        codec = codecs.lookup(_CODECS.get(re.sub("[-_]", "", name), name)).name
        if codec in ("utf-16-le", "utf-16-be"):
            return Charset(codec, "\n".encode(codec))
        if _PLAIN.encode().decode(codec, "replace") == _PLAIN:
            return Charset(codec)
    except (LookupError, ValueError):
        pass
    raise ValueError(f'expected an encoding such as utf-8, shift_jis or cp1252, not "{shorten(name, 60)}"')


CHARSET = Kind("encoding", _charset, {"type": "string"})
