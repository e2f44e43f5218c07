import pytest

from tests.support.runner import Runner
from tests.support.site import Site


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A coordinator, with its local worker, and a remote worker with two slots."""
    site = Site(
        tmp_path_factory.mktemp("cluster"),
        HOST_ONLY="from the host",
        HOST_SECRET='s3cr3t"pass\\word',
        PASSED_ON="passed",
        DAGU_ENV_PASSTHROUGH="PASSED_ON",
        DAGU_AUTH_TOKEN="our-own-credential",
    )
    site.remote = site.worker("--worker.labels=far=true", "--worker.max-active-runs=2", connect=False)
    site.local = site.coordinator()
    site.remote.wait_for_log("Connected to coordinator")
    yield site
    site.close()


@pytest.fixture
def run(cluster, tmp_path):
    return Runner(cluster, "local", tmp_path)


@pytest.fixture(params=["local", "remote"])
def anywhere(request, cluster, tmp_path):
    return Runner(cluster, request.param, tmp_path)
