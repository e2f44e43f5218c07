"""A file's mistakes, gathered so that its author sees them all at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_common.yamltree import MAX_CHARACTERS, MAX_NODES, Mark, mark_of

MAX_SHOWN = 100
MAX_PARTS = 100_000  # A part costs far more to check than a YAML node, and aliases can multiply them.


class NodeError(ValueError):
    """What a validator raises when it can point at the very node that is wrong."""

    def __init__(self, node: object, message: str) -> None:
        super().__init__(message)
        self.node = node


class Problems:
    def __init__(self, file: str) -> None:
        self.found: list[tuple[Mark, str]] = []
        self._warnings: set[tuple[Mark, str]] = set()
        self.subject = ""  # Such as ` in step "fetch"`.
        self._near = Mark(file, 1, 1)
        self._parts = self._nodes = self._characters = 0

    @contextmanager
    def within(self, node: object, subject: str) -> Iterator[None]:
        outer = self._near, self.subject
        self._near, self.subject = mark_of(node, self._near), f" in {subject}" if subject else ""
        try:
            yield
        finally:
            self._near, self.subject = outer

    def add(self, node: object, message: str, hint: str = "") -> None:
        """`node` gives the position, if it has one. The subject goes between `message` and `hint`."""
        self.found.append(self._located(node, message, hint))
        if len(self.found) >= MAX_SHOWN:
            self.check()

    def warn(self, node: object, message: str, hint: str = "") -> None:
        """Of something that loads, but may not do what its author expects."""
        if len(self._warnings) < MAX_SHOWN:
            self._warnings.add(self._located(node, message, hint))

    @property
    def warnings(self) -> list[str]:
        return [f"{mark}: warning: {message}" for mark, message in sorted(self._warnings)]

    def _located(self, node: object, message: str, hint: str) -> tuple[Mark, str]:
        line = f"{message}{self.subject}{hint}".removeprefix(" in ").removeprefix(": ")
        return mark_of(node, self._near), shorten(line, 1000).replace("\n", "\\n")

    def count_part(self, node: object) -> None:
        self._parts += 1
        if self._parts > MAX_PARTS:
            self.add(
                node, "", f": the file passes the limit of {MAX_PARTS:,} conditions, policies and the like"
            )
            self.check()

    def count_growth(self, node: object, nodes: int, characters: int, cause: str) -> None:
        """What the loader adds to a file. As with aliases, a small one could otherwise fill memory."""
        self._nodes += nodes
        self._characters += characters
        if self._nodes > MAX_NODES or self._characters > MAX_CHARACTERS:
            limit = f"{MAX_NODES:,} nodes" if self._nodes > MAX_NODES else "32 MiB of text"
            self.add(node, "", f": with {cause} the file passes the limit of {limit}")
            self.check()

    def unsupported(self, node: object, feature: str) -> None:
        self.add(node, f'"{node}"', f": dagu-py does not support {feature}")

    def check(self) -> None:
        if self.found:
            lines = [f"{mark}: {message}" for mark, message in sorted(set(self.found))]
            if len(self.found) >= MAX_SHOWN:
                lines.append(f"stopped after {MAX_SHOWN} errors")
            raise InvalidError("\n".join(lines))
