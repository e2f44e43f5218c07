"""Telling whether quoted text in a shell command is itself a program, as in `sh -c '...'`."""

import re
from enum import Enum, auto

_LOOK = 400  # Characters on either side of the quoted text.
_WORD = r"(?<![\w.-])(?:{})(?![\w./=-])"
_SHELLS = (
    r"(?:ba|da|a|z|k|fi|t?c)?sh|\$\{?SHELL\}?|eval|trap|source|alias|watch|flock|script|su|runuser|parallel"
)
_INTERPRETERS = (
    r"(?:python|perl|ruby|php|lua|tclsh)[0-9.]*|node|deno|bun|pwsh|Rscript|osascript|expect|[gmn]?awk|sed"
    r"|ssh|at|crontab|tmux|screen|psql|mysql|mariadb|sqlite3|duckdb|mongosh|clickhouse-client"
)
_SHELL, _INTERPRETER = re.compile(_WORD.format(_SHELLS)), re.compile(_WORD.format(_INTERPRETERS))
_ELSEWHERE = re.compile(_WORD.format("ssh|sudo|docker|podman|kubectl"))  # These pass no variable on.
# After the name of a script, what follows are its arguments.
_SCRIPT = re.compile(r"\s++(?:-[a-bd-zA-Z]\s++)*+[\w./~$-][^\s'\"]*\.(?:sh|bash|py|pl|rb|php|js|lua|R)\s")
_CODE_OPTION = re.compile(r"\s(?:-[a-z]?[ce]|--eval|--command|--execute)[\s=]\s*+\Z")
_PRINTS = re.compile(r"\s*+(?:echo|printf|grep)\b")
_QUOTED = re.compile(r"""'[^']*+'|"(?:[^"\\]|\\.)*+\"""", re.DOTALL)


class Reader(Enum):
    PROGRAM = auto()  # It takes the text as data.
    SHELL = auto()  # It runs the text, and finds our variables in its environment.
    INTERPRETER = auto()


def reader_of(script: str, start: int, end: int) -> Reader:
    """Who reads `script[start:end]`: the command that it is given to, or one that follows in a pipe."""
    before = _QUOTED.sub("''", script[max(start - _LOOK, 0) : start].replace("\\\n", " "))
    before = re.split(r"[;&|\n(`]", before)[-1]
    after = _QUOTED.sub("''", script[end : end + _LOOK].replace("\\\n", " "))
    piped = re.split(r"[;\n]|&&|\|\|", after)[0].partition("|")[2]
    command = piped if _PRINTS.match(before) else f"{before} | {piped}"
    if _runs_text(_INTERPRETER, command):
        return Reader.INTERPRETER
    if _runs_text(_SHELL, command):
        return Reader.INTERPRETER if _ELSEWHERE.search(command) else Reader.SHELL
    is_code = _CODE_OPTION.search(before) and not _PRINTS.match(before)
    return Reader.INTERPRETER if is_code else Reader.PROGRAM


def _runs_text(programs: re.Pattern[str], command: str) -> bool:
    return any(not _SCRIPT.match(f"{command} ", found.end()) for found in programs.finditer(command))
