import pytest

from tests.support.otel_collector import OtelCollector


@pytest.fixture(scope="module")
def collector(tmp_path_factory):
    server = OtelCollector(tmp_path_factory.mktemp("collector"))
    yield server
    server.close()
