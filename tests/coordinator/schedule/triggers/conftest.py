import pytest

from dagu_common.protocol.features import Feature
from dagu_coordinator.store import workers


@pytest.fixture
def make_world(make_world):
    """Its worker knows the keys of triggers."""

    def make(*arguments, **options):
        world = make_world(*arguments, **options)
        world.worker = world.worker._replace(features=",".join(Feature))
        world.write(workers.save, world.worker)
        return world

    return make


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def any_world(make_world, request):
    return make_world(request.param)
