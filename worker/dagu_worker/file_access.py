"""Paths that a workflow names: making them absolute, and opening them without a risk of waiting."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader

from dagu_common.text import shorten
from dagu_worker.errors import StepError


def joined(base: str, path: str) -> str:
    if "\0" in path:
        raise StepError(f'the path "{shorten(path, 200)}" holds a NUL character')
    return os.path.join(base, os.path.expanduser(path))


def read_file(path: str, size: int, verb: str) -> bytes:
    """Up to `size` bytes."""
    with open_regular(path, verb) as file, explained(path, verb):
        return file.read(size)


def open_regular(path: str, verb: str) -> BufferedReader:
    with explained(path, verb):
        refuse_special(path)
        return open(path, "rb")


@contextmanager
def explained(path: str, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StepError(f"cannot {verb} {path}: {error.strerror or error}") from None


def refuse_special(path: str) -> None:
    """A pipe could block beyond any stop, and a device must not be replaced."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError("it is not a regular file")
