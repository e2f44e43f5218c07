"""A definition: the text of a DAG file and of base.yaml, frozen and known by its hash.

The store keeps text and not a parsed model, because the file format is what stays readable
from one release to the next.
"""

import hashlib
import os
from typing import Any

from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten

MAX_FILE_BYTES = 2 << 20
SUFFIXES = (".yaml", ".yml")


def freeze(path: str, source: str, base: str, **more: Any) -> pb.Definition:
    """`more` are the other fields of a Definition, such as a `name` that overrides the DAG's own."""
    return _hashed(pb.Definition(path=shorten(path, 4096), source=source, base=base, **more))


def amended(definition: pb.Definition, **changes: Any) -> pb.Definition:
    fields = {field.name: value for field, value in definition.ListFields()}
    return _hashed(pb.Definition(**{**fields, **changes, "hash": ""}))


def _hashed(definition: pb.Definition) -> pb.Definition:
    definition.hash = hashlib.sha256(definition.SerializeToString(deterministic=True)).hexdigest()[:32]
    return definition


def stem(path: str) -> str:
    name = os.path.basename(path)
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
