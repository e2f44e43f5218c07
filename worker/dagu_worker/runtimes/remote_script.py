"""The program that runs one command in a container or on an SSH host, and what it says back.

It goes to a POSIX shell on standard input, so that no value shows in a list of processes. That input then
stays open as a lifeline: when it closes, however the worker went, the command is killed. Down it go:

    go [SECONDS]    start; sent after `ready`, when the shell can no longer take it for more of the program
    lease SECONDS   be dead after this long, unless another lease comes
    stop            send the stop signal to the command, and to all that its step has started
    settle          end once they have
    kill            end them now
    done            the result has arrived: leave alone what the command left running

The program speaks within the command's own streams, between two copies of a word that is new each time.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dagu_common.text import to_bytes
from dagu_common.workflow.fields import VARIABLE_NAME
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.runtimes.process_table import MARKS_VARIABLE

# In a command, these stand for what only the far side knows.
_TOKEN = f"/dagu-{os.urandom(12).hex()}"
FOLDER, LOGIN_SHELL = f"{_TOKEN}/folder", f"{_TOKEN}/sh"
OUTPUT_FILE = f"{FOLDER}/outputs"


@dataclass(frozen=True)
class Command:
    argv: Sequence[str]
    env: Mapping[str, str]
    cwd: str
    files: Mapping[str, str]  # By path, below FOLDER.
    merged: bool
    mark: str
    signal: str
    output_limit: int


def program(command: Command, word: str) -> bytes:
    """One compound command, so that a shell which gets only part of it runs none."""
    writes = [f"printf %s {_quoted(text)} >{_quoted(path)}" for path, text in command.files.items()]
    env = {**command.env, MARKS_VARIABLE: command.mark}
    # They become arguments first, since a variable of the step's may have the name of one of ours.
    words = [command.cwd, *(f"{name}={env[name]}" for name in env if VARIABLE_NAME.fullmatch(name)), ""]
    start = (
        f"exec 2>&{1 if command.merged else 4} 4>&-",
        f"set -- {' '.join(map(_quoted, (*words, *command.argv)))}",
        '[ -z "$1" ] || cd -- "$1" || exit 126',
        "shift",
        'while [ -n "$1" ]; do command export "$1" 2>/dev/null; shift; done',
        "shift",
        'exec "$@"',
    )
    lines = (
        f"{{ word={word} mark={command.mark} signal={command.signal} limit={command.output_limit + 1}",
        _functions(),
        f"prepare() {{ {' && '.join(['make_folder', *writes]) if writes else ':'}; }}",
        f"start() {{ {'; '.join(start)}; }}",
        "main; }\n",
    )
    return to_bytes("\n".join(lines))


@cache
def _functions() -> str:
    return Path(__file__).with_name("remote.sh").read_text()


def _quoted(text: str) -> str:
    quoted = "'" + text.replace("\0", "").replace("'", "'\\''") + "'"
    return quoted.replace(FOLDER, "'\"$folder\"'").replace(LOGIN_SHELL, "'\"$shell\"'")


class Splitter:
    """Parts one stream into the command's output and the program's messages."""

    def __init__(self, word: str, output: Writer, hear: Callable[[str, bytes], None]) -> None:
        self._mark, self._output, self._hear = f"\036{word}".encode(), output, hear
        self._held = b""
        self._message: bytearray | None = None

    def feed(self, data: bytes) -> None:
        *parts, rest = (self._held + data).split(self._mark)
        for part in parts:
            self._take(part)
            if self._message is not None:
                kind, _, text = bytes(self._message).partition(b" ")
                self._hear(kind.decode(errors="replace"), text)
            self._message = bytearray() if self._message is None else None
        at = rest.rfind(self._mark[:1], -len(self._mark))
        cut = at if at >= 0 and self._mark.startswith(rest[at:]) else len(rest)
        self._take(rest[:cut])
        self._held = rest[cut:]

    def _take(self, data: bytes) -> None:
        if self._message is not None:
            self._message += data
        elif data:
            self._output(data)
