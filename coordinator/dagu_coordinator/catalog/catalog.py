"""The DAG files in a folder. A file is parsed again only when it, or base.yaml, has changed.

No DAG is built from a file that is being rewritten: `load` waits for it, and `scan` keeps what it had.
"""

import os
import shutil
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import InvalidError, UnavailableError, explain
from dagu_common.text import shorten
from dagu_common.workflow import generation, json_schema
from dagu_common.workflow.definition import SUFFIXES, freeze, stem
from dagu_common.workflow.loader import Documents, Loader
from dagu_coordinator.catalog import name_conflicts
from dagu_coordinator.catalog.base_config import BaseConfig, published
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.folder import Listing, Signature, a_dag_in, list_folder, signature_of
from dagu_coordinator.catalog.rewrites import BeingWrittenError, read_whole, when_whole
from dagu_coordinator.store.catalog_state import Kind, Trouble
from dagu_coordinator.store.store import Store

ANY_DAG = "steps: [{action: noop}]"  # base.yaml is checked as part of a DAG.
_MOST_SUBFOLDERS = 50  # Of those that are passed over, how many are looked into.


class _Loaded(NamedTuple):
    file: DagFile
    signature: Signature
    base: str
    words: frozenset[str]  # Those after `run:` that may come to name another DAG.


class Catalog:
    """`store` gives the store, if there is one yet. It is asked only when that matters."""

    def __init__(self, config: Config, loader: Loader, store: Callable[[], Store | None]) -> None:
        self.base = BaseConfig(config)
        self.files: list[DagFile] = []  # By path. Replaced whole, so that other threads may read it.
        self.troubles: tuple[Trouble, ...] = ()
        self.error = ""  # Why the folder could not be read.
        self.passed_over: list[str] = []  # Subfolders that were not searched.
        self.scanned = False
        self.sees_every_file = False
        self.awaits_a_writer = False
        self.config, self.loader, self.store = config, loader, store
        self._loaded: dict[str, _Loaded] = {}
        self._paths: dict[str, str] = {}  # By name. A valid file comes before a broken one.
        self._seen: object = None
        self._checked_base = "", ""  # A text, and its first error.
        self._lock = threading.Lock()

    def follow_scheduler(self) -> None:
        """From here on, DAGs inherit from the scheduler's base.yaml, unless this process has its own."""
        if store := self.store():
            self.base.compare_with(store.read(published))

    def load(self, path: str, name: str = "") -> DagFile:
        """Any file, in the folder or not, as it is now. `name` overrides the DAG's own."""
        file = when_whole(partial(self.load_at_once, path))
        return self.parse(path, file.definition.source, name) if name and file.definition else file

    def load_at_once(self, path: str, *, wary: bool = False) -> DagFile:
        """Raises BeingWrittenError where `load` would wait. A `wary` load mistrusts a lost end too."""
        try:
            return self._load(path, self.base.read(), self._source_of(path) if wary else None)
        except InvalidError as error:
            return DagFile(path, error=str(error))

    def path_of(self, name: str) -> str:
        return self._paths.get(name, "")

    def parse(self, path: str, source: str, name: str = "") -> DagFile:
        """What the file at `path` would be if it held `source`."""
        try:
            return self._parse(path, source, when_whole(self.base.read), name)
        except InvalidError as error:
            return DagFile(path, error=str(error))

    def scan(self) -> bool:
        """Bring `files` and `troubles` up to date, and say whether the files changed."""
        with self._lock:
            try:
                listing, self.error = list_folder(self.config.dags_dir, self.config.recursive), ""
            except OSError as error:
                self.error = f"cannot read the DAG folder {explain(error)}"
                self.sees_every_file = False
                if not isinstance(error, FileNotFoundError):
                    self.troubles, self._seen = (Trouble(Kind.DAG_FOLDER, self.error),), None
                    return False  # The files may well be there still.
                listing = Listing([], [], {})
            paths = [path for path in listing.paths if not self.is_setting(path)]
            seen = self.base.version, list(listing.unreadable), {path: signature_of(path) for path in paths}
            is_stale = seen != self._seen or self.awaits_a_writer or any(file.is_copy for file in self.files)
            changed = is_stale and self._reload(paths, listing)
            self._seen, self.scanned, self.passed_over = seen, True, listing.passed_over
            self.sees_every_file = not self.error and not listing.unreadable
            self.troubles = tuple(self._troubles(listing))
            return changed

    def is_in_folder(self, path: str) -> bool:
        return path.startswith(os.path.join(self.config.dags_dir, ""))

    def is_setting(self, path: str) -> bool:
        """These files hold passwords, so no other way of writing their folder may list them as DAGs."""
        return any(
            os.path.basename(path) == os.path.basename(own)
            and os.path.realpath(path) == os.path.realpath(own)
            for own in (self.config.base_config, self.base.path, self.config.file)
        )

    def _reload(self, paths: list[str], listing: Listing) -> bool:
        self.awaits_a_writer = False
        try:
            base = self._whole_base()
            files = [self._rescan(path, base) for path in paths]
        except (InvalidError, BeingWrittenError) as error:
            files = [DagFile(path, error=str(error)) for path in paths]
        closed = tuple(f"{folder}/" for folder in listing.unreadable)
        files += [known.file for path, known in self._loaded.copy().items() if path.startswith(closed)]
        present = {file.path for file in files}
        self._loaded = {path: known for path, known in self._loaded.copy().items() if path in present}
        files = name_conflicts.without_duplicates(files, self.config.dags_dir, self._history(files))
        if self.scanned and list(map(_identity, files)) == list(map(_identity, self.files)):
            return False
        self.files = files
        self._paths = {file.name: file.path for file in sorted(files, key=lambda file: not file.error)}
        return True

    def _history(self, files: list[DagFile]) -> name_conflicts.History:
        copies = {file.path for file in self.files if file.is_copy}
        try:
            if store := self.store():
                return store.read(lambda tx: name_conflicts.read_history(tx, files, copies))
        except UnavailableError:
            if copies or name_conflicts.is_contested(files):
                raise
        return name_conflicts.History()

    def _whole_base(self) -> str:
        try:
            return self.base.read()
        except BeingWrittenError:
            self.awaits_a_writer = True
            if (before := self.base.last_whole()) is None:
                raise
            return before

    def _rescan(self, path: str, base: str) -> DagFile:
        known = self._loaded.get(path)
        try:
            return self._load(path, base, self._source_of(path))
        except BeingWrittenError as error:
            self.awaits_a_writer = True
            return known.file if known else DagFile(path, error=str(error))
        except InvalidError as error:
            return DagFile(path, error=str(error))

    def _source_of(self, path: str) -> str | None:
        known = self._loaded.get(path)
        return known.file.definition.source if known and known.file.definition else None

    def _load(self, path: str, base: str, before: str | None) -> DagFile:
        signature, known = signature_of(path), self._loaded.get(path)
        if known and not known.file.error and (known.signature, known.base) == (signature, base):
            definition, _ = known.file.valid()
            if not known.words or self._callable(path, definition.source, known.words) == definition.callable:
                return known.file
        source = read_whole(path, before)
        file = self._parse(path, source, base, "")
        self._loaded[path] = _Loaded(file, signature, base, generation.one_word_runs(source))
        return file

    def _parse(self, path: str, source: str, base: str, name: str) -> DagFile:
        callable = self._callable(path, source, generation.one_word_runs(source))
        definition = freeze(path, source, base, name=name, callable=callable)
        try:
            documents = self.loader.documents(definition)
            _check_schemas(path, documents)
        except InvalidError as error:
            return DagFile(path, definition, error=shorten(str(error), 20_000))
        except Exception as error:  # noqa: BLE001 - one file must stop no other, even by finding a bug
            logfmt.bug("A DAG file raised an unexpected error", path=path)
            return DagFile(path, definition, error=shorten(f"{path}:1:1: internal error: {error!r}", 1000))
        return DagFile(path, definition, documents)

    def _callable(self, path: str, source: str, words: frozenset[str]) -> list[str]:
        """The words that name another DAG file. One that is a program too does so only in an older file."""
        folders = (os.path.dirname(path), self.config.dags_dir)

        def names_a_dag(word: str) -> bool:
            candidates = (f"{folder}/{word}{suffix}" for folder in folders for suffix in SUFFIXES)
            if word == stem(path) or not any(os.access(each, os.F_OK) for each in candidates):
                return False
            return generation.has_older_keys(source) or not shutil.which(word)

        return sorted(filter(names_a_dag, words))

    def _troubles(self, listing: Listing) -> Iterator[Trouble]:
        if self.error:
            yield Trouble(Kind.DAG_FOLDER, self.error)
        if error := self._base_error():
            yield Trouble(Kind.BASE_CONFIG, f"{self.base.path} is broken, so no DAG runs with it: {error}")
        for error in [file.error for file in self.files if file.is_copy][:_MOST_SUBFOLDERS]:
            yield Trouble(Kind.DUPLICATE_NAME, error)
        for reason in list(listing.unreadable.values())[:_MOST_SUBFOLDERS]:
            yield Trouble(Kind.IGNORED_SUBFOLDER, f"cannot read the subfolder {reason}")
        remedy = (
            "a link to a folder is not followed"
            if self.config.recursive
            else "dag_discovery.recursive is off"
        )
        for path in filter(None, map(a_dag_in, sorted(listing.passed_over)[:_MOST_SUBFOLDERS])):
            yield Trouble(Kind.IGNORED_SUBFOLDER, f"{path} is not listed or scheduled, because {remedy}")

    def _base_error(self) -> str:
        try:
            base = self.base.read()
        except BeingWrittenError:
            return ""
        except InvalidError as error:
            return str(error)
        if base != self._checked_base[0]:
            self._checked_base = base, self._parse(self.base.path, ANY_DAG, base, "").error.partition("\n")[0]
        return self._checked_base[1]


def _identity(file: DagFile) -> tuple[str, str, str]:
    return file.path, file.definition.hash if file.definition else "", file.error


def _check_schemas(path: str, documents: Documents) -> None:
    for mark, (field, schema) in documents.schemas.items():
        try:
            json_schema.load_schema(schema, path)
        except InvalidError as error:
            raise InvalidError(f"{mark}: invalid {field}: {error}") from None
