"""The web application: the API and the pages, behind one guard."""

from urllib.parse import quote

from fastapi import FastAPI
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Scope

from dagu_common.health import Health
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import create_api
from dagu_coordinator.web.errors import add_error_handlers, refusal
from dagu_coordinator.web.request_checks import Guard
from dagu_coordinator.web.reverse_proxy import Arrival

_VERSIONS = ("/api/v1", "/api/v2")


def create_app(installation: Installation, health: Health) -> ASGIApp:
    api, pages = create_api(installation, health), _create_pages(installation)

    def route(scope: Scope, arrival: Arrival) -> ASGIApp:
        root, path = arrival.root, arrival.path
        if path is None and scope["path"] != "/":
            hint = "behind a proxy that strips it, set public_url"
            return refusal(404, f"everything is served under {root}/; {hint}")
        if not path:
            return _redirect(scope, f"{root}/")
        for version in _VERSIONS:
            if path.startswith(f"{version}/"):
                return _mounted(api, root + version, root + path)
        # To a browser, an address that starts with two slashes names another host.
        if path != "/" and path.endswith("/") and not path.startswith("//"):
            return _redirect(scope, root + path.rstrip("/"))
        return _mounted(pages, root, root + path)

    return Guard(route, installation.config, _is_open)


def _is_open(method: str, path: str) -> bool:
    if method == "POST":
        return path.rpartition("/")[0] in [f"{version}/webhooks" for version in _VERSIONS]
    return method in ("GET", "HEAD") and path in [f"{version}/health" for version in _VERSIONS]


def _mounted(app: ASGIApp, root: str, path: str) -> ASGIApp:
    """The app sees the client's own path, from which its links and the OpenAPI `servers` follow."""
    return lambda scope, receive, send: app({**scope, "root_path": root, "path": path}, receive, send)


def _redirect(scope: Scope, path: str) -> Response:
    """By path alone, since the scheme and the Host that we see may be the proxy's doing."""
    query = scope["query_string"].decode("latin-1")
    return RedirectResponse(quote(path) + (query and f"?{query}"))


def _create_pages(installation: Installation) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    add_error_handlers(app)
    if not installation.config.headless:
        from dagu_coordinator.web.ui import add_pages

        add_pages(app, installation)
    return app
