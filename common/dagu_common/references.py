"""References in workflow text, such as `${params.day}` and `$HOME`.

Text is scanned once, and what is inserted is never scanned again. A reference that has no
value stays as it was written.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

_DOLLAR = re.compile(r"(?<!\\)(\\*+)\$")
_BRACED = re.compile(r"\{((?:[^{}]|\{[^{}]{0,256}+\}){1,1024}+)\}")
_BARE = re.compile(r"[A-Za-z_]\w*|[1-9]", re.ASCII)
_NAME = re.compile(r"[A-Za-z_]\w*|[1-9][0-9]*", re.ASCII)
_PATH = re.compile(r"([A-Za-z_]\w*)((?:\.[\w-]+|\.?\[[0-9]{1,9}\])+)", re.ASCII)
_SINGLE_QUOTED = re.compile(r"(?<!\w)'[^']*+'")
_OPERATION = re.compile(r"([A-Za-z_]\w*)(:?[-+?=]|##?|%%?|:)(.*)", re.ASCII | re.DOTALL)
_SLICE = re.compile(r" *(-?[0-9]{1,9}) *(?:: *(-?[0-9]{1,9}))?")
CONTEXT_FIELDS = frozenset(
    {
        *(
            "dag.name",
            "attempt.id",
            "attempt.started_at",
            "step.id",
            "step.name",
            "trigger.type",
            "trigger.actor",
        ),
        *(f"run.{name}" for name in ("id", "status", "scheduled_at", "root_name", "root_id")),
        *(f"paths.{name}" for name in ("log_file", "work_dir", "artifacts_dir")),
        *(f"paths.step_{name}_file" for name in ("stdout", "stderr", "output")),
        *("profile.name", "profile.resolved_at", "pushback.iteration", "pushback.previous_stdout_file"),
    }
)
_ALIASES = {name: f"context.{name}" for name in CONTEXT_FIELDS} | {
    "run.started_at": "context.attempt.started_at"
}
_NAME_PART = r"[A-Za-z]\w*"
OWNED = re.compile(
    rf"params|(?:consts|params)\.{_NAME_PART}|env\.[A-Za-z_]\w*|steps\.{_NAME_PART}\.outputs\.{_NAME_PART}"
    rf"|(?:foreach|context)\.[\w.]+|{'|'.join(map(re.escape, _ALIASES))}",
    re.ASCII,
)


class Value(NamedTuple):
    """What a reference stands for."""

    text: str
    written: str


@dataclass(frozen=True)
class Scope:
    """What references can see. `named` is keyed by whole dotted paths, such as `params.day`."""

    variables: Mapping[str, str] = field(default_factory=dict)
    named: Mapping[str, str] = field(default_factory=dict)
    # Older files expect `'$NAME'` to expand, and newer ones expect the quotes to protect it.
    quotes_protect: bool = True
    # Paths that are looked up only when they are used, because there may be thousands.
    computed: Callable[[str], str | None] = lambda _: None

    def expand(self, text: str) -> str:
        if "$" not in text:
            return str(text)
        return "".join(piece if isinstance(piece, str) else piece.text for piece in self.pieces(text))

    def expand_all(self, node: Any) -> Any:
        """Expand every string in nested maps and lists."""
        if isinstance(node, dict):
            return {key: self.expand_all(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [self.expand_all(item) for item in node]
        return self.expand(node) if isinstance(node, str) and "$" in node else node

    def pieces(self, text: str, *, variables: bool = True) -> Iterator[str | Value]:
        """The author's text and the values in it, apart. Without `variables`, `$NAME` is the shell's."""
        quoted = _quoted_positions(text) if variables and self.quotes_protect else set()
        start = 0
        for dollar in _DOLLAR.finditer(text):
            if dollar.start() < start:
                continue
            at = dollar.end()
            braced = _BRACED.match(text, at)
            if len(dollar[1]) % 2:
                if variables or (braced and (OWNED.fullmatch(braced[1]) or self._dotted(braced[1]))):
                    yield text[start : at - 2]
                    start = at - 1
            elif match := braced or _BARE.match(text, at):
                value = self._dotted(braced[1]) if braced else None
                if value is None and variables and at - 1 not in quoted:
                    value = self._variable(braced[1] if braced else match[0])
                if value is not None:
                    yield text[start : at - 1]
                    yield Value(value, text[at - 1 : match.end()])
                    start = match.end()
        yield text[start:]

    def _named(self, path: str) -> str | None:
        return self.named[path] if path in self.named else self.computed(path)

    def _dotted(self, path: str) -> str | None:
        if (value := self._named(_ALIASES.get(path, path))) is not None:
            return value
        if path.startswith("env."):
            return self.variables.get(path[4:])
        match = _PATH.fullmatch(path)
        if not match or (OWNED.fullmatch(path) and match[1] != "foreach") or match[1] in ("steps", "params"):
            return None
        # The longest known prefix holds JSON, and the rest of the path leads into it.
        for cut in reversed([mark.start() for mark in re.finditer(r"[.\[]", path)]):
            document = self._named(path[:cut]) or self.variables.get(path[:cut])
            if document is not None:
                try:
                    return as_text(select(json.loads(document), path[cut:]))
                except (ValueError, LookupError, RecursionError):
                    return None
        return None

    def _variable(self, expression: str) -> str | None:
        if _NAME.fullmatch(expression):
            return self.variables.get(expression)
        if expression[0] == "#":
            return str(len(self.variables[expression[1:]])) if expression[1:] in self.variables else None
        match = _OPERATION.fullmatch(expression)
        if not match or match[1] not in self.variables:
            return None
        return _operate(self.variables[match[1]], match[2], self.expand(match[3]))


def references_in(text: str) -> Iterator[str]:
    """The paths of the unescaped references in `text` that belong to us and not to a shell."""
    for dollar in _DOLLAR.finditer(text):
        braced = _BRACED.match(text, dollar.end())
        if braced and not len(dollar[1]) % 2 and OWNED.fullmatch(braced[1]):
            yield _ALIASES.get(braced[1], braced[1])


def select(data: Any, path: str) -> Any:
    """Follow a path such as `.items[0].name` into JSON data, or raise LookupError."""
    for key in re.findall(r"[^.\[\]]+", path):
        if isinstance(data, list) and key.isdecimal():
            data = data[int(key)]
        elif isinstance(data, dict):
            data = data[key]
        else:
            raise KeyError(key)
    return data


def as_text(data: Any) -> str:
    """JSON data as it is inserted into text: a string bare, and anything else as compact JSON."""
    return str(data) if isinstance(data, str) else to_json(data)


def to_json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"), ensure_ascii=False)


def _quoted_positions(text: str) -> set[int]:
    spans = _SINGLE_QUOTED.finditer(text)
    return {span.start() + dollar.start() for span in spans for dollar in re.finditer(r"\$", span[0])}


def _operate(value: str, operator: str, word: str) -> str | None:
    """A shell-style expression on a variable that is set. None leaves it as written."""
    match operator:
        case ":-":
            return value or word
        case ":+":
            return word if value else ""
        case "+":
            return word
        case ":?" | ":=":
            return value or None
        case ":":
            return _substring(value, word)
        case "#" | "##":
            cuts = range(len(value) + 1) if operator == "#" else range(len(value), -1, -1)
            return next((value[cut:] for cut in cuts if fnmatchcase(value[:cut], word)), value)
        case "%" | "%%":
            cuts = range(len(value) + 1) if operator == "%%" else range(len(value), -1, -1)
            return next((value[:cut] for cut in cuts if fnmatchcase(value[cut:], word)), value)
    return value


def _substring(value: str, bounds: str) -> str | None:
    match = _SLICE.fullmatch(bounds)
    if not match:
        return None
    data = value.encode("utf-8", "surrogateescape")[int(match[1]) :]
    return data[: int(match[2]) if match[2] else None].decode("utf-8", "surrogateescape")
