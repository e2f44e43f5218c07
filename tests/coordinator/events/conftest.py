import pytest

from dagu_common.protocol.features import Feature
from dagu_coordinator.store import workers
from tests.support.alert_receivers import Receiver


@pytest.fixture
def receiver():
    with Receiver() as made:
        yield made


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def world(make_world, request):
    """It has a DAG named `job`, an active scheduler, and a worker that accepts the keys of alerts."""
    made = make_world(request.param)
    made.worker = made.worker._replace(features=Feature.EVENTS.value)
    made.write(workers.save, made.worker)
    made.put("job", "")
    made.start()
    return made
