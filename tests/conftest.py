import pytest
from hypothesis import HealthCheck, settings

from dagu_cli import ignored_signals
from tests.support.postgres import Postgres
from tests.support.site import Site

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def default_signals():
    """What the tests start hears every signal, even if they run under `nohup` or in the background."""
    with ignored_signals.kept_from_children():
        yield


@pytest.fixture(scope="session")
def postgres():
    """Shared by the tests of one process. A test that stops a server starts its own."""
    server = Postgres("fsync=off")
    yield server
    server.close()


@pytest.fixture(scope="session")
def s3():
    from tests.support.s3 import S3

    server = S3()
    yield server
    server.close()


@pytest.fixture
def site(tmp_path):
    made = Site(tmp_path)
    yield made
    made.close()


@pytest.fixture(params=["sqlite", "postgres"])
def any_site(request, tmp_path):
    """The test runs once on each kind of store."""
    on_postgres = request.param == "postgres"
    made = Site(
        tmp_path,
        **({"DAGU_STORE_URL": request.getfixturevalue("postgres").new_database()} if on_postgres else {}),
    )
    yield made
    made.close()


@pytest.fixture(params=["folder", "postgres", pytest.param("s3", marks=pytest.mark.long)])
def blob_site(request, tmp_path):
    """The test runs once with each place for blobs."""
    variables = request.getfixturevalue("s3").settings() if request.param == "s3" else {}
    if request.param == "postgres":
        variables["DAGU_STORE_URL"] = request.getfixturevalue("postgres").new_database()
    made = Site(tmp_path, **variables)
    yield made
    made.close()
