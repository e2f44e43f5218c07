import shutil

import pytest

from tests.support.accounts import give, own_folder
from tests.support.podman import Podman
from tests.support.runner import Runner
from tests.support.site import Site
from tests.support.sshd import Sshd


@pytest.fixture(scope="session")
def podman():
    server = Podman()
    yield server
    server.close()


@pytest.fixture(scope="session")
def sshd():
    server = Sshd()
    yield server
    server.close()


def reachable_site(podman):
    """Podman's user can see into it."""
    site = Site(
        own_folder("site"), DOCKER_HOST=podman.address, HOST_SECRET="s3cr3t'pass\"word", OTHER_SECRET="other"
    )
    yield site
    site.close()
    shutil.rmtree(site.root, ignore_errors=True)


@pytest.fixture(scope="module")
def outpost(podman):
    """A coordinator, and a remote worker that runs as the user of the podman and of the SSH account."""
    for site in reachable_site(podman):
        site.coordinator()
        site.remote = site.worker("--worker.labels=far=true", unprivileged=True)
        yield site


@pytest.fixture
def bare_outpost(podman):
    yield from reachable_site(podman)


@pytest.fixture
def here():
    folder = own_folder("here")
    folder.chmod(0o777)
    yield give(folder)
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def far(outpost, here):
    return Runner(outpost, "remote", here)
