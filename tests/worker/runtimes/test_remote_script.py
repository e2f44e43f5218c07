"""The pure parts of running a command elsewhere."""

import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.workflow.references import Scope
from dagu_worker.runtimes.containers import images, requests
from dagu_worker.runtimes.remote_script import Splitter
from dagu_worker.values.plain_words import plain_words
from tests.support.loading import step


@given(
    st.lists(st.binary(max_size=6).map(lambda data: data.replace(b"w", b"\x1e")), min_size=2),
    st.integers(1, 9),
)
def test_messages_are_told_from_output_however_the_stream_is_cut(outputs, size):
    stream, heard, output = b"\x1ewordexit 3\x1eword".join(outputs) + b".", [], bytearray()
    splitter = Splitter("word", output.extend, lambda *message: heard.append(message))
    for start in range(0, len(stream), size):
        splitter.feed(stream[start : start + size])
    assert (output, heard) == (b"".join(outputs) + b".", [("exit", b"3")] * (len(outputs) - 1))


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"a \"'\\;#=~", "$A", "${A}", "$E", "$UNSET", "$", "`"]), max_size=8))
def test_plain_words_are_what_a_shell_would_pass(parts):
    variables, text = {"A": " x 'y' ", "E": ""}, f"printf '<%s>' first {''.join(parts)}".strip()
    if (words := plain_words(text, Scope(variables), variables, [])) is not None:
        printed = subprocess.run(
            ["/bin/sh", "-c", text], env=variables, capture_output=True, text=True
        ).stdout
        assert "".join(f"<{word}>" for word in words[2:]) == printed


def test_a_value_inside_another_shells_text_is_left_to_the_shell_that_can_keep_it_text():
    scope = Scope(named={"params.a": "; rm x"})
    assert plain_words('sh -c "echo ${params.a}"', scope, {}, []) is None
    assert plain_words('"echo ${params.a}"', scope, {}, ["/bin/sh", "-c"]) is None
    assert plain_words('echo "${params.a}"', scope, {}, []) == ["echo", "; rm x"]


def test_a_request_has_the_ports_network_and_restart_policy():
    keys = "image: a, ports: [80, '127.0.0.1:81:80', '53:53/udp'], network: host, restart_policy: always"
    plan = requests.Plan(
        step(f"container: {{{keys}}}").container, "name", raw={"HostConfig": {"init": False}}
    )
    assert requests.creation(plan, {}, ()) == {
        "Image": "a",
        "ExposedPorts": {"80/tcp": {}, "53/udp": {}},
        "HostConfig": {
            "Init": False,
            "NetworkMode": "host",
            "RestartPolicy": {"Name": "always"},
            "PortBindings": {
                "80/tcp": [{"HostIp": "127.0.0.1", "HostPort": "81"}],
                "53/udp": [{"HostIp": "", "HostPort": "53"}],
            },
        },
    }


@pytest.mark.parametrize(
    ("image", "registry"),
    [
        ("alpine:3", "docker.io"),
        ("me/app", "docker.io"),
        ("ghcr.io/me/app", "ghcr.io"),
        ("box:5000/a", "box:5000"),
    ],
)
def test_credentials_go_only_to_the_images_own_registry(image, registry):
    assert images.registry_of(image) == registry
