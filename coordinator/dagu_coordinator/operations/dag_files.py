"""Creating, changing and removing files in the DAG folder, and nowhere else."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dagu_common.errors import ConflictError, InvalidError, explain
from dagu_common.protocol.event_types import EventType
from dagu_common.text import decode, format_size, shorten
from dagu_common.workflow.dag import DAG_NAME, DAG_NAME_RULE
from dagu_common.workflow.definition import MAX_FILE_BYTES, SUFFIXES, freeze, stem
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


def check(installation: Installation, name: str, spec: str, *, trusted: bool) -> DagFile:
    """Only a `trusted` spec may have us open the schema file that it names."""
    path = path_for(installation, name)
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
    with _changing(installation, file, "created"), _draft(path, spec) as draft:
        try:
            os.link(draft, path)  # Unlike a rename, it fails if another writer came first.
        except FileExistsError:
            raise taken from None
    return file


def update(installation: Installation, file: DagFile, spec: str) -> None:
    _accepted(installation, file.path, spec)
    with _changing(installation, file, "changed"), _draft(file.path, spec) as draft:
        os.replace(draft, file.path)


def delete(installation: Installation, file: DagFile) -> None:
    """Its runs and their logs stay."""
    with _changing(installation, file, "deleted"):
        os.unlink(file.path)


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


@contextmanager
def _changing(installation: Installation, file: DagFile, verb: str) -> Iterator[None]:
    """A file is in no transaction, so its event follows the change."""
    path, by = file.path, actor()
    folder = os.path.join(os.path.realpath(installation.config.dags_dir), "")
    if not os.path.join(os.path.realpath(os.path.dirname(path)), "").startswith(folder):
        raise ConflictError(f"{path} is outside this server's DAG folder")
    try:
        yield
    except OSError as error:
        raise ConflictError(f"cannot change {path}: {error.strerror or explain(error)}") from None
    if os.path.exists(path):
        installation.catalog.load(path)  # We know that it is whole, even if it has only lost its end.
    installation.catalog.scan()
    installation.store.write(
        lambda tx: by.did(tx, EventType.DAG_EDITED, f"{verb} the file of {file.name}", file.name)
    )


@contextmanager
def _draft(path: str, spec: str) -> Iterator[str]:
    """A hidden file beside `path`, so that no scan meets half a DAG."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    draft = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(path).st_mode))
            file.write(spec.encode())
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
