"""The process that renders a template."""

import sys
from typing import Any

from dagu_common.errors import InvalidError
from dagu_common.go_template import render_to

MAX_CHARACTERS = 250_000_000  # Or an endless template would fill the disk.


def main(source: str, data: dict[str, Any], path: str) -> None:
    try:
        with open(path, "w", encoding="utf-8", errors="surrogateescape", newline="") as file:
            render_to(file, source, data, MAX_CHARACTERS)
    except InvalidError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"cannot write to the worker's temporary directory: {error.strerror}")
