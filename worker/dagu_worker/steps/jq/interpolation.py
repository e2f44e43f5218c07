"""References in a filter or in JSON text. A value becomes text, a key or a JSON value, and never jq.

The author's text is scanned without the values, so no value can move the end of a string.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto

from dagu_common.json_text import parse_json, to_json
from dagu_common.text import shorten
from dagu_common.workflow.references import Scope, Value
from dagu_worker.errors import StepError

_HOLE = "\0"  # No workflow holds one.
_MARK = re.compile(r'\\[^\0]|[\0"()#\n]')
_VARIABLE = re.compile(r"\$[A-Za-z_]\w*", re.ASCII)
_KEY_BEFORE = re.compile(r"\.(?:[A-Za-z_][\w\0]*|\0[\w\0]*)?\Z", re.ASCII)
_KEYS = re.compile(r"[A-Za-z_]\w*(?:\.[A-Za-z_]\w*|\[[0-9]+\])*", re.ASCII)
_WORD = re.compile(r"\w+", re.ASCII)


class _Place(Enum):
    CODE = auto()
    STRING = auto()
    COMMENT = auto()


def filled_filter(text: str, scope: Scope) -> tuple[str, dict[str, str]]:
    """The program, and the JSON text of each variable that it is given."""
    template, values = _template(text, scope)
    if template.strip() == _HOLE:  # The author has asked for a value to be the program.
        return values[0].text, {}
    texts, variables = [], {}
    for value, (at, place) in zip(values, _holes(template), strict=True):
        if place is not _Place.CODE:
            texts.append(_escaped(value) if place is _Place.STRING else "")
        elif before := _KEY_BEFORE.search(template, max(0, at - 200), at):
            is_whole = before[0] == "." and not re.match(r"[\w\0]", template[at + 1 : at + 2])
            texts.append(_key(value, is_whole))
        elif _VARIABLE.fullmatch(value.written):  # Left to jq, so that the filter's own `as $name` wins.
            variables[value.written[1:]] = value.text if _is_json(value.text) else to_json(value.text)
            texts.append(value.written)
        else:
            texts.append(_literal(value))
    return _fill(template, texts), variables


def filled_json(text: str, scope: Scope) -> str:
    """Outside a string, a value is taken to be JSON itself."""
    template, values = _template(text, scope)
    if not values:
        if re.fullmatch(r"\$\{[\w.]+\}", template.strip()):
            raise StepError(f"{template.strip()} in data has no value")
        return template
    places = zip(values, _holes(template), strict=True)
    return _fill(template, [_escaped(each) if at is _Place.STRING else each.text for each, (_, at) in places])


def _template(text: str, scope: Scope) -> tuple[str, list[Value]]:
    """A constant is the author's own text, and so may be code."""
    parts, values = [], []
    for piece in scope.pieces(text):
        if isinstance(piece, Value) and not piece.written.startswith("${consts."):
            values.append(piece)
            parts.append(_HOLE)
        else:
            parts.append(piece if isinstance(piece, str) else piece.text)
    return "".join(parts), values


def _holes(template: str) -> Iterator[tuple[int, _Place]]:
    """Strings nest: `\\(` in one opens code, which lasts until its own `)`."""
    places = [_Place.CODE]
    for found in _MARK.finditer(template):
        match places[-1], found[0]:
            case place, "\0":
                yield found.start(), place
            case _Place.CODE, '"':
                places.append(_Place.STRING)
            case _Place.CODE, "#":
                places.append(_Place.COMMENT)
            case (_Place.CODE, "(") | (_Place.STRING, "\\("):
                places.append(_Place.CODE)
            case (_Place.CODE, ")") | (_Place.STRING, '"') | (_Place.COMMENT, "\n") if len(places) > 1:
                places.pop()


def _escaped(value: Value) -> str:
    return to_json(value.text)[1:-1]


def _key(value: Value, is_whole: bool) -> str:
    if (_KEYS if is_whole else _WORD).fullmatch(value.text):
        return value.text
    if is_whole:
        return to_json(value.text)
    raise _refusal(value, 'it is only part of a key; put the key in quotes, as in ."a_${NAME}"')


def _literal(value: Value) -> str:
    if not _is_json(value.text):
        raise _refusal(value, f'outside quotes it must be JSON; write "{value.written}" for text')
    return f"({value.text})" if value.text.lstrip().startswith("-") else f" {value.text} "


def _is_json(text: str) -> bool:
    try:
        parse_json(text)
    except ValueError:
        return False
    return True


def _refusal(value: Value, rule: str) -> StepError:
    """The value itself is not shown: a secret that was cut short would escape masking."""
    state = "holds text" if value.text else "is empty"
    return StepError(f"{shorten(value.written, 80)} in the filter {state}, and {rule}")


def _fill(template: str, texts: list[str]) -> str:
    return "".join(part + text for part, text in zip(template.split(_HOLE), [*texts, ""], strict=True))
