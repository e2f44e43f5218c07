"""One command as a recorded run. Its DAG is kept with the run, and is in no file."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dagu_common.errors import ConflictError, InvalidError
from dagu_common.text import format_size, read_text, shorten, to_bytes
from dagu_common.workflow.dag import DAG_NAME, DAG_NAME_RULE
from dagu_common.workflow.definition import MAX_FILE_BYTES, freeze
from dagu_common.workflow.fields import VARIABLE_NAME
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.rewrites import when_whole
from dagu_coordinator.operations import launch
from dagu_coordinator.operations.dag_text import literal, program_step, written
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease
from dagu_coordinator.store.records import describe_labels

MAX_BYTES = 256 << 10
_MAX_NAME = 40


@dataclass(frozen=True)
class OneOff:
    words: Sequence[str]
    name: str = ""
    run_id: str = ""
    env: Mapping[str, str] = field(default_factory=dict)
    dotenv: Sequence[str] = ()
    working_dir: str = ""  # Without one, it gets a folder of its own.
    shell: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)  # Of the worker.
    base: str = ""  # A path, in place of base.yaml.


def prepare(installation: Installation, wanted: OneOff) -> launch.Prepared:
    """The run is stored by `control`, like any other."""
    _check(wanted)
    if wanted.labels and not installation.store.read(lease.serves_workers):
        raise ConflictError(
            f"no coordinator is running, so no worker with {describe_labels(wanted.labels)} can be reached"
        )
    name, catalog = wanted.name or _name_for(wanted.words[0]), installation.catalog
    base = read_text(wanted.base, MAX_FILE_BYTES) if wanted.base else when_whole(catalog.base.read)
    # Not in the DAG folder, whose `.env` is not meant for it.
    path = os.path.join(installation.config.data_dir, "exec.yaml")
    definition = freeze(path, written(_document(name, wanted)), base)
    launch.refuse_dependencies(file := DagFile(path, definition, installation.loader.documents(definition)))
    prepared = launch.check(installation, file, launch.Request(run_id=wanted.run_id))
    return prepared._replace(warnings=[]) if wanted.base else prepared  # They are of base.yaml.


def _check(wanted: OneOff) -> None:
    if not wanted.words or not wanted.words[0].strip():
        raise InvalidError("the command is empty")
    if wanted.name and not DAG_NAME.fullmatch(wanted.name):
        raise InvalidError(f"the name must {DAG_NAME_RULE}")
    for name in wanted.env:
        if not VARIABLE_NAME.fullmatch(name):
            raise InvalidError(f'"{shorten(name, 80)}" is not a valid environment variable name')
    texts = [*wanted.words, *wanted.env.values(), *wanted.dotenv, wanted.working_dir, wanted.shell]
    for text in (*texts, *wanted.labels, *wanted.labels.values()):
        if re.search("[\0\ud800-\udfff]", text):
            raise InvalidError(f'"{shorten(text, 80)}" is not valid UTF-8, so it cannot be recorded')
    if sum(len(to_bytes(text)) + 1 for text in texts) > MAX_BYTES:
        raise InvalidError(f"the command and its variables pass the limit of {format_size(MAX_BYTES)}")


def _name_for(program: str) -> str:
    word = os.path.basename(program.split()[0])
    return re.sub(r"[^A-Za-z0-9]+", "-", f"exec-{word}")[:_MAX_NAME].rstrip("-")


def _document(name: str, wanted: OneOff) -> dict[str, Any]:
    words = wanted.words
    if wanted.shell:
        words = [wanted.shell, "-c", words[0] if len(words) == 1 else shlex.join(words)]
    keys = {
        "name": name,
        "working_dir": literal(wanted.working_dir),
        "env": {name: literal(value) for name, value in wanted.env.items()},
        "dotenv": list(map(literal, wanted.dotenv)),
        "worker_selector": {literal(key): literal(value) for key, value in wanted.labels.items()},
        "steps": [{"id": "main", **program_step(words)}],
    }
    return {key: value for key, value in keys.items() if value}
