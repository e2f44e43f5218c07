"""Terminal output as pieces of text, each with the class names that give it its colours."""

import re
from itertools import islice

_ESCAPE = re.compile(r"\x1b(?:\[([0-?]{0,64})[ -/]*+([@-~])|\][^\x07\x1b\n]*+(?:\x07|\x1b\\)|[ -/]*+[0-~])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")
_ATTRIBUTES = {1: "bold", 2: "dim", 3: "italic", 4: "underline"}
_CANCELS = {22: ("bold", "dim"), 23: ("italic",), 24: ("underline",), 39: ("fg",), 49: ("bg",)}
_CLASS = re.compile(r"([fb]g)(?:1[0-5]|[0-9])|bold|dim|italic|underline")

Span = tuple[str, str]  # Class names, and text.


def spans(text: str, classes: str = "") -> tuple[list[Span], str]:
    """Also returns the classes in force at the end, with which the next piece of the log begins."""
    style = {match[1] or match[0]: match[0] for match in map(_CLASS.fullmatch, classes.split()) if match}
    found: list[Span] = []
    parts = _ESCAPE.split(text)
    for index in range(0, len(parts), 3):
        # A progress bar's every state gets a line, so that no output can hide other output.
        if plain := _CONTROL.sub("", parts[index].replace("\r\n", "\n").replace("\r", "\n")):
            found.append((" ".join(sorted(style.values())), plain))
        if parts[index + 2 : index + 3] == ["m"]:
            _apply(style, parts[index + 1])
    return found, " ".join(sorted(style.values()))


def _apply(style: dict[str, str], arguments: str) -> None:
    if not re.fullmatch(r"[0-9;:]*", arguments):
        return
    codes = (int(code or 0) for code in re.split("[;:]", arguments.replace(":2::", ":2:")))
    for code in codes:
        layer = "fg" if code // 10 in (3, 9) else "bg"
        if code == 0:
            style.clear()
        elif code in _ATTRIBUTES:
            style[_ATTRIBUTES[code]] = _ATTRIBUTES[code]
        elif code in _CANCELS:
            for key in _CANCELS[code]:
                style.pop(key, None)
        elif code in (38, 48):
            values = list(islice(codes, 1 if next(codes, 0) == 5 else 3))
            style[layer] = f"{layer}{_nearest(values)}"
        elif code // 10 in (3, 4, 9, 10) and code % 10 < 8:
            style[layer] = f"{layer}{code % 10 + 8 * (code >= 90)}"


def _nearest(values: list[int]) -> int:
    """One of the 16 colours for an index among 256 or an RGB triple. The page has no inline styles."""
    if len(values) == 1:
        index = values[0]
        if index < 16:
            return index
        cube = [(index - 16) // place % 6 * 51 for place in (36, 6, 1)]
        values = cube if index < 232 else [(index - 232) * 11] * 3
    low, high = min(values, default=255), max(values, default=255)
    if high - low < 40:
        return 7 if high > 160 else 8
    return sum(1 << bit for bit, value in enumerate(values) if 2 * value > low + high)
