import pytest

from tests.support.limited_world import Limited


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def limited(make_world, request):
    return Limited(make_world(request.param))
