"""Removing what an attempt leaves behind, as far as that can be done."""

import os
import shutil
from contextlib import suppress


def remove_file(path: str) -> None:
    if os.access(path, os.F_OK):  # Most do not exist, and asking does not lock their directory.
        with suppress(OSError):
            os.unlink(path)


def remove_tree(path: str) -> None:
    """Remove a directory even if a step left read-only ones in it."""
    with suppress(OSError):
        os.rmdir(path)
        return
    shutil.rmtree(path, ignore_errors=True)
    if os.path.isdir(path) and not os.path.islink(path):
        for parent, children, _ in os.walk(path):
            for child in (os.path.join(parent, name) for name in children):
                if not os.path.islink(child):
                    with suppress(OSError):
                        os.chmod(child, 0o700)
        shutil.rmtree(path, ignore_errors=True)
