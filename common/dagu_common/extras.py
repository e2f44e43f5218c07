"""The optional parts of an install, as pyproject.toml names them."""

import asyncio
import importlib
from importlib.util import find_spec

from dagu_common.errors import DaguError

# The module that shows each to be installed.
EXTRAS = {
    "archive": "py7zr",
    "calendars": "recurring_ical_events",
    "containers": "aiodocker",
    "jq": "jq",
    "notifications": "apprise",
    "otel": "opentelemetry.proto",
    "redis": "redis",
    "s3": "botocore",
    "ssh": "asyncssh",
    "template": "gotpl",
}


def _is_present(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # The package around it is missing too.
        return False


def installed() -> list[str]:
    return [name for name, module in EXTRAS.items() if _is_present(module)]


def require(name: str, subject: str) -> None:
    if not _is_present(EXTRAS[name]):
        raise DaguError(f"{subject} needs an extra; run: pip install 'dagu-py[{name}]'")


async def load(name: str, subject: str) -> None:
    """Import an extra in a thread, since that can take half a second."""
    require(name, subject)
    await asyncio.to_thread(importlib.import_module, EXTRAS[name])
