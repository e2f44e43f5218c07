"""The web application: the API and the pages, behind one guard."""

from fastapi import FastAPI
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from dagu_common.config import Config
from dagu_common.health import Health
from dagu_common.protocol.addresses import is_loopback
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import create_api
from dagu_coordinator.web.authentication import required_credentials
from dagu_coordinator.web.errors import add_error_handlers, refusal
from dagu_coordinator.web.request_checks import Guard


def base_path(config: Config) -> str:
    return f"/{config.base_path.strip('/')}".rstrip("/")


def create_app(installation: Installation, health: Health) -> ASGIApp:
    config, base = installation.config, base_path(installation.config)
    api, pages = create_api(installation, health), _create_pages(installation)
    versions = [f"{base}/api/v1", f"{base}/api/v2"]
    mounts: list[tuple[str, ASGIApp]] = [*((prefix, api) for prefix in versions), (base, pages)]

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        for prefix, app in mounts:
            if path.startswith(f"{prefix}/"):
                await app({**scope, "root_path": prefix}, receive, send)
                return
        if path in ("/", base):
            await RedirectResponse(f"{base}/")(scope, receive, send)
        else:
            await refusal(404, f"everything is served under {base}/")(scope, receive, send)

    probes = {f"{prefix}/health" for prefix in versions}
    return Guard(route, required_credentials(config), probes, loopback=is_loopback(config.host))


def _create_pages(installation: Installation) -> FastAPI:
    app = FastAPI(openapi_url=None)
    add_error_handlers(app)
    if not installation.config.headless:
        from dagu_coordinator.web.ui import add_pages

        add_pages(app, installation)
    return app
