from contextlib import ExitStack, closing

import pytest

from tests.support.site import Site


@pytest.fixture
def pg_site(tmp_path, postgres):
    with closing(Site(tmp_path, DAGU_STORE_URL=postgres.new_database())) as made:
        yield made


@pytest.fixture
def keep():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda part: stack.enter_context(closing(part))
