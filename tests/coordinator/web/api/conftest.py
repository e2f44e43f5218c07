import pytest

from tests.support.api import Api, serving
from tests.support.site import Site


@pytest.fixture
def api(site):
    """A server without a scheduler: runs stay queued."""
    site.write("plain", "params: [A: one]\nsteps:\n  - name: say\n    run: echo $A\n")
    with serving(site) as client:
        yield client


@pytest.fixture(scope="session")
def live(tmp_path_factory):
    """One `start-all`, shared by tests that each use DAG names of their own."""
    site = Site(tmp_path_factory.mktemp("live"))
    site.configure(
        "{queues: {config: [{name: narrow, max_concurrency: 1}]}, pools: {db: 2}, rate_limits: {api: 5/1h}}"
    )
    service = site.web().wait_for_log("DAGs loaded")
    with Api(service.url) as client:
        client.site, client.service = site, service
        yield client
    assert service.stop() == 0
    site.close()
