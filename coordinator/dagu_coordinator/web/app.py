"""The web application: the API and the pages, behind one guard."""

from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.routing import Mount
from starlette.types import ASGIApp

from dagu_common.config import Config
from dagu_common.health import Health
from dagu_coordinator.installation import Installation


def base_path(config: Config) -> str:
    return f"/{config.base_path.strip('/')}".rstrip("/")


def create_app(installation: Installation, health: Health) -> ASGIApp:
    app = FastAPI(openapi_url=None)
    if not installation.config.headless:
        from dagu_coordinator.web.ui import add_pages

        add_pages(app, installation)
    return Starlette(routes=[Mount(base_path(installation.config), app)])
