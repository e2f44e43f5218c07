"""Extracting in two parts, so that an archive which is refused, damaged or stopped leaves nothing.

Files are first written under numbers in a hidden folder. Only when all is read do they get their names.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from dagu_common.files.paths import parts_of
from dagu_common.text import format_size, shorten
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained
from dagu_worker.removal import remove_file, remove_tree
from dagu_worker.steps.archive import formats
from dagu_worker.steps.archive.layout import Layout, Planned, check_entry, refused
from dagu_worker.steps.archive.options import Extract
from dagu_worker.steps.archive.reading import Entry, Kind, Write, read
from dagu_worker.steps.archive.tally import Tally, check_entries
from dagu_worker.steps.step_thread import Check
from dagu_worker.steps.user_files import draft_name, drafted


def extract(source: str, destination: str, options: Extract, check: Check) -> Tally:
    if os.path.lexists(destination) and not os.path.isdir(destination):
        raise StepError(f"the destination {destination} is not a folder")
    extraction = _Extraction(Layout(destination, options.overwrite), options)
    try:
        read(source, formats.named(options.format), options.password, extraction.receive, check)
        extraction.drop_escaping_links(check)
        check()
        if not options.dry_run:
            extraction.publish()
    finally:
        remove_tree(extraction.drafts)
    return extraction.tally


class _Extraction:
    def __init__(self, layout: Layout, options: Extract) -> None:
        self._layout, self._options = layout, options
        self.tally = Tally(options.continue_on_error)
        nearest = layout.root
        while not os.path.exists(nearest):
            nearest = os.path.dirname(nearest)
        self.drafts = draft_name(nearest)
        self._files: dict[str, Planned] = {}  # By their names in the archive, for hard links.
        self._entries = self._expanded = 0

    @contextmanager
    def receive(self, entry: Entry) -> Iterator[Write | None]:
        self._entries += 1
        check_entries(self._entries, self._options.max_entries)
        path = None
        with self.tally.forgiving():
            path = self._plan(entry)
        # A path can imply a hundred folders that have no entries of their own.
        check_entries(len(self._layout.folders) + len(self._layout.leaves), self._options.max_entries)
        with self.tally.forgiving():
            if path:
                yield from self._draft(path, entry)
            else:
                yield (lambda _: None) if self._options.verify_integrity and entry.kind is Kind.FILE else None

    def _plan(self, entry: Entry) -> str | None:
        """The path of a file whose bytes are wanted. Any other entry is dealt with here."""
        layout, is_folder = self._layout, entry.kind is Kind.FOLDER
        path = self._options.renamed(entry.name, is_folder)
        if not path or not self._options.selects(entry.name):
            self.tally.skipped += not is_folder
            return None
        check_entry(entry)
        if is_folder:
            layout.add_folder(path, entry)
            return None
        real = layout.place(path, entry)
        if entry.kind is Kind.FILE:
            return real
        self._keep(real, self._hard_link(entry) if entry.kind is Kind.HARD_LINK else Planned(entry))
        return None

    def _hard_link(self, entry: Entry) -> Planned:
        original = None if entry.target.startswith("/") else self._files.get("/".join(parts_of(entry.target)))
        if original is None:
            raise refused(
                entry, f'it is a hard link to "{shorten(entry.target, 200)}", which is not extracted'
            )
        self._expand(original.entry.size or 0)
        draft = os.path.join(self.drafts, str(self._entries))
        if not self._options.dry_run:
            with explained(entry.name, "extract"):
                os.link(original.draft, draft)
        return Planned(replace(original.entry, name=entry.name), draft)

    def _draft(self, path: str, entry: Entry) -> Iterator[Write]:
        draft, before = os.path.join(self.drafts, str(self._entries)), self._expanded
        self._check_bytes(before + (entry.size or 0))

        def write(data: bytes) -> None:
            self._expand(len(data))
            if file:
                with explained(path, "write to"):
                    file.write(data)
                    file.flush()

        with ExitStack() as stack:
            file = None
            if not self._options.dry_run:
                with explained(path, "write to"):
                    os.makedirs(self.drafts, 0o700, exist_ok=True)
                    fd = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, entry.mode & 0o777)
                stack.enter_context(explained(path, "write to"))
                file = stack.enter_context(open(fd, "wb"))
            yield write
        with suppress(OSError, OverflowError, ValueError):  # An archive may give any number as a time.
            os.utime(draft, (entry.modified, entry.modified))
        self._keep(path, Planned(replace(entry, size=self._expanded - before), draft))

    def _keep(self, path: str, planned: Planned) -> None:
        self._layout.leaves[path] = planned
        self.tally.files += 1
        if planned.draft:
            self._files["/".join(parts_of(planned.entry.name))] = planned
            self.tally.bytes += planned.entry.size or 0

    def _expand(self, count: int) -> None:
        self._expanded += count
        self._check_bytes(self._expanded)

    def _check_bytes(self, total: int) -> None:
        if 0 < (limit := self._options.max_bytes) < total:
            raise StepError(
                f'the archive expands to more than {format_size(limit)}; "max_bytes" raises this limit'
            )

    def drop_escaping_links(self, check: Check) -> None:
        """Only now is it known what each link passes through, and dropping one can change that."""
        leaves, is_settled = self._layout.leaves, False
        while not is_settled:
            is_settled = True
            for path, planned in [each for each in leaves.items() if not each[1].draft]:
                check()
                if not self._layout.stays_inside(path):
                    del leaves[path]
                    self.tally.files, is_settled = self.tally.files - 1, False
                    target = shorten(planned.entry.target, 200)
                    with self.tally.forgiving():
                        raise refused(planned.entry, f'its target "{target}" is not inside the destination')

    def publish(self) -> None:
        """It only renames, so it is not stopped halfway."""
        with explained(self._layout.root, "make the folder"):
            os.makedirs(self._layout.root, exist_ok=True)
        for folder, mode in self._layout.folders.items():
            with explained(folder, "make the folder"):
                os.makedirs(folder, mode, exist_ok=True)
        # Links come last, since a file system that ignores case knows more ways into one than the layout.
        for path, planned in sorted(self._layout.leaves.items(), key=lambda each: not each[1].draft):
            with explained(path, "write to"):
                _put(planned, path)


def _put(planned: Planned, path: str) -> None:
    if not planned.draft:
        with drafted(path, overwrite=True) as draft:
            os.symlink(planned.entry.target, draft)
        return
    try:
        os.replace(planned.draft, path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with drafted(path, overwrite=True) as draft:  # Another file system is mounted in the destination.
            shutil.copy2(planned.draft, draft)
        remove_file(planned.draft)
