"""Relative paths and glob patterns, as a workflow writes them."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from dagu_common.text import shorten

ANY_DEPTH = "**"
MAX_DEPTH = 100

_CLASS = re.compile(r"\[[!^]?\]?[^\]]*\]")


def parts_of(path: str) -> list[str]:
    return [part for part in path.split("/") if part not in ("", ".")]


def checked_path(path: str) -> str:
    """It must name something below the folder that it is relative to."""
    shown = shorten(path, 200)
    if not path.strip():
        raise ValueError("a path must not be empty")
    if "\0" in path or len(path) > 4096 or len(parts_of(path)) > MAX_DEPTH:
        raise ValueError(f'"{shown}" is too long or holds a NUL character')
    if re.match(r"/|~(/|$)|[A-Za-z]:[/\\]", path):
        raise ValueError(f'the path must be relative, and "{shown}" is not')
    if ".." in re.split(r"[/\\]", path):
        raise ValueError(f'"{shown}" escapes its folder through ".."')
    return path


def literal(pattern: str) -> str:
    if not pattern.strip():
        raise ValueError("a path must not be empty")
    if re.search(r"\$[{(A-Za-z_]|`", pattern):
        raise ValueError(f'"{shorten(pattern, 200)}" must be a literal path or glob, without references')
    return pattern


def checked_pattern(pattern: str) -> str:
    if any("[" in _CLASS.sub("", part) for part in parts_of(checked_path(literal(pattern)))):
        raise ValueError(f'"{shorten(pattern, 200)}" is an invalid glob: a "[" is not closed')
    return pattern


def source_fault(pattern: str) -> str:
    """Why it can name no dependency, whatever the folder holds."""
    try:
        parts = parts_of(checked_pattern(pattern))
    except ValueError as error:
        return str(error)
    return f'"{shorten(pattern, 200)}" points into .git, which is never shipped' if ".git" in parts else ""


def is_glob(pattern: str) -> bool:
    return any(character in pattern for character in "*?[")


def name_matches(name: str, part: str) -> bool:
    return fnmatchcase(name, part.replace("[^", "[!"))


def path_matches(path: str, pattern: str) -> bool:
    names = parts_of(path)
    reached: Sequence[int] = [0]  # How many names the parts so far may have used.
    for part in parts_of(pattern):
        if part == ANY_DEPTH:
            reached = range(reached[0], len(names) + 1) if reached else ()
        else:
            reached = [at + 1 for at in reached if at < len(names) and name_matches(names[at], part)]
    return len(names) in reached
