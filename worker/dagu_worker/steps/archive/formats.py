"""The formats: their names, how a file shows which it is, and the library for each compression."""

import importlib
import os
import sys
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import BinaryIO, cast

from dagu_common import extras
from dagu_common.text import shorten
from dagu_worker.errors import StepError

_NO_RAR = "RAR archives are not supported, since no Python library unpacks them; run unrar in a shell step"
_ALIASES = {
    "gzip": "gz",
    "bzip2": "bz2",
    "zstd": "zst",
    "tar.zstd": "tar.zst",
    "tzst": "tar.zst",
    "tgz": "tar.gz",
    "tbz": "tar.bz2",
    "tbz2": "tar.bz2",
    "txz": "tar.xz",
}
_COMPRESSIONS = {
    "gz": b"\x1f\x8b",
    "bz2": b"BZh",
    "xz": b"\xfd7zXZ\0",
    "zst": b"\x28\xb5\x2f\xfd",
    "lz4": b"\x04\x22\x4d\x18",
}
_CONTAINERS = {"zip": (b"PK\3\4", b"PK\5\6"), "7z": (b"7z\xbc\xaf\x27\x1c",), "rar": (b"Rar!\x1a\x07",)}
_TAR_BLOCK = 512


@dataclass(frozen=True)
class Format:
    container: str = ""  # None of them, for one compressed file.
    compression: str = ""

    def __str__(self) -> str:
        return ".".join(filter(None, (self.container, self.compression)))


_FORMATS = {
    str(each): each
    for each in (
        *(Format(container) for container in ("tar", *_CONTAINERS)),
        *(Format(container, compression) for container in ("tar", "") for compression in _COMPRESSIONS),
    )
}


def named(name: str) -> Format | None:
    name = name.lower().removeprefix(".")
    return _FORMATS.get(_ALIASES.get(name, name))


def checked_name(name: str) -> str:
    if name and not named(name):
        known = ", ".join(each for each in _FORMATS if each != "rar")
        raise ValueError(f'"{shorten(name, 60)}" is not one of {known}')
    if named(name) == Format("rar"):
        raise ValueError(_NO_RAR)
    return name


def checked_writable(name: str) -> str:
    if named(name) in (Format("7z"), Format("rar")):
        raise ValueError(f"a {name} archive cannot be made; use zip or tar")
    return checked_name(name)


def by_ending(path: str) -> Format | None:
    endings = os.path.basename(path).split(".")[1:]
    return named(".".join(endings[-2:])) or named("".join(endings[-1:]))


def of_file(file: BinaryIO, path: str) -> Format:
    """Downloads are often misnamed, so the ending decides only what the first bytes leave open."""
    head, ending = file.read(_TAR_BLOCK), by_ending(path)
    file.seek(0)
    if _is_tar(head):
        return Format("tar")
    for compression, magic in _COMPRESSIONS.items():
        if head.startswith(magic):
            with decompressed(file, compression) as inner:
                first = inner.read(_TAR_BLOCK)
            file.seek(0)
            claims_tar = ending is not None and ending.container == "tar"  # It may be empty, or damaged.
            return Format("tar" if _is_tar(first) or claims_tar else "", compression)
    found = next((Format(name) for name, magic in _CONTAINERS.items() if head.startswith(magic)), ending)
    if not found or not head:
        raise StepError(f"{path} is {'not an archive of a known format' if head else 'empty'}")
    if found.container == "rar":
        raise StepError(_NO_RAR)
    return found


def _is_tar(block: bytes) -> bool:
    import tarfile

    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape"))
    return False


def decompressed(file: BinaryIO, compression: str) -> BinaryIO:
    """Closing it leaves `file` open, as with `compressed`."""
    return _through(file, compression, "rb")


def compressed(file: BinaryIO, compression: str, level: int) -> BinaryIO:
    if compression == "gz":
        import gzip

        # With no name, or it would record that of the draft.
        return cast(BinaryIO, gzip.GzipFile("", "wb", 6 if level < 0 else level, file, mtime=0))
    if compression == "bz2":
        return _through(file, compression, "wb", compresslevel=9 if level < 0 else max(level, 1))
    if compression == "lz4":
        return _through(file, compression, "wb", content_checksum=True)
    return _through(file, compression, "wb")


def _through(file: BinaryIO, compression: str, mode: str, **settings: object) -> BinaryIO:
    if not compression:
        return cast(BinaryIO, nullcontext(file))
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    name = {"gz": "gzip", "bz2": "bz2", "xz": "lzma", "zst": zstd, "lz4": "lz4.frame"}[compression]
    if name.partition(".")[0] not in sys.stdlib_module_names:
        extras.require("archive", f"the {compression} format")
    module = importlib.import_module(name)
    if name == zstd and mode == "wb":
        settings = {"options": {module.CompressionParameter.checksum_flag: 1}}
    return cast(BinaryIO, module.open(file, mode, **settings))
