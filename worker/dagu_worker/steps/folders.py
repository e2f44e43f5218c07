"""Walking a folder that a step names, and choosing paths in it by glob."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator, Field

from dagu_common.files.paths import path_matches
from dagu_worker.steps.step_thread import Check

_MAX_ALTERNATIVES = 256
_BRACES = re.compile(r"\{([^{}]*,[^{}]*)\}")


@lru_cache(maxsize=256)
def _alternatives(pattern: str) -> frozenset[str]:
    """What `{a,b}` stands for."""
    done, pending = [], [pattern]
    while pending:
        if braces := _BRACES.search(each := pending.pop()):
            pending += [each[: braces.start()] + word + each[braces.end() :] for word in braces[1].split(",")]
        else:
            done.append(each)
        if len(done) + len(pending) > _MAX_ALTERNATIVES:
            raise ValueError(f"its braces give more than the limit of {_MAX_ALTERNATIVES} patterns")
    return frozenset(done)


def _checked(pattern: str) -> str:
    if any(re.search(r"\[[^\]]*$", each) for each in _alternatives(pattern)):
        raise ValueError(f'"{pattern}" is an invalid glob: a "[" is not closed')
    return pattern


Glob = Annotated[str, Field(max_length=4096), AfterValidator(_checked)]


def glob_matches(path: str, pattern: str) -> bool:
    return any(path_matches(path, each) for each in _alternatives(pattern))


def is_within(path: str, folder: str) -> bool:
    """Both have their links resolved."""
    return os.path.commonpath((path, folder)) == folder


def fail(error: OSError) -> None:
    raise error


def walk(
    top: str,
    check: Check,
    *,
    recursive: bool = True,
    follow: bool = False,
    on_error: Callable[[OSError], None] = fail,
) -> Iterator[tuple[str, os.stat_result]]:
    """Paths from `top` in order, each folder before what it holds. What vanishes meanwhile is left out."""
    pending: list[tuple[str, tuple[tuple[int, int], ...]]] = [("", ())]
    while pending:
        check()
        relative, above = pending.pop()
        path = os.path.join(top, relative) if relative else top
        try:
            status = os.stat(path, follow_symlinks=follow or not relative)
            is_entered = stat.S_ISDIR(status.st_mode) and (recursive or not relative)
            if is_entered and (status.st_dev, status.st_ino) in above:
                raise OSError(0, "it leads back to a folder that holds it", path)
            names = sorted(os.listdir(path), reverse=True) if is_entered else []
        except OSError as error:
            if not relative or not isinstance(error, FileNotFoundError) or os.path.islink(path):
                on_error(error)
            continue
        if relative:
            yield relative, status
        above += ((status.st_dev, status.st_ino),)
        pending += [(os.path.join(relative, name), above) for name in names]
