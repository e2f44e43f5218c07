"""Finding what patterns select in a folder, without reading any file."""

import os
import stat
from enum import Enum, auto
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.files.paths import ANY_DEPTH, MAX_DEPTH, is_glob, name_matches, parts_of
from dagu_common.files.trees import DIRECTORY, FILE, LINK, Limits
from dagu_common.proto import worker_pb2 as pb


class Links(Enum):
    FOLLOW = auto()  # In a source folder. One that leaves it is refused, and so is a special file.
    KEEP = auto()
    IGNORE = auto()


class Found(NamedTuple):
    """Two that are equal have the same contents."""

    path: str
    kind: pb.TreeEntry.Kind
    mode: int = 0
    size: int = 0
    changed_at: int = 0  # The ctime in nanoseconds, which no tool can set back.
    inode: int = 0
    target: str = ""


class _Place(NamedTuple):
    path: str
    status: os.stat_result
    parent: "_Place | None"

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)


class Scan:
    """Its methods raise OSError for what cannot be read. What vanishes meanwhile is left out."""

    def __init__(self, root: str, links: Links, limits: Limits) -> None:
        self.ignored: list[str] = []
        self._root, self._links, self._limits = os.path.realpath(root), links, limits
        self._top = _Place("", os.stat(self._root), None)
        self._found: dict[str, Found] = {}
        self._whole: set[str] = set()
        self._size = 0

    @property
    def found(self) -> list[Found]:
        """With the directories that lead to them, each before its contents."""
        return sorted(self._found.values())

    def add(self, pattern: str, below: str = "") -> bool:
        """Returns whether it matches anything. A directory brings all that is in it."""
        literal, parts = parts_of(below), parts_of(pattern)
        if os.path.lexists(os.path.join(self._root, *literal, *parts)):
            literal, parts = literal + parts, []
        places = [self._top]
        for name in literal:
            places = self._inside(places, name)
        for index, part in enumerate(parts, 1):
            if part == ANY_DEPTH and index < len(parts):
                places = self._with_subfolders(places)
            else:
                places = self._inside(places, part, glob=is_glob(part), passing=index < len(parts))
        for place in places:
            self._take(place)
        return bool(places)

    def _inside(
        self, places: list[_Place], part: str, *, glob: bool = False, passing: bool = False
    ) -> list[_Place]:
        found = (
            self._look(place, name, passing=glob and passing)
            for place in places
            if place.is_directory
            for name in (self._names(place) if glob else [part])
            if not glob or name_matches(name, part)
        )
        return list(filter(None, found))

    def _with_subfolders(self, places: list[_Place]) -> list[_Place]:
        reached: dict[str, _Place] = {}
        while places:
            fresh = {each.path: each for each in places if each.is_directory and each.path not in reached}
            reached |= fresh
            places = self._inside(list(fresh.values()), "*", glob=True, passing=True)
        return list(reached.values())

    def _names(self, directory: _Place) -> list[str]:
        try:
            names = os.listdir(f"{self._root}/{directory.path}")
        except (FileNotFoundError, NotADirectoryError):
            return []
        if self._links is not Links.FOLLOW:
            return names
        # Kubernetes keeps a mounted volume's real files under names that begin with two dots.
        return [name for name in names if name != ".git" and not name.startswith("..")]

    def _look(self, parent: _Place, name: str, *, passing: bool = False) -> _Place | None:
        """A bad link is no error when a pattern is only `passing` by it."""
        path = f"{parent.path}/{name}" if parent.path else name
        try:
            status = os.lstat(f"{self._root}/{path}")
        except (FileNotFoundError, NotADirectoryError):
            return None
        if path.count("/") >= MAX_DEPTH:
            raise InvalidError(f'the depth of "{path[:100]}..." exceeds the limit of {MAX_DEPTH} folders')
        if stat.S_ISLNK(status.st_mode) and self._links is Links.FOLLOW:
            try:
                status = self._follow(path, parent)
            except InvalidError:
                if passing:
                    return None
                raise
        return _Place(path, status, parent)

    def _follow(self, path: str, parent: _Place) -> os.stat_result:
        target = os.path.realpath(f"{self._root}/{path}")
        if os.path.commonpath([self._root, target]) != self._root:
            raise InvalidError(f'the symlink "{path}" escapes the folder: it leads to {target}')
        if not os.path.exists(target):
            raise InvalidError(f'the symlink "{path}" leads to nothing')
        status = os.stat(target)
        above: _Place | None = parent
        while above:
            if os.path.samestat(above.status, status):
                raise InvalidError(f'the symlink "{path}" leads in a circle')
            above = above.parent
        return status

    def _take(self, place: _Place) -> None:
        path, status, parent = place
        if place.is_directory:
            if path not in self._whole:
                self._whole.add(path)
                self._note(Found(path, DIRECTORY), parent)
                for name in self._names(place):
                    if child := self._look(place, name):
                        self._take(child)
        elif stat.S_ISREG(status.st_mode):
            mode = status.st_mode & 0o777
            self._note(Found(path, FILE, mode, status.st_size, status.st_ctime_ns, status.st_ino), parent)
        elif stat.S_ISLNK(status.st_mode) and self._links is Links.KEEP:
            self._note(Found(path, LINK, target=os.readlink(f"{self._root}/{path}")), parent)
        elif self._links is Links.FOLLOW:
            raise InvalidError(f'"{path}" is a special file, such as a pipe or a socket')
        else:
            self.ignored.append(path)

    def _note(self, found: Found, parent: _Place | None) -> None:
        if parent and found.path not in self._found:
            if parent.path and parent.path not in self._found:
                self._note(Found(parent.path, DIRECTORY), parent.parent)
            self._found[found.path] = found
            self._size += found.size
            self._limits.check(self._size, len(self._found))
