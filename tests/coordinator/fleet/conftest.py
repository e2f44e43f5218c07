import pytest

from tests.support.proxy import Proxy


@pytest.fixture
def proxy(site):
    """A way to the site's coordinator that can be cut."""
    made = Proxy(site.grpc_port)
    yield made
    made.close()
