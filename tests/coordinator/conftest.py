import pytest

from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.sqlite import SqliteDriver
from tests.support.desk import Desk
from tests.support.virtual import World, today


@pytest.fixture
def make_world(tmp_path, request):
    """Makes stores on a virtual clock, which starts at 09:05 UTC on a Thursday unless it is given."""
    made = []

    def make(store="sqlite", now=None, **options):
        url = request.getfixturevalue("postgres").new_database() if store == "postgres" else None
        made.append(World(tmp_path / f"world-{len(made)}", now or today("09:05"), url, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def world(make_world):
    return make_world()


@pytest.fixture(params=["sqlite", "postgres"])
def any_world(make_world, request):
    return make_world(request.param)


@pytest.fixture(params=["sqlite", "postgres"])
def desk(request, tmp_path):
    if request.param == "postgres":
        url = request.getfixturevalue("postgres").new_database()
        made = Desk(lambda now: PostgresDriver(url, now))
    else:
        made = Desk(lambda now: SqliteDriver(str(tmp_path / "dagu.db"), now))
    yield made
    made.store.close()
