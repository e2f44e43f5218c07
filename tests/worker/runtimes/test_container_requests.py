"""What Docker would refuse and Podman lets pass, and so is checked in the request."""

import pytest

from dagu_common.workflow.limits import Limits
from dagu_common.workflow.targets import Container
from dagu_worker.runtimes.containers import images, requests
from dagu_worker.runtimes.containers.requests import Plan


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ({"cpu": "8", "memory": "1Gi"}, (2000, 1 << 30)),
        ({"cpu": "1m", "memory": "1024"}, (10, 6 << 20)),
        ({"cpu": "500m"}, (500, 0)),
        ({"memory": "1Gi"}, (0, 1 << 30)),
    ],
)
def test_limits_are_brought_within_the_daemons_range(given, sent):
    limits = requests.acceptable(Limits(**given), cores=2)
    assert (limits.cpu, limits.memory) == sent


def test_a_steps_own_resources_are_not_mixed_with_the_runs():
    def sent(**own):
        plan = Plan(Container(image="a"), "a", limits=Limits(cpu="1", memory="1G"), raw={"HostConfig": own})
        return requests.creation(plan, {}, ())["HostConfig"]

    assert sent(memory=2 * 10**9) == {"Init": True, "NanoCpus": 10**9, "memory": 2 * 10**9}
    assert sent(CPUQuota=5000) == {"Init": True, "Memory": 10**9, "MemorySwap": 10**9, "CPUQuota": 5000}


def test_a_folder_that_the_file_mounts_itself_is_mounted_once():
    plan = Plan(Container(image="a", volumes=["/work:/work/"]), "a")
    mounts = requests.creation(plan, {}, ["/work", "/artifacts"])["HostConfig"]["Mounts"]
    assert [each["Target"] for each in mounts] == ["/artifacts"]


@pytest.mark.parametrize(
    ("image", "full", "registry"),
    [
        ("alpine:3.20", "docker.io/alpine:3.20", "docker.io"),
        ("acme/tool", "docker.io/acme/tool", "docker.io"),
        ("index.docker.io/acme/tool", "index.docker.io/acme/tool", "docker.io"),
        ("localhost:5000/tool", "localhost:5000/tool", "localhost:5000"),
    ],
)
def test_an_image_is_given_its_registry_once(image, full, registry):
    assert (images.in_full(image), images.registry_of(image)) == (full, registry)
