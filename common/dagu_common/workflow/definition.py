"""A definition: the text of a DAG file and of base.yaml, frozen and known by its hash.

The store keeps text and not a parsed model, because the file format is what stays readable
from one release to the next.
"""

import hashlib
import os

from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import read_text, shorten

MAX_FILE_BYTES = 2 << 20
SUFFIXES = (".yaml", ".yml")


def freeze(
    path: str, source: str, base: str, *, name: str = "", document: str = "", child: bool = False
) -> pb.Definition:
    """`name` overrides the DAG's own, and `document` picks a later document of the file."""
    definition = pb.Definition(
        name=name, path=shorten(path, 4096), source=source, base=base, document=document, child=child
    )
    definition.hash = hashlib.sha256(definition.SerializeToString(deterministic=True)).hexdigest()[:32]
    return definition


def read_base(path: str) -> str:
    return read_text(path, MAX_FILE_BYTES) if os.path.exists(path) else ""


def stem(path: str) -> str:
    name = os.path.basename(path)
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
