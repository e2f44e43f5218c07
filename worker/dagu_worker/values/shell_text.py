"""Putting values into shell text without letting them become code.

A value is never pasted in. Its place is taken by a variable, quoted to suit its surroundings, so a
misreading of the quotes can only cause a wrong expansion. Arithmetic is different: bash evaluates
a variable's text there, and that can run a command, so only an integer may go in.

A classic file's plain variables are handed over too, but only where quotes hide them from the shell.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dagu_common.workflow.references import Value
from dagu_worker.errors import StepError
from dagu_worker.values.classic_text import Variable
from dagu_worker.values.inner_code import Reader, reader_of

_HOLE = "\0"
_MAX_HEREDOC_DEPTH = 16
_INERT = re.compile(r"[\w .,:/@%+=-]*")
_INTEGER = re.compile(r" *+[-+]?[0-9]++ *")
_LINE = re.compile(r"(.*)\n?")
_COMMAND_START = re.compile(r"(?:\A|[;&|(){!`\n]|\b(?:do|then|else|elif|if|while|until|in))[ \t]*+\Z")

# The tokens that matter in each kind of text. All else is copied.
_EXPANDING = (
    r"\0|\\\n|\\[^\0]#?|\$[$\0]|\$\(\(?|\$\[|`"
    r"|(?P<brace>\$\{[#!]?(?:\w++|[-@*#?$!])?(?:\[[^\]\0\n]{0,200}+\])?)(?P<operator>:?[-+=?]|:)?"
)
_WORDS = rf"""{_EXPANDING}|\$?'|\""""
_COMMENT = r"(?<![^ \t\n;&|(])#"
_COMMAND = (
    rf"{_WORDS}|\(\(?|\n|(?<![^\s;&|(`!])\[\[(?=\s)|\bcase(?=\s)|<<<"
    r"""|<<(?P<dash>-?)[ \t]*+(?P<word>(?:'[^'\n]*+'|"[^"\n]*+"|\\.|[^\s;&|<>()'"\\])++)"""
)
_CODE = rf"(?P<comment>{_COMMENT}.*)|{_COMMAND}"
_GAP = r"(?:\s|\\\n)++"


@dataclass(frozen=True, eq=False)
class _Kind:
    """A kind of text, such as that between double quotes."""

    tokens: re.Pattern[str]
    quote: str = ""  # What reopens it, if a variable does not expand inside.


def _kind(closer: str, tokens: str, quote: str = "") -> _Kind:
    return _Kind(re.compile(f"(?P<close>{closer})|{tokens}"), quote)


_SCRIPT = _kind("(?!)", _CODE)
_SUBSHELL = _kind(r"\)", _CODE)
_BACKTICKS = _kind("`", rf"(?P<comment>{_COMMENT}[^`\n]*)|{_COMMAND}")
_CASE = _kind(r"\besac\b", _CODE)  # A pattern's `)` closes nothing.
_TEST = _kind(r"(?<=[\s)])\]\]", rf"{_GAP}(?P<comparison>-(?:eq|ne|lt|le|gt|ge){_GAP})?|{_WORDS}")
_SINGLE = _kind("'", r"\0", "'")
_ESCAPED = _kind("'", r"\0|\\[^\0]", "$'")
_DOUBLE = _kind('"', _EXPANDING)
_BODY = _kind("(?!)", _EXPANDING)
_BRACES = _kind(r"\}", _WORDS)
_QUOTED_BRACES = _kind(r"\}", f'{_EXPANDING}|"')  # In "${A:-it's}" the single quote is text.
_SLICE = _kind(r"\}", f'{_EXPANDING}|"')
_ARITHMETIC = _kind(r"\)\)", rf"{_EXPANDING}|\(")
_PARENTHESES = _kind(r"\)", rf"{_EXPANDING}|\(")
_BRACKETS = _kind(r"\]", rf"{_EXPANDING}|\[")
_COMMANDS = (_SCRIPT, _SUBSHELL, _BACKTICKS, _CASE)
_NUMERIC = (_ARITHMETIC, _PARENTHESES, _BRACKETS, _SLICE)
_OPENS = {
    "$((": _ARITHMETIC,
    "((": _ARITHMETIC,
    "$[": _BRACKETS,
    "[": _BRACKETS,
    "[[": _TEST,
    "$(": _SUBSHELL,
    "(": _SUBSHELL,
    "`": _BACKTICKS,
    "case": _CASE,
    "'": _SINGLE,
    "$'": _ESCAPED,
    '"': _DOUBLE,
}


def hand_over(pieces: Iterable[str | Value]) -> tuple[str, dict[str, str]]:
    """POSIX shell text, and the variables that it needs."""
    pieces = list(pieces)
    text = "".join(_HOLE if isinstance(piece, Value) else piece.replace(_HOLE, "") for piece in pieces)
    if _HOLE not in text:
        return text, {}
    rewriter = _Rewriter(piece for piece in pieces if isinstance(piece, Value))
    text = rewriter.rewrite(text, _SCRIPT, 0)
    return text, {name: value for value, name in rewriter.names.items()}


def paste_inert(pieces: Iterable[str | Value], interpreter: str) -> str:
    """Text for a language whose quoting we do not know. Only plain words may be pasted into it."""
    return "".join(_inert(piece, interpreter) if isinstance(piece, Value) else piece for piece in pieces)


def _inert(value: Value, interpreter: str) -> str:
    if not _INERT.fullmatch(value.text):
        raise StepError(
            f"the value of {value.written} holds characters that {interpreter} could run as code; "
            'pass it through "env" and read it from the environment'
        )
    return value.text


@dataclass
class _Word:
    """The values in a stretch of text. In `[[ A -gt B ]]`, A is known to be a number only afterwards."""

    numeric: bool = False
    values: list[Value] = field(default_factory=list)

    def add(self, value: Value) -> None:
        self.values.append(value)
        if self.numeric:
            self.check()

    def check(self) -> None:
        for value in self.values:
            if not _INTEGER.fullmatch(value.text):
                raise StepError(f"{value.written} is used in arithmetic, so its value must be an integer")
        self.values.clear()


class _Context(NamedTuple):
    kind: _Kind
    word: _Word  # Quotes and `${...}` share that of the text around them.
    start: int = 0


class _Rewriter:
    def __init__(self, values: Iterable[Value]) -> None:
        self._values = iter(values)
        self.names: dict[str, str] = {}  # By value, so that one which is used often is passed once.

    def rewrite(self, text: str, outermost: _Kind, depth: int) -> str:
        out: list[str] = []
        contexts = [_Context(outermost, _Word())]
        heredocs: list[tuple[int, re.Match[str]]] = []
        at = 0
        while token := contexts[-1].kind.tokens.search(text, at):
            context, written = contexts[-1], token[0]
            out += [text[at : token.start()], written]
            at = token.end()
            if written in (_HOLE, f"${_HOLE}"):
                out[-1] = ("" if written == _HOLE else "\\$") + self._fill(text, at, context)
            elif token.lastgroup == "comment":
                out[-1] = re.sub(_HOLE, lambda _: next(self._values).written, written)
            elif token.lastgroup == "word":
                if _HOLE in written:
                    raise StepError("a reference cannot be the delimiter of a here-document")
                heredocs.append((len(out) - 1, token))
            elif written == "\n" and context.kind is not _TEST:
                for operator, heredoc in heredocs:
                    at = self._heredoc(text, at, heredoc, out, operator, depth)
                heredocs.clear()
            else:
                _follow(token, contexts)
        return "".join(out) + text[at:]

    def _fill(self, text: str, at: int, context: _Context) -> str:
        value = next(self._values)
        if not context.kind.quote:
            return value.written if isinstance(value, Variable) else self._variable(value, context)
        if _is_classic(value):
            reader = reader_of(text, context.start, text.find("'", at) + 1)
            if not _may_go_in(value, reader):
                return value.written
        return self._variable(value, context)

    def _variable(self, value: Value, context: _Context) -> str:
        if value.text or context.kind in (_ARITHMETIC, _PARENTHESES):  # A test may allow for an empty one.
            context.word.add(value)
        name = self.names.setdefault(value.text, f"_DAGU_VALUE_{len(self.names)}")
        return f'\'"${{{name}}}"{context.kind.quote}' if context.kind.quote else f"${{{name}}}"

    def _quoted_body(self, body: str, reader: Reader) -> str:
        """A quoted delimiter turns expansion off. For it to be turned on, escape all but our variables."""

        def fill(_: re.Match[str]) -> str:
            value = next(self._values)
            if _is_classic(value) and not _may_go_in(value, reader):
                return f"\\{value.written}"
            return self._variable(value, _Context(_BODY, _Word()))

        return re.sub(_HOLE, fill, re.sub(r"([\\$`])", r"\\\1", body))

    def _heredoc(
        self, text: str, start: int, heredoc: re.Match[str], out: list[str], operator: int, depth: int
    ) -> int:
        """Copy a here-document's body and last line, and return where the script goes on."""
        if depth == _MAX_HEREDOC_DEPTH:
            raise StepError(f"here-documents are nested deeper than the limit of {_MAX_HEREDOC_DEPTH}")
        word = re.sub(r"""['"\\]""", "", heredoc["word"])
        end, after = _last_line(text, start, word, "\t" if heredoc["dash"] else "")
        body = text[start:end]
        if word == heredoc["word"] or _HOLE not in body:
            out.append((self.rewrite(body, _BODY, depth + 1) if _HOLE in body else body) + text[end:after])
        else:
            out[operator] = f"<<{heredoc['dash']}_DAGU_END_"
            body = self._quoted_body(body, reader_of(text, *heredoc.span()))
            out.append(body.removesuffix("\n") + "\n_DAGU_END_\n")
        return after


def _is_classic(value: Value) -> bool:
    """Whether only a classic file has this filled in. Its author may have quoted it to keep it from code."""
    return isinstance(value, Variable) or not value.written.startswith("${")


def _may_go_in(value: Value, reader: Reader) -> bool:
    if reader is Reader.SHELL and isinstance(value, Variable):
        return False
    if reader is not Reader.PROGRAM:
        _inert(value, "the quoted program")
    return True


def _follow(token: re.Match[str], contexts: list[_Context]) -> None:
    """Enter or leave the context that a token opens or closes, if any."""
    kind, word, _ = contexts[-1]
    if token[0] in ("case", "esac") and not _starts_command(token):
        return
    if token["close"]:
        contexts.pop()
    elif kind is _TEST and re.match(_GAP, token[0]):
        if token["comparison"]:
            word.check()
        contexts[-1] = _Context(kind, _Word(numeric=bool(token["comparison"])))
    elif inner := _opened_by(token, kind):
        is_apart = inner in (*_COMMANDS, *_NUMERIC, _TEST)
        contexts.append(
            _Context(inner, _Word(numeric=inner in _NUMERIC) if is_apart else word, token.start())
        )


def _opened_by(token: re.Match[str], outer: _Kind) -> _Kind | None:
    if token.lastgroup == "operator":
        if token["operator"] == ":":
            return _SLICE
        return _QUOTED_BRACES if outer in (_DOUBLE, _BODY, _QUOTED_BRACES, *_NUMERIC) else _BRACES
    if token.lastgroup == "brace":
        return _BRACES
    return _PARENTHESES if token[0] == "(" and outer in _NUMERIC else _OPENS.get(token[0])


def _starts_command(token: re.Match[str]) -> bool:
    return bool(_COMMAND_START.search(token.string[max(token.start() - 100, 0) : token.start()]))


def _last_line(text: str, start: int, word: str, indent: str) -> tuple[int, int]:
    """The span of the line that ends a here-document."""
    for line in _LINE.finditer(text, start):
        if line[1].lstrip(indent) == word:
            return line.span()
    return len(text), len(text)
