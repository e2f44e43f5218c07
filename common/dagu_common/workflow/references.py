"""References in workflow text, such as `${params.day}` and `$HOME`.

Text is scanned once, and what is inserted is never scanned again. A reference that has no
value stays as it was written, unless the scope is told to blank it as older files expect.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import translate
from functools import cached_property
from typing import Any, NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.json_text import as_text, parse_json, select
from dagu_common.text import from_bytes, to_bytes

MAX_EXPANDED = 16 << 20
_DOLLAR = re.compile(r"(?<!\\)(\\*+)\$")
_BRACED = re.compile(r"\{((?:[^{}]|\{[^{}]{0,256}+\}){1,1024}+)\}")
_BARE = re.compile(r"[A-Za-z_]\w*|[1-9]", re.ASCII)
_NAME = re.compile(r"[A-Za-z_]\w*|[1-9][0-9]*", re.ASCII)
_PATH = re.compile(r"([A-Za-z_]\w*)((?:\.[\w-]+|\.?\[[0-9]{1,9}\])+)", re.ASCII)
_FIELD = re.compile(r"\.\w+|\[[0-9]{1,9}\]", re.ASCII)
_MAX_BARE_FIELDS = 16
_SINGLE_QUOTED = re.compile(r"(?<!\w)'[^']*+'")
_OPERATION = re.compile(r"([A-Za-z_]\w*|[1-9][0-9]*)(:?[-+?=]|##?|%%?|:)(.*)", re.ASCII | re.DOTALL)
_SLICE = re.compile(r" *(-?[0-9]{1,9}) *(?:: *(-?[0-9]{1,9}))?")
_GLOB_TOKEN = re.compile(r"\\(.)|(\[[!^]?+\]?+[^\]]*+\])|(.)", re.DOTALL)
CONTEXT_FIELDS = frozenset(
    {
        *("dag.name", "attempt.id", "attempt.started_at"),
        *("step.id", "step.name", "trigger.type", "trigger.actor"),
        *(f"run.{name}" for name in ("id", "status", "scheduled_at", "root_name", "root_id")),
        *(f"paths.{name}" for name in ("log_file", "work_dir", "artifacts_dir")),
        *(f"paths.step_{name}_file" for name in ("stdout", "stderr", "output")),
        *("profile.name", "profile.resolved_at", "pushback.iteration", "pushback.previous_stdout_file"),
    }
)
_ALIASES = {name: f"context.{name}" for name in CONTEXT_FIELDS}
_ALIASES["run.started_at"] = "context.attempt.started_at"
# Fields of the context in handlers. They have no short form, which would hide a step whose id is `failure`.
FAILURE_VARIABLES = {
    "failure.step_name": "DAG_FAILED_STEP_NAME",
    "failure.exit_code": "DAG_FAILED_STEP_EXIT_CODE",
    "failure.error": "DAG_FAILED_STEP_ERROR",
    "failure.log_tail": "DAG_FAILED_STEP_LOG_TAIL",
    "failure.run_error": "DAG_RUN_ERROR",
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
    # They also write `$DOC.field` without braces, and give an unset variable a default.
    classic: bool = False
    blanks_unset: bool = False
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

    def first_unset(self, text: str) -> str:
        """The first `${...}` that its author wrote and that has no value, if any."""
        written = (piece for piece in self.pieces(text) if isinstance(piece, str))
        return next((found[0] for piece in written if (found := re.search(r"\$\{[^}]*\}", piece))), "")

    def pieces(self, text: str, *, variables: bool = True) -> Iterator[str | Value]:
        """The author's text and the values in it, apart. Without `variables`, `$NAME` is the shell's."""
        quoted = _quoted_positions(text) if variables and self.quotes_protect else set()
        start = untouched = inserted = 0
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
                value, end = (self._dotted(braced[1]), match.end()) if braced else self._bare_field(match)
                if value is None and variables and at > untouched and at - 1 not in quoted:
                    value = self._variable(braced[1]) if braced else self._bare_variable(match[0])
                    if value is None and braced and _OPERATION.fullmatch(braced[1]):
                        untouched = braced.end()  # The whole of `${UNSET:-$OTHER}` stays.
                if value is not None:
                    if (inserted := inserted + len(value)) > MAX_EXPANDED:
                        raise InvalidError("a value is larger than the limit of 16 MiB once it is expanded")
                    yield text[start : at - 1]
                    yield Value(value, text[at - 1 : end])
                    start = end
        yield text[start:]

    def _bare_field(self, name: re.Match[str]) -> tuple[str | None, int]:
        """The value of the longest path that follows a bare name, as in `$DOC.id.txt`, and its end."""
        ends = [name.end()]
        while self.classic and len(ends) < _MAX_BARE_FIELDS and (part := _FIELD.match(name.string, ends[-1])):
            ends.append(part.end())
        for end in reversed(ends[1:]):
            path = name.string[name.start() : end]
            if not OWNED.fullmatch(path) and (value := self._dotted(path)) is not None:
                return value, end
        return None, name.end()

    def _bare_variable(self, name: str) -> str | None:
        """Only a name in capitals is blanked: the `$` in `pa$word` or `$2a$10` is hardly a reference."""
        return self.variables.get(name, "" if self.blanks_unset and name.isupper() else None)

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
        # A constant is pasted into shell text, so no variable may stand in for one.
        variables = {} if match[1] == "consts" else self.variables
        # The longest known prefix holds JSON, and the rest of the path leads into it.
        for cut in reversed([mark.start() for mark in re.finditer(r"[.\[]", path)]):
            document = self._named(path[:cut]) or variables.get(path[:cut])
            if document is not None:
                try:
                    return as_text(select(self._parsed(document), path[cut:]))
                except (ValueError, LookupError):
                    return None
        return None

    @cached_property
    def _documents(self) -> dict[str, Any]:
        return {}

    def _parsed(self, document: str) -> Any:
        """A large value is parsed once, however many references lead into it."""
        if document not in self._documents:
            self._documents[document] = None  # What stays if it is not JSON.
            self._documents[document] = parse_json(document)
        return self._documents[document]

    def _variable(self, expression: str) -> str | None:
        unset = "" if self.blanks_unset else None
        if _NAME.fullmatch(expression):
            return self.variables.get(expression, unset)
        if expression[0] == "#":
            return str(len(self.variables[expression[1:]])) if expression[1:] in self.variables else None
        if not (match := _OPERATION.fullmatch(expression)):
            return None
        name, operator, word = match.groups()
        if name in self.variables:
            return _operate(self.variables[name], operator, self.expand(word))
        if self.classic and operator[-1] in "-=":
            return self.expand(word)
        if self.classic and operator[-1] == "+":
            return ""
        return None if operator[-1] == "?" else unset


def names_in(text: str) -> set[str]:
    """The variables and parameters that a text may read."""
    return set(re.findall(r"\$\{?#?(?:env\.|params\.)?(\w+)", text, re.ASCII))


def references_in(text: str) -> dict[str, str]:
    """The full path and the spelling of each unescaped reference that is ours and not a shell's."""
    found: dict[str, str] = {}
    for dollar in _DOLLAR.finditer(text):
        braced = _BRACED.match(text, dollar.end())
        if braced and not len(dollar[1]) % 2 and OWNED.fullmatch(braced[1]):
            found.setdefault(_ALIASES.get(braced[1], braced[1]), f"${braced[0]}")
    return found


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
            return value[_prefix_length(value, _glob_tokens(word), longest=operator == "##") :]
        case "%" | "%%":
            length = _prefix_length(value[::-1], _glob_tokens(word)[::-1], longest=operator == "%%")
            return value[: len(value) - length]
    return value


def _glob_tokens(pattern: str) -> list[str]:
    """A regular expression for each character that a glob matches, and "" for each `*`."""
    tokens = []
    for escaped, members, plain in _GLOB_TOKEN.findall(pattern):
        if members:
            tokens.append(translate(re.sub(r"^\[\^", "[!", members))[:-2])  # Without its end anchor.
        else:
            tokens.append({"*": "", "?": "."}.get(plain, re.escape(escaped or plain)))
    return tokens


def _prefix_length(value: str, tokens: list[str], *, longest: bool) -> int:
    """Each part between stars is looked for once, so a long value cannot make this slow."""
    parts = [""]
    for token in tokens:
        if token:
            parts[-1] += token
        else:
            parts.append("")
    at = 0
    for number, part in enumerate(parts):
        star = ".*" if longest and number == len(parts) - 1 else ".*?"
        gap = star if number else ""
        if not (match := re.compile(gap + part, re.DOTALL).match(value, at)):
            return 0
        at = match.end()
    return at


def _substring(value: str, bounds: str) -> str | None:
    match = _SLICE.fullmatch(bounds)
    if not match:
        return None
    offset, length = match.groups()
    data = to_bytes(value)[int(offset) :]
    return from_bytes(data[: int(length)] if length else data)
