import pytest

from tests.support.site import Site
from tests.support.sql import Database


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A site whose scheduler runs the steps, with a pool as any worker has."""
    site = Site(tmp_path_factory.mktemp("sql"))
    site.scheduler()
    yield site
    site.close()


@pytest.fixture(scope="session")
def steps_database(postgres):
    return postgres.new_database()


@pytest.fixture
def pg(service, steps_database):
    database = Database(service, "postgres", steps_database)
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return database


@pytest.fixture
def lite(service, tmp_path):
    return Database(service, "sqlite", str(tmp_path / "data.db"))


@pytest.fixture(params=["pg", "lite"])
def db(request):
    return request.getfixturevalue(request.param)
