"""Creating, changing and removing files in the DAG folder, and nowhere else."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

from dagu_common.errors import ConflictError, InvalidError, explain
from dagu_common.protocol.event_types import EventType
from dagu_common.text import decode, format_size, read_text, shorten, to_bytes
from dagu_common.workflow.dag import DAG_NAME, DAG_NAME_RULE
from dagu_common.workflow.definition import MAX_FILE_BYTES, SUFFIXES, freeze, stem
from dagu_coordinator.catalog import writing
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.rewrites import when_whole
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation

STARTER = "steps:\n  - name: hello\n    run: echo hello\n"
_MAX_NAME_BYTES = 240  # File systems allow 255.


def path_for(installation: Installation, name: str) -> str:
    """Where the DAG of that name belongs."""
    if not DAG_NAME.fullmatch(name) or name.startswith(".") or len(name.encode()) > _MAX_NAME_BYTES:
        raise InvalidError(f'the name "{shorten(name, 200)}" must {DAG_NAME_RULE} and no leading dot')
    return os.path.join(installation.config.dags_dir, name if name.endswith(SUFFIXES) else f"{name}.yaml")


def parse(installation: Installation, path: str, spec: str, name: str = "") -> DagFile:
    """What the file at `path` would be if it held `spec`."""
    return installation.catalog.parse(path, _as_read(spec, path), name)


def check(installation: Installation, path: str, spec: str, *, trusted: bool) -> DagFile:
    """Only a `trusted` spec may have us open the schema file that it names."""
    if trusted:
        return parse(installation, path, spec)
    base = when_whole(installation.catalog.base.read)
    definition = freeze(path, _as_read(spec, path), base)
    return DagFile(path, definition, installation.loader.documents(definition))


def create(installation: Installation, name: str, spec: str) -> DagFile:
    path = path_for(installation, name)
    if installation.catalog.is_setting(path):
        raise InvalidError(f'the name "{name}" belongs to a settings file')
    file = _accepted(installation, path, spec)
    taken = ConflictError(f'the DAG "{name}" already exists', "already_exists")
    if any(each.file_name == stem(path) for each in installation.catalog.files):
        raise taken
    with changing(installation, path), writing.draft(path, spec) as draft:
        try:
            os.link(draft, path)  # Unlike a rename, it fails if another writer came first.
        except FileExistsError:
            raise taken from None
    _announce(installation, file, "created")
    return file


def revision(file: DagFile) -> str:
    """It stands for the file's text, and is empty if that could not be read."""
    return _revision_of(file.definition.source) if file.definition else ""


def update(installation: Installation, file: DagFile, spec: str, expected: str = "") -> None:
    """With an `expected` revision it refuses to replace any other."""
    _accepted(installation, file.path, spec)
    with changing(installation, file.path), writing.draft(file.path, spec) as draft:
        _check_unchanged(file, expected)
        os.replace(draft, file.path)
    _announce(installation, file, "changed")


def delete(installation: Installation, file: DagFile, expected: str = "") -> None:
    """Its runs and their logs stay."""
    with changing(installation, file.path):
        _check_unchanged(file, expected)
        os.unlink(file.path)
    _announce(installation, file, "deleted")


def why_read_only(installation: Installation, path: str = "") -> str:
    """Why the file at `path`, or a new one, cannot be written. Empty if it can."""
    top = installation.config.dags_dir
    folder = os.path.dirname(path) or top
    if not os.path.join(os.path.realpath(folder), "").startswith(os.path.join(os.path.realpath(top), "")):
        return f"{path} is outside this server's DAG folder"
    if os.path.isdir(folder) and not os.access(folder, os.W_OK | os.X_OK):
        return f"the folder {folder} is read-only"
    return ""


@contextmanager
def changing(installation: Installation, path: str) -> Iterator[None]:
    """No other process of ours changes the DAG folder meanwhile."""
    if reason := why_read_only(installation, path):
        raise ConflictError(reason)
    try:
        os.makedirs(installation.config.dags_dir, exist_ok=True)
        with writing.locked(installation.config.dags_dir):
            yield
    except OSError as error:
        raise ConflictError(f"cannot change {path}: {error.strerror or explain(error)}") from None


def _as_read(spec: str, path: str) -> str:
    if len(data := spec.encode()) > MAX_FILE_BYTES:
        raise InvalidError(f"the spec is larger than the limit of {format_size(MAX_FILE_BYTES)}")
    return decode(data, path)


def _accepted(installation: Installation, path: str, spec: str) -> DagFile:
    """A spec must neither be broken nor break another file by taking its name."""
    file = parse(installation, path, spec)
    name = file.dag.name
    installation.catalog.scan()
    others = (other for other in installation.catalog.files if other.path != path and not other.error)
    if any(other.name == name for other in others):
        raise ConflictError(f'another file with a DAG named "{name}" already exists', "already_exists")
    return file


def _check_unchanged(file: DagFile, expected: str) -> None:
    """Under the folder's lock, so that of two who edit one revision only the first succeeds."""
    if not os.path.lexists(file.path):
        raise ConflictError(f"the file of {file.name} has been removed or renamed", "file_changed")
    if expected and _revision_of(read_text(file.path, MAX_FILE_BYTES)) != expected:
        raise ConflictError(f"the file of {file.name} has changed since it was read", "file_changed")


def _revision_of(source: str) -> str:
    return hashlib.sha256(to_bytes(source)).hexdigest()[:32]


def _announce(installation: Installation, file: DagFile, verb: str) -> None:
    """A file is in no transaction, so its event follows the change."""
    by = actor()
    if os.path.exists(file.path):
        installation.catalog.load(file.path)  # We know that it is whole, even if it has only lost its end.
    installation.catalog.scan()
    installation.store.write(
        lambda tx: by.did(tx, EventType.DAG_EDITED, f"{verb} the file of {file.name}", file.name)
    )
