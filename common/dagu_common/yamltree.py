"""YAML as a tree that remembers where everything was written.

Scalars stay the text that was typed, so `on`, `22:00` and `1.10` mean what they say; `typed`
gives JSON types where a field wants them. The tree is built from the parser's events, which
lets an alias bomb be refused before it is expanded. Aliases share nodes: never change one.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import yaml

from dagu_common.errors import InvalidError
from dagu_common.text import WrittenFloat

MAX_DEPTH = 64
MAX_NODES = 1_000_000
MAX_CHARACTERS = 32 << 20

_TOO_DEEP = f"nesting is deeper than the limit of {MAX_DEPTH}"
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_BOOLEANS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]+)?")


class Mark(NamedTuple):
    file: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


NOWHERE = Mark("", 1, 1)


class Text(str):
    __slots__ = ("mark", "plain")
    mark: Mark
    plain: bool  # Written without quotes.


class Map(dict[str, Any]):
    __slots__ = ("mark",)
    mark: Mark


class Seq(list[Any]):
    __slots__ = ("mark",)
    mark: Mark


def mark_of(node: object, default: Mark = NOWHERE) -> Mark:
    return getattr(node, "mark", default)


def text_at(mark: Mark, value: str, plain: bool = False) -> Text:
    node = Text(value)
    node.mark, node.plain = mark, plain
    return node


def map_at(mark: Mark, items: Iterable[tuple[str, Any]] = ()) -> Map:
    node = Map(items)
    node.mark = mark
    return node


def size_of(node: Any) -> tuple[int, int]:
    """The nodes and the characters in a tree, with its aliases written out."""
    nodes = characters = 0
    pending = [node]
    while pending:
        nodes += 1
        if isinstance(node := pending.pop(), str):
            characters += len(node)
        elif isinstance(node, dict):
            characters += sum(map(len, node))
            pending += node.values()
        elif isinstance(node, list):
            pending += node
    return nodes, characters


def typed(node: Any) -> Any:
    """The node as JSON data: unquoted numbers and booleans become numbers and booleans."""
    if isinstance(node, dict):
        return {str(key): typed(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [typed(item) for item in node]
    if not isinstance(node, Text):
        return node
    if node.plain and node in _BOOLEANS:
        return _BOOLEANS[node]
    if node.plain and (number := _NUMBER.fullmatch(node)):
        if not any(number.groups()):
            return int(node)
        if math.isfinite(float(node)):
            return WrittenFloat(node)
    return str(node)


def parse(source: str, file: str) -> list[Any]:
    """The documents of a file. An empty one is None."""
    try:
        return list(_Builder(yaml.parse(source, Loader=_PARSER), file).documents())
    except yaml.MarkedYAMLError as error:
        where = error.problem_mark or error.context_mark
        mark = Mark(file, where.line + 1, where.column + 1) if where else Mark(file, 1, 1)
        if "nesting depth" in str(error.problem):  # The scanner reads ahead, so its limit can come first.
            raise InvalidError(f"{mark}: {_TOO_DEEP}") from None
        raise InvalidError(f"{mark}: invalid YAML: {error.problem}{_hint(source, mark, error)}") from None
    except (yaml.YAMLError, UnicodeError):
        odd = re.search("[^\t\n\r -~\x85\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]", source)
        before = source[: odd.start() if odd else 0]
        mark = Mark(file, before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1)
        raise InvalidError(f"{mark}: invalid YAML: a control character is not allowed here") from None


def _hint(source: str, mark: Mark, error: yaml.MarkedYAMLError) -> str:
    lines = source.split("\n")
    line = "".join(lines[mark.line - 1 : mark.line])
    if "\t" in line[: mark.column]:
        return "; indent with spaces, not tabs"
    if line.startswith("```"):
        return "; remove the Markdown fence"
    # A no-break space after a key joins two lines, so the error can come on the second.
    if "\xa0" in "".join(lines[max(mark.line - 2, 0) : mark.line]):
        return "; there is a no-break space here or on the line above, which YAML does not count as a space"
    if re.search(r"[:-]\s+[*@`%]", line) or "mapping values" in str(error.problem):
        return "; if this is one value, quote it"
    return ""


class _Builder:
    def __init__(self, events: Iterator[Any], file: str) -> None:
        self._events = events
        self._file = file
        self._anchors: dict[str, tuple[Any, int, int, int]] = {}
        # What the tree would measure with every alias written out.
        self._nodes = self._characters = self._deepest = 0

    def documents(self) -> Iterator[Any]:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                self._anchors.clear()
                yield self._node(next(self._events), 0)

    def _node(self, event: Any, depth: int) -> Any:
        mark = Mark(self._file, event.start_mark.line + 1, event.start_mark.column + 1)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), mark, depth)
        if event.tag and not event.tag.startswith("tag:yaml.org,"):
            # YAML would drop it without a word, which turns `! grep x` into its opposite.
            raise InvalidError(f'{mark}: YAML reads "{event.tag[:40]}" as a tag; if it is text, quote it')
        nodes, characters, deepest = self._nodes, self._characters, self._deepest
        self._deepest = depth
        node: Any
        if isinstance(event, yaml.ScalarEvent):
            self._count(mark, 1, len(event.value), depth)
            if "\0" in event.value:  # No command, path or database column can hold one.
                raise InvalidError(f'{mark}: "\\0" here is a NUL character; for the text, use single quotes')
            plain = not event.style and event.tag is None
            node = None if plain and event.value in _NULLS else text_at(mark, event.value, plain)
        else:
            self._count(mark, 1, 0, depth + 1)
            build = self._sequence if isinstance(event, yaml.SequenceStartEvent) else self._mapping
            node = build(mark, depth + 1)
        if event.anchor:
            size = (self._nodes - nodes, self._characters - characters, self._deepest - depth)
            self._anchors[event.anchor] = (node, *size)
        self._deepest = max(deepest, self._deepest)
        return node

    def _alias(self, name: str, mark: Mark, depth: int) -> Any:
        if name not in self._anchors:
            raise InvalidError(f'{mark}: no anchor "&{name}" ends before this alias; if it is text, quote it')
        node, nodes, characters, height = self._anchors[name]
        self._count(mark, nodes, characters, depth + height)
        return node

    def _count(self, mark: Mark, nodes: int, characters: int, depth: int) -> None:
        self._nodes += nodes
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise InvalidError(f"{mark}: {_TOO_DEEP}")
        if self._nodes > MAX_NODES:
            raise InvalidError(
                f"{mark}: with aliases expanded the file passes the limit of {MAX_NODES:,} nodes"
            )
        if self._characters > MAX_CHARACTERS:
            raise InvalidError(f"{mark}: with aliases expanded the file passes the limit of 32 MiB of text")

    def _sequence(self, mark: Mark, depth: int) -> Seq:
        node = Seq()
        node.mark = mark
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            node.append(self._node(event, depth))
        return node

    def _mapping(self, mark: Mark, depth: int) -> Map:
        node, merged = map_at(mark), map_at(mark)
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key, value = self._node(event, depth), self._node(next(self._events), depth)
            if not isinstance(key, Text):
                raise InvalidError(
                    f"{mark_of(key, mark)}: a key must be text; if this is one value, quote it"
                )
            if key == "<<" and key.plain:
                for other in value if isinstance(value, Seq) else [value]:
                    if not isinstance(other, Map):
                        raise InvalidError(f'{key.mark}: "<<" merges a map or a list of maps')
                    merged.update({k: v for k, v in other.items() if k not in merged} if merged else other)
            elif key in node:
                raise InvalidError(f'{key.mark}: duplicate key "{key}"')
            else:
                node[key] = value
        merged.update(node if merged else ())
        return merged or node
