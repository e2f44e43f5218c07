"""Putting values into shell text without letting them become code.

A value is never pasted in. Its place is taken by a variable, quoted to suit its surroundings,
so the worst that a misreading of the script can cause is a wrong expansion.
"""

import re
from collections.abc import Iterable

from dagu_common.references import Value
from dagu_worker.engine.failure import StepError

_HOLE = "\0"
_HEREDOC = re.compile(r"""<<(-?)[ \t]*((?:'[^'\n]*'|"[^"\n]*"|\\.|[^\s;&|<>()'"\\\0])+)""")
_INERT = re.compile(r"[\w .,:/@%+=-]*")
# What opens a new context, in each context. The value is what closes it.
_EXPANSIONS = {"$((": "))", "$(": ")", "`": "`"}
_IN_CODE = {**_EXPANSIONS, "((": "))", "(": ")", "$'": "$'", "'": "'", '"': '"'}
_BODY = "heredoc"
# Inside `case`, a pattern's `)` closes nothing.
_CASE = re.compile(r"(?<![^\s;&|(`])case\s++\S++\s++in\b")
# Where else bash takes a word as arithmetic: `[[ A -gt B ]]`, `$[A]` and `${NAME:A:B}`.
_COMPARISON = re.compile(r"\[\[\s(?:(?!\]\]).){0,1000}+")
_OPERANDS = re.compile(r"(?<!\S)\S++\s++-(?:eq|ne|lt|le|gt|ge)\s++\S++")
_OLD_ARITHMETIC = re.compile(r"\$\[[^\]\n]{0,1000}+|\$\{\w++:(?![-+=?])[^}\n]{0,1000}+")


def hand_over(pieces: Iterable[str | Value]) -> tuple[str, dict[str, str]]:
    """POSIX shell text, and the variables that it needs."""
    values: list[Value] = []
    text = ""
    for piece in pieces:
        if isinstance(piece, Value):
            values.append(piece)
        text += _HOLE if isinstance(piece, Value) else piece.replace(_HOLE, "")
    if not values:
        return text, {}
    variables = {_name(number): value.text for number, value in enumerate(values)}
    return _Rewriter(values, _in_bash_arithmetic(text)).rewrite(text, ""), variables


def paste_inert(pieces: Iterable[str | Value], interpreter: str) -> str:
    """Text for a language whose quoting we do not know. Only plain words may be pasted into it."""
    parts = []
    for piece in pieces:
        if isinstance(piece, Value) and not _INERT.fullmatch(piece.text):
            raise StepError(
                f"the value of {piece.written} holds characters that {interpreter} could run as code; "
                'pass it through "env" and read it from the environment'
            )
        parts.append(piece.text if isinstance(piece, Value) else piece)
    return "".join(parts)


def _in_bash_arithmetic(text: str) -> set[int]:
    """The numbers of the values that stand in such a place."""
    spans = [match.span() for match in _OLD_ARITHMETIC.finditer(text)]
    for test in _COMPARISON.finditer(text):
        spans += [match.span() for match in _OPERANDS.finditer(text, *test.span())]
    places = {at for start, end in spans for at in range(start, end)}
    return {number for number, hole in enumerate(re.finditer(_HOLE, text)) if hole.start() in places}


def _name(number: int) -> str:
    return f"_DAGU_VALUE_{number}"


class _Rewriter:
    def __init__(self, values: list[Value], numeric: set[int]) -> None:
        self._values, self._numeric = enumerate(values), numeric

    def rewrite(self, text: str, outermost: str) -> str:
        out: list[str] = []
        contexts = [outermost]
        heredocs: list[tuple[int, re.Match[str]]] = []
        at = 0
        while at < len(text):
            context, token = contexts[-1], text[at]
            in_code = context in ("", ")", "`", "esac")
            if token == _HOLE:
                out.append(self._variable(contexts))
                at += 1
                continue
            if token == "\\" and context != "'" and text[at + 1 : at + 2] != _HOLE:
                token = text[at : at + 2]
            elif len(contexts) > 1 and text.startswith(closer := context.lstrip("$+"), at):
                token = closer
                contexts.pop()
            elif in_code and token == "#" and (at == 0 or text[at - 1] in " \t\n;&|("):
                end = _end_of_line(text, at)
                out.append(self._plain(text[at:end]))
                at = end
                continue
            elif in_code and token == "c" and _CASE.match(text, at):
                contexts.append("esac")
            elif in_code and text.startswith("<<<", at):
                token = "<<<"
            elif in_code and (heredoc := _HEREDOC.match(text, at)):
                token = heredoc[0]
                heredocs.append((len(out), heredoc))
            elif in_code and token == "\n" and heredocs:
                out.append(token)
                at += 1
                for operator, heredoc in heredocs:
                    at = self._heredoc(text, at, heredoc, out, operator)
                heredocs.clear()
                continue
            elif opener := next((each for each in _openers(context) if text.startswith(each, at)), None):
                token = opener
                contexts.append("+)" if context in ("))", "+)") and opener == "(" else _IN_CODE[opener])
            out.append(token)
            at += len(token)
        return "".join(out)

    def _variable(self, contexts: list[str]) -> str:
        number, value = next(self._values)
        variable = f"${{{_name(number)}}}"
        # Arithmetic evaluates a variable's text, and in bash that can run a command.
        numeric = contexts[-1] in ("))", "+)") or (number in self._numeric and value.text)
        if numeric and not re.fullmatch(r" *[-+]?[0-9]+ *", value.text):
            raise StepError(f"{value.written} is used in arithmetic, so its value must be an integer")
        return f'\'"{variable}"{contexts[-1]}' if contexts[-1] in ("'", "$'") else variable

    def _plain(self, text: str) -> str:
        return re.sub(_HOLE, lambda _: self._variable([""]), text)

    def _heredoc(self, text: str, start: int, heredoc: re.Match[str], out: list[str], operator: int) -> int:
        """Copy a here-document's body and last line, and return where the script goes on."""
        word = re.sub(r"""['"\\]""", "", heredoc[2])
        indent = "\t*" if heredoc[1] else ""
        last = re.compile(f"^{indent}{re.escape(word)}$\n?", re.MULTILINE).search(text, start)
        end, after = last.span() if last else (len(text), len(text))
        body = text[start:end]
        if word == heredoc[2] or _HOLE not in body:
            out.append((self.rewrite(body, _BODY) if _HOLE in body else body) + text[end:after])
        else:
            # A quoted delimiter turns expansion off. Turn it on, and escape all but our variables.
            out[operator] = f"<<{heredoc[1]}_DAGU_END_"
            out.append(self._plain(re.sub(r"([\\$`])", r"\\\1", body)).removesuffix("\n") + "\n_DAGU_END_\n")
        return after


def _end_of_line(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _openers(context: str) -> Iterable[str]:
    if context in ("'", "$'"):
        return ()
    if context in ("))", "+)"):
        return (*_EXPANSIONS, "(")
    return _EXPANSIONS if context in ('"', _BODY) else _IN_CODE
