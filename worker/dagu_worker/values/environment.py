"""What commands run in: variables, a directory and a shell. A run has one, and so has each step."""

import asyncio
import re
import shlex
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, cast

from dagu_common.text import from_bytes, shorten, to_bytes
from dagu_common.workflow.references import Scope, Value
from dagu_worker.errors import StepError, check_exit
from dagu_worker.file_access import joined
from dagu_worker.runtimes.interpreters import Shell, shebang
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.runtimes.runtime import Runtime, Supervision
from dagu_worker.values import classic_text
from dagu_worker.values.host_environment import HostEnvironment
from dagu_worker.values.shell_text import hand_over, paste_inert
from dagu_worker.values.substitution import choice_around, substitutions

# Linux refuses one string over 128 KiB, and all of them together over about 2 MiB.
_STRING_BYTES = 120 << 10
_ENVIRONMENT_BYTES = 1 << 20
_SUBSTITUTION_SECONDS = 60
_SUBSTITUTION_BYTES = 8 << 20


def discard(_: bytes) -> None:
    pass


@dataclass(frozen=True)
class Environment:
    host: HostEnvironment
    runtime: Runtime
    scope: Scope
    cwd: str
    shell: Shell
    supervision: Supervision
    classic: bool
    withheld: frozenset[str] = frozenset()  # Variables that references see, and commands do not.

    @property
    def passed(self) -> Mapping[str, str]:
        variables = self.scope.variables
        return (
            {name: variables[name] for name in variables.keys() - self.withheld}
            if self.withheld
            else variables
        )

    def fitting(self) -> dict[str, str]:
        """The variables that a program can be started with."""
        return _fit(self.passed)[0]

    def seeing(self, variables: Mapping[str, str]) -> "Environment":
        return replace(self, scope=replace(self.scope, variables=variables))

    def seeing_host(self) -> "Environment":
        return self.seeing({**self.host.readable, **self.scope.variables})

    def lenient(self) -> "Environment":
        """Without `-e`, for a command that is asked a question, such as `test -f x; echo $?`."""
        return replace(self, shell=replace(self.shell, fail_fast=False))

    def path(self, text: str) -> str:
        """A path as the workflow wrote it, made absolute."""
        return joined(self.cwd, self.scope.expand(text))

    async def resolve_path(self, text: str) -> str:
        """`path`, with what `resolve` adds. A blank in place of an unset variable could make it `/`."""
        return joined(self.cwd, await self.resolve(text, blank=not text.startswith("$")))

    async def execute(self, argv: Sequence[str], stdout: Writer, stderr: Writer | None) -> int:
        return await self.runtime.run(argv, self.fitting(), self.cwd, stdout, stderr, self.supervision)

    async def run(self, text: str, stdout: Writer, stderr: Writer | None, *, script: bool = False) -> int:
        """Run the author's shell text, with its references resolved."""
        own = self._interpreter(text) if script and self.shell.fail_fast else None
        shell = own or self.shell
        variables = self.passed
        if "$" in text and shell.is_posix:
            pieces = self._pieces(text)
            if self.classic:
                pieces = classic_text.for_shell(pieces, self.scope, self.host.inherited)
            text, values = hand_over(pieces)
            variables = {**variables, **values}
        elif "$" in text:
            pieces = self._pieces(text)
            if self.classic:
                pieces = classic_text.for_interpreter(pieces, self.scope, self.host.inherited, shell.name)
            text = paste_inert(pieces, shell.name)
        env, oversized = _fit(variables)
        arguments = [variables[str(n)] for n in range(1, 100) if str(n) in env] if "1" in env else []
        with ExitStack() as files:
            if oversized and shell.is_posix:
                text = self._reading_from_files(text, {name: variables[name] for name in oversized}, files)
            if script or len(text) * 4 > _STRING_BYTES:
                path = files.enter_context(self.runtime.temporary_file(*shell.script_file(text)))
                argv = [*own.words, path, *arguments] if own else shell.script_line(path, arguments)
            else:
                argv = shell.command_line(text, arguments)
            return await self.runtime.run(argv, env, self.cwd, stdout, stderr, self.supervision)

    async def evaluate(self, text: str) -> str:
        """Expand `text` and run the command substitutions that its author wrote in it."""
        return await self._substitute(text, self.scope, only_backticks=False)

    async def resolve(self, text: str, *, blank: bool = True) -> str:
        """Expand a value. In a classic file its backticks run, and it may read the host's variables."""
        if not self.classic or not ("$" in text or "`" in text):
            return self.scope.expand(text)
        variables = ChainMap(cast(dict[str, str], self.scope.variables), self.host.readable)
        scope = replace(self.scope, variables=variables, blanks_unset=blank)
        return await self._substitute(text, scope, only_backticks=True)

    async def resolve_all(self, node: Any) -> Any:
        """Resolve every string in nested maps and lists."""
        if not self.classic:
            return self.scope.expand_all(node)
        if isinstance(node, dict):
            return {key: await self.resolve_all(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [await self.resolve_all(item) for item in node]
        return await self.resolve(node) if isinstance(node, str) and re.search("[$`]", node) else node

    async def _substitute(self, text: str, scope: Scope, *, only_backticks: bool) -> str:
        parts, start = [], 0
        for first, end, command in substitutions(text, only_backticks=only_backticks):
            if first < start:
                continue
            if choice := choice_around(text, start, first):
                first, end, value = choice.start, choice.end, choice.settled_by(scope.variables)
                if value is None:
                    value = await self._substitute(choice.word, scope, only_backticks=only_backticks)
            else:
                value = await self._output_of(command)
            parts += [scope.expand(text[start:first]), value]
            start = end
        return "".join(parts) + scope.expand(text[start:])

    async def _output_of(self, command: str) -> str:
        stdout, stderr = bytearray(), bytearray()

        def into(buffer: bytearray) -> Writer:
            return lambda data: buffer.extend(data[: _SUBSTITUTION_BYTES + 1 - len(buffer)])

        try:
            async with asyncio.timeout(_SUBSTITUTION_SECONDS):
                check_exit(await self.lenient().run(command, into(stdout), into(stderr)))
            if len(stdout) > _SUBSTITUTION_BYTES:
                raise StepError("its output is larger than 8 MiB")
        except (StepError, TimeoutError) as error:
            reason = str(error) or f"no result within {_SUBSTITUTION_SECONDS}s"
            if lines := from_bytes(bytes(stderr)).strip().splitlines():
                reason += f": {lines[-1]}"
            raise StepError(f"the command `{shorten(command, 100)}` failed: {reason}") from None
        return from_bytes(bytes(stdout)).strip()

    def _pieces(self, text: str) -> Iterable[str | Value]:
        """A constant is the author's own text, and so may be code."""
        for piece in self.scope.pieces(text, variables=False):
            yield piece.text if isinstance(piece, Value) and piece.written.startswith("${consts.") else piece

    def _interpreter(self, script: str) -> Shell | None:
        """The `#!` line is split before values go in, so that a value stays one word."""
        pieces = list(self._pieces(script.partition("\n")[0]))
        own = shebang("".join(piece if isinstance(piece, str) else "\0" for piece in pieces))
        if own is None:
            return None
        values = (piece.text for piece in pieces if isinstance(piece, Value))
        return replace(own, words=tuple(re.sub("\0", lambda _: next(values, ""), word) for word in own.words))

    def _reading_from_files(self, text: str, oversized: Mapping[str, str], files: ExitStack) -> str:
        """Have the shell itself read the values that it uses and that no environment can carry."""
        used, reads = set(re.findall(r"\$\{?#?([A-Za-z_]\w*)", text, re.ASCII)), []
        for name, value in oversized.items():
            if name in used:
                # The dot keeps `$(...)` from dropping the value's last newlines.
                file = self.runtime.temporary_file(value.replace("\0", "") + ".", "value")
                path = shlex.quote(files.enter_context(file))
                reads.append(f"{name}=$(cat {path}); {name}=${{{name}%.}}; ")
        return "".join(reads) + text


def _fit(variables: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The variables that a process can be given, and the names of those that are too large."""
    everything = "".join(variables.values())
    if len(everything) * 4 < _STRING_BYTES and "\0" not in everything:
        return dict(variables), []
    env, oversized, room = {}, [], _ENVIRONMENT_BYTES
    for name, value in sorted(variables.items(), key=lambda item: len(item[1])):
        size = len(to_bytes(name + value)) + 10
        if size <= min(room, _STRING_BYTES):
            env[name], room = value.replace("\0", ""), room - size
        else:
            oversized.append(name)
    return env, oversized
