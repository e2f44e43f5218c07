"""File names made from names that users and workers choose."""

import hashlib
import os
import re

_PLAIN = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")


def file_name(name: str) -> str:
    """One harmless path component, distinct for distinct names and readable where it can be."""
    if _PLAIN.fullmatch(name):
        return name
    digest = hashlib.sha256(name.encode("utf-8", "surrogatepass")).hexdigest()[:16]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name[:60])}~{digest}"


def run_directory(root: str, dag: str, run_id: str) -> str:
    return os.path.join(root, file_name(dag), file_name(run_id))
