"""The REST API: Dagu's routes and field names, over the operations that the CLI uses."""

from typing import Any

from fastapi import FastAPI
from starlette.types import ASGIApp

from dagu_common import VERSION
from dagu_common.health import Health
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import (
    answers,
    artifacts,
    dag_search,
    dags,
    doctor,
    events,
    imports,
    launch,
    log_search,
    logs,
    maintenance,
    repair,
    runs,
    schedules,
    single_runs,
    state,
    system,
    webhooks,
)
from dagu_coordinator.web.api.responses import Error
from dagu_coordinator.web.errors import add_error_handlers
from dagu_coordinator.web.metrics import Metrics


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds what no route declares: credentials, which are checked before any is reached."""
        schema = super().openapi()
        schemes = {name: {"type": "http", "scheme": name} for name in ("basic", "bearer")}
        schema["components"]["securitySchemes"] = schemes
        schema["security"] = [{}, *({name: []} for name in schemes)]
        for operation in (each for path in schema["paths"].values() for each in path.values()):
            errors = operation["responses"]["default"]["content"]
            errors["application/json"] = errors.popitem()[1]  # Even on a route whose success is plain text.
        return schema


def create_api(installation: Installation, health: Health) -> ASGIApp:
    api = _Api(
        title="dagu-py",
        version=VERSION,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses={"default": {"model": Error, "description": "A refusal or a failure"}},
        generate_unique_id_function=lambda route: route.name,
    )
    api.state.installation, api.state.health, api.state.metrics = installation, health, Metrics(installation)
    api.state.webhook_limits = webhooks.Limits(installation.config.webhook_rate)
    add_error_handlers(api)
    for first in (dag_search, single_runs):  # `/dags/search` would be taken for a DAG.
        api.include_router(first.router)
    for module in (
        launch,
        imports,
        repair,
        runs,
        logs,
        artifacts,
        dags,
        schedules,
        state,
        events,
        webhooks,
        answers,
        maintenance,
        system,
    ):
        api.include_router(module.router)
    for module in (log_search, doctor):
        api.include_router(module.router)
    return api
