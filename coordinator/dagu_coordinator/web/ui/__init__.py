"""The web UI: pages rendered on the server."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

    from dagu_coordinator.installation import Installation


def add_pages(app: FastAPI, installation: Installation) -> None:
    """Add the UI's routes to `app`."""
