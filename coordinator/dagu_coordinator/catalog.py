"""The DAG files in a folder. A file is parsed again only when it, or base.yaml, has changed."""

import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import InvalidError, explain
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import read_text, shorten
from dagu_common.workflow import json_schema
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import MAX_FILE_BYTES, SUFFIXES, freeze, read_base, stem
from dagu_common.workflow.loader import Documents, Loader

_Signature = tuple[int, int, int, int] | None  # None is a file that is not there.


@dataclass(frozen=True)
class DagFile:
    path: str
    definition: pb.Definition | None = None
    documents: Documents | None = None
    error: str = ""

    @property
    def file_name(self) -> str:
        return stem(self.path)

    @property
    def name(self) -> str:
        return self.documents[""].name if self.documents else self.file_name

    @property
    def dag(self) -> Dag:
        """Like `valid`, this raises the file's error if it has one."""
        _, dag = self.valid()
        return dag

    def valid(self) -> tuple[pb.Definition, Dag]:
        if self.error or self.definition is None or self.documents is None:
            raise InvalidError(self.error)
        return self.definition, self.documents[""]


class Catalog:
    def __init__(self, config: Config, loader: Loader) -> None:
        self.files: list[DagFile] = []  # By path. Replaced whole, so that other threads may read it.
        self.error = ""  # Why the folder could not be read.
        self._config, self._loader = config, loader
        self._loaded: dict[str, tuple[_Signature, DagFile]] = {}
        self._scanned: dict[str, _Signature] = {}
        self._base: _Signature = None
        self._lock = threading.Lock()

    @property
    def scanned(self) -> bool:
        return bool(self._scanned)

    def load(self, path: str, name: str = "") -> DagFile:
        """Any file, in the folder or not, as it is now. `name` overrides the DAG's own."""
        signature, base = _signature(path), _signature(self._config.base_config)
        if base != self._base:
            self._loaded, self._base = {}, base
        if name:
            return self.parse(path, None, name)
        loaded_as, file = self._loaded.get(path, (None, None))
        if file is None or file.error or loaded_as != signature:
            file = self.parse(path, None)
            self._loaded[path] = (signature, file)
        return file

    def parse(self, path: str, source: str | None, name: str = "") -> DagFile:
        """The file at `path`, or what it would be if it held `source`."""
        definition = None
        try:
            source = read_text(path, MAX_FILE_BYTES) if source is None else source
            definition = freeze(path, source, read_base(self._config.base_config), name=name)
            documents = self._loader.documents(definition)
            _check_schemas(path, documents)
        except InvalidError as error:
            return DagFile(path, definition, error=shorten(str(error), 20_000))
        except Exception as error:  # noqa: BLE001 - one file must stop no other, even by finding a bug
            logfmt.bug("A DAG file raised an unexpected error", path=path)
            return DagFile(path, definition, error=shorten(f"{path}:1:1: internal error: {error!r}", 1000))
        return DagFile(path, definition, documents)

    def scan(self) -> bool:
        """Bring `files` up to date, and say whether anything changed."""
        with self._lock:
            try:
                paths, self.error = sorted(self._paths()), ""
            except OSError as error:
                self.error = f"cannot read the DAG folder {explain(error)}"
                if not isinstance(error, FileNotFoundError):
                    return False  # The files may well be there still.
                paths = []
            found = {path: _signature(path) for path in (*paths, self._config.base_config)}
            if found == self._scanned:
                return False
            self._scanned = found
            self.files = without_duplicates([self.load(path) for path in paths])
            self._loaded = {path: known for path, known in self._loaded.copy().items() if path in found}
            return True

    def _paths(self) -> Iterator[str]:
        paths = dag_paths(self._config.dags_dir, self._config.recursive)
        return (path for path in paths if not self.is_setting(path))

    def is_setting(self, path: str) -> bool:
        """These files hold passwords, so no other way of writing their folder may list them as DAGs."""
        return any(
            os.path.basename(path) == os.path.basename(own)
            and os.path.realpath(path) == os.path.realpath(own)
            for own in (self._config.base_config, self._config.file)
        )


def dag_paths(directory: str, recursive: bool) -> Iterator[str]:
    """Hidden entries are passed over: editors and Kubernetes keep their working copies there."""
    with os.scandir(directory) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.name.endswith(SUFFIXES) and os.path.isfile(entry.path):
                yield entry.path
            elif recursive and entry.is_dir(follow_symlinks=False):
                # A subfolder that is closed to us, or has just gone, must not hide the other DAGs.
                with suppress(FileNotFoundError, PermissionError):
                    yield from dag_paths(entry.path, recursive)


def _signature(path: str) -> _Signature:
    try:
        stat = os.stat(path)
    except (OSError, ValueError):
        return None
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _check_schemas(path: str, documents: Documents) -> None:
    for mark, (field, schema) in documents.schemas.items():
        try:
            json_schema.load_schema(schema, path)
        except InvalidError as error:
            raise InvalidError(f"{mark}: invalid {field}: {error}") from None


def without_duplicates(files: list[DagFile]) -> list[DagFile]:
    """Of the files that share a name, the one that is called by it keeps it, or else the first."""
    owners: dict[str, DagFile] = {}
    for file in sorted(files, key=lambda each: each.name != each.file_name):
        if not file.error:
            owners.setdefault(file.name, file)

    def checked(file: DagFile) -> DagFile:
        if file.error or owners[file.name] is file:
            return file
        owner = owners[file.name].path
        return replace(file, error=f'{file.path}:1:1: the name "{file.name}" is already used by {owner}')

    return [checked(file) for file in files]
