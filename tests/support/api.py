"""Calling the web server: as a process, or on a thread of the test's own where that is enough."""

import asyncio
import threading
from contextlib import contextmanager

import httpx

from dagu_cli.options import make_loader
from dagu_common.config import load_config
from dagu_common.health import Health
from dagu_coordinator.service import startup
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.server import serve_web
from tests.support.waiting import free_port


class Api(httpx.Client):
    def __init__(self, url, prefix="/api/v1", verify=False, **options):
        # Loading the system's CAs for plain HTTP would cost more than most tests do.
        super().__init__(base_url=url + prefix, timeout=60, trust_env=False, verify=verify, **options)
        self.url = url

    def call(self, method, path, status=200, **options):
        response = self.request(method, path, **options)
        assert response.status_code == status, response.text
        return response.json() if response.content else None

    def read(self, path, **params):
        return self.call("GET", path, params=params or None)

    def send_json(self, path, **body):
        return self.call("POST", path, json=body)

    def refused(self, method, path, status, **options):
        """The message of an error, which must have Dagu's shape."""
        error = self.call(method, path, status, **options)
        assert error.keys() == {"code", "message"}
        return error["message"]

    def run(self, name, run_id="latest", **params):
        return self.read(f"/dag-runs/{name}/{run_id}", **params)["dagRunDetails"]


@contextmanager
def serving(site, **variables):
    """The real server on a loopback port, with no scheduler, so that no run ever starts."""
    port, health, stopping, started = free_port(), Health(), asyncio.Event(), threading.Event()
    config = load_config({}, {**site.env, "DAGU_PORT": str(port), "DAGU_HEADLESS": "true", **variables})
    startup.prepare(config)
    loop, errors = asyncio.new_event_loop(), []

    async def serve(installation):
        try:
            async with serve_web(installation, health):
                started.set()
                await stopping.wait()
        except Exception as error:  # noqa: BLE001 - raised again in the test's thread
            errors.append(error)
            started.set()

    with Installation(config, make_loader) as installation:
        thread = threading.Thread(target=loop.run_until_complete, args=(serve(installation),), daemon=True)
        thread.start()
        try:
            assert started.wait(120)
            if errors:
                raise errors.pop()
            with Api(f"http://127.0.0.1:{port}") as api:
                api.installation, api.health, api.port = installation, health, port
                yield api
        finally:
            loop.call_soon_threadsafe(stopping.set)
            thread.join()
            loop.close()
    assert not errors
