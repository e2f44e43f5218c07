"""Choosing a shell, and building the command line that runs a command or a script in it."""

import os
import re
import shlex
from dataclasses import dataclass
from functools import cached_property

from dagu_worker.errors import StepError

_POSIX = ("sh", "bash", "zsh", "ksh", "ash", "dash")
_POWERSHELL = ("pwsh", "powershell")
_POWERSHELL_CARRIERS = re.compile(r"-(c|command|f|file|e|ec|enc|encodedcommand)(:.*)?", re.IGNORECASE)
_POWERSHELL_SET_UP = (
    "$ErrorActionPreference = 'Stop'; "
    "$OutputEncoding = [Console]::OutputEncoding = [System.Text.UTF8Encoding]::new($false); "
)
_SHEBANG_PART = re.compile(r"""'([^']*)'|"((?:[^"\\]|\\.)*+)"|((?:[^'"\\ \t]|\\.)++)|([ \t]+)|.""")


@dataclass(frozen=True)
class Shell:
    words: tuple[str, ...]
    fail_fast: bool  # False for a shell that a step names itself: it then gets only its own options.
    packages: tuple[str, ...] = ()

    @cached_property
    def name(self) -> str:
        words = self.words
        if os.path.basename(words[0]) == "env":
            words = (*(word for word in words[1:] if word[:1] != "-" and "=" not in word), "env")
        return os.path.basename(words[0]).lower().removesuffix(".exe")

    @property
    def is_posix(self) -> bool:
        return self.name in (*_POSIX, "nix-shell")

    def command_line(self, command: str, arguments: list[str]) -> list[str]:
        name = self.name
        if name == "nix-shell":
            return self._nix(command)
        if name in _POWERSHELL:
            return [*self._powershell("-Command", "-C"), "-Command", _POWERSHELL_SET_UP + command]
        line = [*self._options("-c"), "-c", command]
        return [*line, name, *arguments] if name in _POSIX and arguments else line

    def script_file(self, script: str) -> tuple[str, str]:
        """The content and the suffix of the file that holds a script."""
        return (_POWERSHELL_SET_UP + script, "ps1") if self.name in _POWERSHELL else (script, "script")

    def script_line(self, path: str, arguments: list[str]) -> list[str]:
        name = self.name
        if name == "nix-shell":
            return self._nix(f". {shlex.quote(path)}")
        if name in _POWERSHELL:
            words = self._powershell("-File", "-F")
            policy = [] if "-executionpolicy" in map(str.lower, words) else ["-ExecutionPolicy", "Bypass"]
            return [*words, *policy, "-File", path, *arguments]
        if name in _POSIX and any(_has_flag(word, "cs") for word in self.words[1:]):
            raise StepError(f"a script cannot run in {name} with -c or -s among the shell's arguments")
        return [*self._options(""), path, *arguments]

    def _options(self, *carriers: str) -> list[str]:
        """The configured words without the flag that carries the command, which must come last."""
        name, (program, *options) = self.name, self.words
        if name == "direct":
            raise StepError('the shell "direct" cannot run shell text; use "action: exec"')
        if self.packages and name != "nix-shell":
            raise StepError(f"shell_packages need nix-shell, not {name}")
        flags = [carrier.lower() for carrier in carriers if carrier]
        fold = str.lower if name in _POWERSHELL else str
        if options and fold(options[-1]) in flags:
            options.pop()
        for option in options if flags else ():
            combined = name in _POSIX and _has_flag(option, "c")
            if combined or fold(option) in flags or fold(option).startswith(flags[0]):
                raise StepError(
                    f'"{carriers[0]}" must be the last of the shell\'s arguments, on its own, not "{option}"'
                )
        if self.fail_fast and name in _POSIX and "-e" not in options:
            options.append("-e")
        return [program, *options]

    def _powershell(self, *carriers: str) -> list[str]:
        words = self._options(*carriers)
        if other := next(filter(_POWERSHELL_CARRIERS.fullmatch, words), None):
            raise StepError(f'the shell\'s argument "{other}" cannot be used with "{carriers[0]}"')
        given = [word.lower() for word in words]
        return [*words, *(flag for flag in ("-NoProfile", "-NonInteractive") if flag.lower() not in given)]

    def _nix(self, command: str) -> list[str]:
        words = self._options("--run")
        purity = [] if {"--pure", "--impure"} & set(words) else ["--pure"]
        kept = [word for name in re.findall(r"_DAGU_VALUE_[0-9]+", command) for word in ("--keep", name)]
        packages = [word for package in self.packages for word in ("-p", package)]
        script = f"set -e; {command}" if self.fail_fast else command
        return [*words, *packages, *purity, *kept, "--run", script]


def _has_flag(word: str, letters: str) -> bool:
    """Whether a bundle of short options, such as `-eu`, holds one of these."""
    return bool(re.fullmatch(r"-[A-Za-z]+", word)) and any(letter in word for letter in letters)


def shebang(script: str) -> Shell | None:
    if not script.startswith("#!"):
        return None
    parts: list[list[str]] = [[]]
    for part in _SHEBANG_PART.finditer(script[2:].partition("\n")[0].strip(" \t\r")):
        single, double, bare, space = part.groups()
        if part.lastindex is None:
            raise StepError("the shebang line has an unterminated quote or a trailing backslash")
        if space:
            parts.append([])
        else:
            parts[-1].append(single or re.sub(r"\\(.)", r"\1", double or bare or ""))
    words = tuple(map("".join, parts))
    if not words[0]:
        raise StepError("the shebang line names no interpreter")
    return Shell(words, fail_fast=False)
