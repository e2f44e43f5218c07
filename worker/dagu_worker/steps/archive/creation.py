"""Making an archive, which takes its name only when it is whole."""

import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import BinaryIO, NamedTuple, cast

from dagu_common.errors import explain
from dagu_common.text import to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, refuse_special
from dagu_worker.steps.archive import formats
from dagu_worker.steps.archive.options import Create
from dagu_worker.steps.archive.reading import EntryError, Kind, read
from dagu_worker.steps.archive.tally import Tally
from dagu_worker.steps.folders import walk
from dagu_worker.steps.step_thread import Check
from dagu_worker.steps.user_files import BLOCK_BYTES, already_exists, drafted, new_file


class _Content:
    """As many bytes of a file as it had when it was listed, so that a growing log can be archived."""

    def __init__(self, file: BinaryIO, size: int, check: Check) -> None:
        self._file, self._left, self._check = file, size, check

    def read(self, size: int = BLOCK_BYTES) -> bytes:
        self._check()
        wanted = min(size, self._left)
        with explained(self._file.name, "read"):
            if len(data := self._file.read(wanted)) < wanted:
                raise OSError("it became shorter meanwhile")
        self._left -= wanted
        return data


class _Member(NamedTuple):
    name: str
    status: os.stat_result
    target: str = ""
    content: _Content | None = None


Add = Callable[[_Member], None]


def create(source: str, destination: str, options: Create, check: Check) -> Tally:
    form, tally = _format(source, destination, options), Tally(options.continue_on_error)
    if os.path.lexists(destination) and not options.overwrite:
        raise already_exists(destination)
    target = os.path.realpath(destination)
    if target == os.path.realpath(source):
        raise StepError(f"{source} and {destination} are the same")
    with explained(destination, "write to"):
        refuse_special(target)
        if options.dry_run:
            _add_all(source, options, lambda _: None, tally, {target}, check)
            return tally
        os.makedirs(os.path.dirname(target), exist_ok=True)
        mode = os.stat(target).st_mode & 0o777 if os.path.exists(target) else 0o666
        with drafted(target, overwrite=options.overwrite) as draft:
            with new_file(draft, mode) as file, _writer(file, form, options.compression_level) as add:
                _add_all(source, options, add, tally, {target, draft}, check)
            if not form.container and not tally.files:
                raise StepError(f"{source} was left out, so there is nothing to compress")
            if options.verify_integrity:
                read(
                    draft, form, "", lambda each: nullcontext(len if each.kind is Kind.FILE else None), check
                )
            check()
    return tally


def _format(source: str, destination: str, options: Create) -> formats.Format:
    if options.password:
        raise StepError('an encrypted archive cannot be made; remove "password"')
    if not (form := formats.named(options.format) or formats.by_ending(destination)):
        raise StepError(f'the name {destination} shows no format; end it in .zip or .tar.gz, or set "format"')
    try:
        formats.checked_writable(str(form))
    except ValueError as error:
        raise StepError(str(error)) from None
    with explained(source, "read"):
        is_file = stat.S_ISREG(os.stat(source).st_mode)
    if not form.container and not is_file:
        raise StepError(f"{form} holds one file, and {source} is not one; use tar.{form}")
    return form


def _add_all(source: str, options: Create, add: Add, tally: Tally, own: set[str], check: Check) -> None:
    """`own` is the archive itself, which may be inside the source."""
    top = os.path.basename(source.rstrip("/"))
    top, root, names = "" if top in (".", "..") else top, os.path.realpath(source), set[str]()

    def unreadable(error: OSError) -> None:
        with tally.forgiving():
            raise EntryError(f"cannot read {explain(error)}")

    def consider(path: str, relative: str, status: os.stat_result) -> None:
        whole, is_folder = f"{top}/{relative}".strip("/"), stat.S_ISDIR(status.st_mode)
        name = options.renamed(whole, is_folder)
        if not name or not options.selects(whole, relative or whole):
            tally.skipped += not is_folder
            return
        with tally.forgiving(), ExitStack() as stack:
            if name in names and not is_folder:
                raise EntryError(f'cannot add {path}: the archive already has a "{name}"')
            add(member := _member(path, name, status, stack, check))
            if options.strip_components or not options.preserve_paths:
                names.add(name)
            tally.files += not is_folder
            tally.bytes += status.st_size if member.content else 0

    consider(root, "", os.stat(root))
    for relative, status in walk(root, check, follow=options.follow_symlinks, on_error=unreadable):
        path = os.path.join(root, relative)
        if (os.path.realpath(path) if options.follow_symlinks else path) not in own:
            consider(path, relative, status)


def _member(path: str, name: str, status: os.stat_result, stack: ExitStack, check: Check) -> _Member:
    try:
        if stat.S_ISDIR(status.st_mode):
            return _Member(name, status)
        if stat.S_ISLNK(status.st_mode):
            return _Member(name, status, os.readlink(path))
        refuse_special(path)
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115 - closed by the stack
    except OSError as error:
        raise EntryError(f"cannot read {path}: {error.strerror or error}") from None
    return _Member(name, status, content=_Content(file, status.st_size, check))


@contextmanager
def _writer(file: BinaryIO, form: formats.Format, level: int) -> Iterator[Add]:
    with formats.compressed(file, form.compression, level) as stream:
        if form.container == "zip":
            yield from _zip_writer(stream)
        elif form.container == "tar":
            yield from _tar_writer(stream)
        else:
            yield lambda member: _pour(member, stream)


def _pour(member: _Member, stream: BinaryIO) -> None:
    while member.content and (block := member.content.read()):
        stream.write(block)


def _tar_writer(stream: BinaryIO) -> Iterator[Add]:
    import tarfile

    def add(member: _Member) -> None:
        info, status = tarfile.TarInfo(member.name), member.status
        info.mode, info.mtime = stat.S_IMODE(status.st_mode), int(status.st_mtime)
        info.uid, info.gid, info.linkname = status.st_uid, status.st_gid, member.target
        info.type = (
            tarfile.REGTYPE if member.content else tarfile.SYMTYPE if member.target else tarfile.DIRTYPE
        )
        info.size = status.st_size if member.content else 0
        archive.addfile(info, member.content)
        archive.members.clear()  # type: ignore[attr-defined]

    with tarfile.TarFile(fileobj=stream, mode="w", encoding="utf-8", copybufsize=BLOCK_BYTES) as archive:
        yield add


def _zip_writer(stream: BinaryIO) -> Iterator[Add]:
    import zipfile

    def add(member: _Member) -> None:
        if to_bytes(member.name).decode(errors="replace") != member.name:
            raise EntryError(f'cannot add "{member.name}": a name in a ZIP must be UTF-8')
        status, is_folder = member.status, stat.S_ISDIR(member.status.st_mode)
        moment = min(max(time.localtime(status.st_mtime)[:6], (1980, 1, 1, 0, 0, 0)), (2107, 1, 1, 0, 0, 0))
        info = zipfile.ZipInfo(member.name + "/" * is_folder, moment)
        info.external_attr = status.st_mode << 16 | 0x10 * is_folder
        if not member.content:
            archive.writestr(info, to_bytes(member.target))
            return
        info.compress_type, info.file_size = zipfile.ZIP_DEFLATED, status.st_size
        with archive.open(info, "w") as entry:
            _pour(member, cast(BinaryIO, entry))

    with zipfile.ZipFile(stream, "w") as archive:
        yield add
