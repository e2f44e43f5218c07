"""Every format as one series of entries, read once, from start to end, in bounded pieces.

No library here is allowed to write a file: names and bytes go to a receiver, which trusts neither.
"""

import copy
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from dagu_common import extras
from dagu_common.errors import DaguError
from dagu_common.text import from_bytes, shorten, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import open_regular
from dagu_worker.steps.archive import formats
from dagu_worker.steps.step_thread import Check
from dagu_worker.steps.user_files import BLOCK_BYTES, blocks_of

if TYPE_CHECKING:
    import tarfile
    import zipfile

_MAX_HEADER_BYTES = 1 << 20
_MAX_LINK_BYTES = 4096
_ZIP_LACKING = {9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd", 99: "AES encryption"}


class Kind(Enum):
    FILE = stat.S_IFREG
    FOLDER = stat.S_IFDIR
    SYMLINK = stat.S_IFLNK
    HARD_LINK = 0
    SPECIAL = stat.S_IFCHR


@dataclass(frozen=True, slots=True)
class Entry:
    name: str
    kind: Kind
    size: int | None  # As the archive claims, if it does.
    mode: int
    modified: float
    target: str = ""


class EntryError(StepError):
    """One entry is refused or cannot be read. The others may still be good."""


Write = Callable[[bytes], object]
# Entered for each entry. It gives where to write a file's bytes, or None if they are not wanted.
Receiver = Callable[[Entry], AbstractContextManager[Write | None]]


def read(path: str, form: formats.Format | None, password: str, receive: Receiver, check: Check) -> None:
    with open_regular(path, "read") as file, _blamed(path, StepError):
        form = form or formats.of_file(file, path)
        with _blamed(f"{path} as {form}", StepError):
            if form.container == "zip":
                _read_zip(file, password, receive, check)
            elif form.container == "7z":
                _read_7z(file, password, receive, check)
            else:
                with formats.decompressed(file, form.compression) as stream:
                    if form.container:
                        _read_tar(_Forward(stream, check), receive, check)
                    else:
                        _read_single(path, stream, receive, check)


@contextmanager
def _blamed(subject: str, kind: type[StepError]) -> Iterator[None]:
    try:
        yield
    except DaguError:
        raise
    except Exception as error:  # noqa: BLE001 - on damaged input these libraries raise errors of every kind
        reason = getattr(error, "strerror", None) or str(error) or "it is damaged"
        raise kind(f"cannot read {subject}: {shorten(reason, 200)}") from None


def _pass_on(entry: Entry, blocks: Iterator[bytes], receive: Receiver) -> None:
    with receive(entry) as write, _blamed(f'"{shorten(entry.name, 200)}"', EntryError):
        for block in blocks if write else ():
            cast(Write, write)(block)


def _read_single(path: str, stream: BinaryIO, receive: Receiver, check: Check) -> None:
    status, name = os.stat(path), os.path.basename(path)
    name = os.path.splitext(name)[0] if formats.by_ending(name) else f"{name}.out"
    entry = Entry(name, Kind.FILE, None, status.st_mode & 0o666, status.st_mtime)
    _pass_on(entry, blocks_of(stream, check), receive)


class _Forward:
    """What tarfile reads from. It would hold a header of any size, and skip gigabytes beyond a stop."""

    def __init__(self, stream: BinaryIO, check: Check) -> None:
        self._stream, self._check, self._position = stream, check, 0
        self.header_room: int | None = _MAX_HEADER_BYTES  # None while a file's bytes are read.
        self.last = b""

    def read(self, size: int) -> bytes:
        if self.header_room is not None:
            self.header_room -= size
            if size < 0 or self.header_room < 0:
                raise ValueError("an entry's header is larger than the limit of 1 MiB")
        self.last = self._stream.read(size)
        self._position += len(self.last)
        return self.last

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ValueError("an entry has a negative size")
        while self._position < position:
            self._check()
            if not (block := self._stream.read(min(position - self._position, BLOCK_BYTES))):
                break
            self._position += len(block)


def _read_tar(stream: _Forward, receive: Receiver, check: Check) -> None:
    import tarfile

    def blocks(member: tarfile.TarInfo) -> Iterator[bytes]:
        yield from blocks_of(cast(BinaryIO, archive.extractfile(member)), check)

    archive: Any = tarfile.TarFile(fileobj=cast(BinaryIO, stream), encoding="utf-8")
    while member := archive.next():
        check()
        stream.header_room = None
        _pass_on(_tar_entry(member), blocks(member), receive)
        stream.header_room = _MAX_HEADER_BYTES
        archive.members.clear()
        archive.pax_headers.clear()
    if any(stream.last):  # tarfile takes a bad header for the end.
        raise ValueError("an entry's header is damaged or cut short")
    stream.seek(1 << 63)  # The checksum of a compression comes last.


def _tar_entry(member: "tarfile.TarInfo") -> Entry:
    tests = {
        Kind.FILE: member.isreg,
        Kind.FOLDER: member.isdir,
        Kind.SYMLINK: member.issym,
        Kind.HARD_LINK: member.islnk,
    }
    kind = next((kind for kind, holds in tests.items() if holds()), Kind.SPECIAL)
    return Entry(member.name, kind, member.size, member.mode, member.mtime, member.linkname)


def _kind_and_mode(unix_mode: int, is_folder: bool) -> tuple[Kind, int]:
    """An archive from Windows has no modes."""
    if is_folder:
        return Kind.FOLDER, unix_mode or 0o755
    kinds = {0: Kind.FILE, stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.FOLDER, stat.S_IFLNK: Kind.SYMLINK}
    kinds[stat.S_IFIFO] = Kind.FILE  # What zip records for its standard input.
    return kinds.get(stat.S_IFMT(unix_mode), Kind.SPECIAL), unix_mode or 0o644


@contextmanager
def _receiving_link(entry: Entry, receive: Receiver) -> Iterator[Write]:
    """In ZIP and 7z, a link's bytes are its target."""
    target = bytearray()

    def write(data: bytes) -> None:
        target.extend(data)
        if len(target) > _MAX_LINK_BYTES:
            raise StepError(f'the link "{shorten(entry.name, 200)}" has a target that is too long')

    yield write
    _pass_on(replace(entry, target=from_bytes(bytes(target))), iter(()), receive)


def _with_links(receive: Receiver) -> Receiver:
    return lambda entry: _receiving_link(entry, receive) if entry.kind is Kind.SYMLINK else receive(entry)


def _read_zip(file: BinaryIO, password: str, receive: Receiver, check: Check) -> None:
    import zipfile

    with zipfile.ZipFile(file) as archive:
        archive.setpassword(to_bytes(password))
        for info in archive.infolist():
            check()
            _pass_on(_zip_entry(info), _zip_blocks(archive, info, check), _with_links(receive))


def _zip_entry(info: "zipfile.ZipInfo") -> Entry:
    name = info.filename.replace("\\", "/")  # As some Windows tools write it.
    if not info.flag_bits & 0x800:  # macOS and Linux write UTF-8 without saying so.
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    kind, mode = _kind_and_mode(info.external_attr >> 16, name.endswith("/"))
    return Entry(name, kind, info.file_size, mode, time.mktime((*info.date_time, 0, 0, -1)))


def _zip_blocks(archive: "zipfile.ZipFile", info: "zipfile.ZipInfo", check: Check) -> Iterator[bytes]:
    """zipfile bounds what deflate expands to in one read, but neither bzip2 nor LZMA."""
    import zipfile

    if lacking := _ZIP_LACKING.get(info.compress_type):
        raise ValueError(f"{lacking} is not supported in a ZIP")
    if info.flag_bits & 1 and not archive.pwd:
        raise ValueError('it is encrypted; set "password"')
    is_bzip2 = info.compress_type == zipfile.ZIP_BZIP2 and not info.flag_bits & 1
    if is_bzip2:  # It has checksums of its own.
        info = copy.copy(info)
        info.compress_type, info.file_size, info.CRC = zipfile.ZIP_STORED, info.compress_size, cast(int, None)
    elif info.compress_type == zipfile.ZIP_BZIP2:
        raise ValueError("bzip2 together with encryption is not supported")
    size = 4096 if info.compress_type == zipfile.ZIP_LZMA else BLOCK_BYTES
    with archive.open(info) as raw, formats.decompressed(cast(BinaryIO, raw), "bz2" * is_bzip2) as stream:
        yield from blocks_of(stream, check, size)


def _read_7z(file: BinaryIO, password: str, receive: Receiver, check: Check) -> None:
    extras.require("archive", "the 7z format")
    import py7zr

    try:
        # Given an open file, py7zr works in this thread and in order.
        with py7zr.SevenZipFile(file, password=password or None) as archive, ExitStack() as current:
            members: list[Any] = list(archive.files)
            if len({each.filename for each in members}) < len(members):
                raise StepError("the archive has two entries of one name")
            for each in (each for each in members if each.emptystream):
                check()
                _pass_on(_7z_entry(each), iter(()), receive)
            filled = [each for each in members if not each.emptystream]
            pushed: Any = _Pushed(map(_7z_entry, filled), _with_links(receive), current, check)
            archive.extract(targets=[each.filename for each in filled], factory=pushed)
    except py7zr.PasswordRequired:
        raise ValueError('it is encrypted; set "password"') from None
    except DaguError:
        raise
    except Exception as error:
        if password:  # The format has no check of the password itself.
            raise ValueError("the password is wrong, or the archive is damaged") from error
        raise


def _7z_entry(member: Any) -> Entry:
    kind, mode = _kind_and_mode((member.st_fmt or 0) | (member.posix_mode or 0), member.is_directory)
    modified = member.lastwritetime.totimestamp() if member.lastwritetime else time.time()
    return Entry(member.filename, kind, member.uncompressed, mode, modified)


class _Pushed:
    """py7zr's factory of files, and each file in turn."""

    def __init__(self, entries: Iterator[Entry], receive: Receiver, current: ExitStack, check: Check) -> None:
        self._entries, self._receive, self._current, self._check = entries, receive, current, check
        self._write: Write | None = None

    def create(self, _: str) -> "_Pushed":
        self.close()
        self._write = self._current.enter_context(self._receive(next(self._entries)))
        return self

    def write(self, data: bytes) -> None:
        self._check()
        if self._write:
            self._write(data)

    def seekable(self) -> bool:
        return False

    def close(self) -> None:
        self._current.close()
