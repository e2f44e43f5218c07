"""Settings come from a flag, a variable, the file or the default, in that order."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.clock import SECOND
from dagu_common.config import Config, load_config
from dagu_common.config.settings import unread_variables
from dagu_common.errors import InvalidError
from dagu_common.text import snake_case


@pytest.fixture
def configure(tmp_path):
    def configure(text="", flags=None, **variables):
        (tmp_path / "config.yaml").write_text(text)
        return load_config(flags, {"DAGU_HOME": str(tmp_path), **variables})

    return configure


def test_precedence(configure):
    text = "coordinator: {port: 1}"
    assert configure().coordinator_port == 50055
    assert configure(text, DAGU_COORDINATOR_PORT="").coordinator_port == 1
    assert configure(text, DAGU_COORDINATOR_PORT="2").coordinator_port == 2
    assert configure(text, {"coordinator.port": "3"}, DAGU_COORDINATOR_PORT="2").coordinator_port == 3


def test_every_default_is_valid_and_no_two_settings_share_a_name(configure):
    config, declared = configure(), Config.settings()
    assert all(setting.shown(config) is not None for setting in declared)
    names = [name for setting in declared for name in (*setting.keys, *setting.variables, *setting.flags)]
    assert len(names) == len(set(names))


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("worker: {postgres_pool: {max_open_conns: 7}}", "pool_max_open", 7),
        ("worker: {postgresPool: {maxOpenConns: 7}}", "pool_max_open", 7),
        ("worker.max_active_runs: 7", "worker_slots", 7),
        ("permissions: {writeDAGs: false}", "write_dags", False),
        ("permissions: {runDAGs: off}", "run_dags", False),
        ("dagsDir: /srv/dags", "dags_dir", "/srv/dags"),
        ("dags: /old\npaths: {dags_dir: /new}", "dags_dir", "/new"),
        (
            "worker: {labels: {hasGpu: true, cuda: 12.10}}",
            "worker_labels",
            {"hasGpu": "true", "cuda": "12.10"},
        ),
        ("worker: {labels: 'a=1, b=2'}", "worker_labels", {"a": "1", "b": "2"}),
        ("worker: {coordinators: ['a:1', 'b:2']}", "worker_coordinators", ("a:1", "b:2")),
        ("worker: {max_log_size: 2 MiB}", "max_log_size", 2 << 20),
        ("proc: {stale_threshold: 1m30s}", "proc_stale", 90 * SECOND),
        ("proc: {stale_threshold: 20}", "proc_stale", 20 * SECOND),
        ("scheduler: {zombie_detection_interval: '0'}", "zombie_interval", 0),
        ("queues: {config: [{name: a, maxConcurrency: 2}, {name: b}]}", "queues", {"a": 2, "b": 1}),
        ("queues: {config: [{name: a, max_concurrency: }, ~]}", "queues", {"a": 1}),
        ("queues: {config: [{name: a, max_concurrency: '', max_active_runs: 3}]}", "queues", {"a": 3}),
        ("queues: {config: {a: , b: 2}}", "queues", {"a": 1, "b": 2}),
        ("worker: {labels: {a: , b: '', c: d}}", "worker_labels", {"a": "", "b": "", "c": "d"}),
        ("worker: {labels: [a=1, ~]}", "worker_labels", {"a": "1"}),
        ("env_passthrough:\n- A\n-\n", "env_passthrough", ("A",)),
        ("port:\nworker:\n---\n", "port", 8080),
    ],
)
def test_spellings_and_forms(configure, text, name, value):
    config = configure(text)
    assert (getattr(config, name), config.warnings) == (value, [])


def test_a_deprecated_key_works_with_a_warning_and_loses_to_its_successor(configure):
    old = "scheduler: {stale_threshold: 5s}"
    config = configure(old)
    assert config.proc_stale == 5 * SECOND
    assert config.warnings[0].endswith("scheduler.stale_threshold is deprecated; use proc.stale_threshold")
    assert configure(f"{old}\nproc: {{stale_threshold: 7s}}").proc_stale == 7 * SECOND


def test_an_unknown_key_is_a_located_warning(configure):
    (warning,) = configure("worker:\n  lables: a=b").warnings
    assert warning.endswith(
        ':2:3: unknown setting "worker.lables" has no effect; did you mean "worker.labels"?'
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"text": "port: 70000"}, r"config.yaml:1:1: port: expected a whole number from 1 to 65535"),
        ({"text": "worker: 3"}, r'config.yaml:1:1: "worker" must be a map'),
        ({"text": "- a"}, r"config.yaml:1:1: a config file must be a map"),
        ({"text": "tz: Mars/Base"}, r"config.yaml:1:1: tz: .*Mars/Base"),
        ({"text": "logDir: a\nlog_dir: b"}, r'config.yaml:2:1: "log_dir" is set twice'),
        ({"text": "queues: {config: [{name: a}, {name: a}]}"}, "listed twice"),
        ({"text": "queues: {config: [{name: , max_concurrency: 2}]}"}, 'a queue has no "name"'),
        ({"text": "queues: {config: [{name: a, maxConcurrency: 0}]}"}, 'max_concurrency of the queue "a": '),
        ({"text": "queues: {config: [{name: a, max_concurency: }]}"}, 'concurency".*mean "max_concurrency"'),
        ({"text": "queues: {config: [{nmae: a}]}"}, 'unknown key "nmae" in a queue; did you mean "name"'),
        ({"text": "queues: {config: {a: many}}"}, "queues.config: a: expected a whole number"),
        ({"text": "worker: {labels: {gpu: []}}"}, "worker.labels: gpu: expected one value"),
        ({"text": "auth: {tokens: [~]}"}, "auth.tokens: every item of the list is empty"),
        ({"DAGU_DEBUG": "perhaps"}, "^DAGU_DEBUG: expected true or false"),
        ({"flags": {"worker.labels": "gpu"}}, "^--worker.labels: expected key=value"),
        ({"DAGU_CONFIG": "/nowhere/config.yaml"}, "cannot read /nowhere/config.yaml"),
    ],
)
def test_a_bad_value_names_its_source(configure, arguments, message):
    with pytest.raises(InvalidError, match=message):
        configure(**arguments)


def test_the_home_is_the_given_one_or_a_legacy_folder_or_xdg(tmp_path):
    user = {"HOME": str(tmp_path)}
    config = load_config({}, user)
    assert config.dags_dir == f"{tmp_path}/.config/dagu/dags"
    assert config.data_dir == f"{tmp_path}/.local/share/dagu/data"
    (tmp_path / ".dagu").mkdir()
    assert load_config({}, user).data_dir == f"{tmp_path}/.dagu/data"
    assert load_config({}, user | {"DAGU_HOME": "/a"}, home=f"{tmp_path}/b").log_dir == f"{tmp_path}/b/logs"


def test_a_secret_is_never_shown(configure):
    assert Config.peer_token.shown(configure(DAGU_PEER_TOKEN="hunter2")) == "*******"


@pytest.mark.parametrize(
    ("written", "key"), [("clientCAFile", "client_ca_file"), ("intervalSec", "interval_sec"), ("Env", "Env")]
)
def test_snake_case(written, key):
    assert snake_case(written) == key


TEXTS = st.text(max_size=8) | st.text("0123456789.-=,/ smhdkib\0", max_size=8)
NODES = st.recursive(
    st.none() | TEXTS,
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["name", "maxConcurrency"]), inner),
    max_leaves=4,
)


@settings(max_examples=40)
@given(NODES)
def test_every_kind_reads_a_node_or_says_why_not(node):
    for kind in {setting.kind for setting in Config.settings()}:
        try:
            assert kind.parse(node) is not None
        except ValueError as error:
            assert type(error) is ValueError


@pytest.mark.parametrize("service", ["DAGU", "DAGU_COORDINATOR", "DAGU_SCHEDULER", "DAGU_WORKER_HEALTH"])
@pytest.mark.parametrize(
    ("protocol", "host"), [("tcp", "10.0.0.1"), ("udp", "[fd00::1]"), ("sctp", "fd00::1")]
)
def test_the_variables_of_a_service_with_our_name_are_as_if_unset(configure, service, protocol, host):
    address, port = f"{protocol}://{host}:50055", f"PORT_50055_{protocol.upper()}"
    given = {
        "PORT": address,
        "SERVICE_HOST": host,
        "SERVICE_PORT": "50055",
        "SERVICE_PORT_GRPC_WEB": "50055",
        port: address,
        f"{port}_ADDR": host,
        f"{port}_PORT": "50055",
        f"{port}_PROTO": protocol,
        "NAME": "/web/dagu",
        "ENV_LANG": "C",
    }
    variables = {f"{service}_{name}": value for name, value in given.items()}
    text = "port: 1\ncoordinator: {port: 2}"
    assert configure(text, **variables).values == configure(text).values
    assert unread_variables(variables) == []


@pytest.mark.parametrize("value", ["tcp://", "tcp://10.0.0.1", "tcp://localhost:80", "http://10.0.0.1:80"])
def test_a_port_that_no_service_would_set_is_an_error(configure, value):
    with pytest.raises(InvalidError, match=r"^DAGU_PORT: expected a whole number"):
        configure(DAGU_PORT=value)


def test_a_misspelt_variable_is_named_among_those_of_a_service():
    variables = {"DAGU_PORT": "tcp://10.0.0.1:80", "DAGU_WEB_PORT": "80", "DAGU_ENV_PASTHROUGH": "A"}
    assert [each.split()[2] for each in unread_variables(variables)] == [
        "DAGU_ENV_PASTHROUGH",
        "DAGU_WEB_PORT",
    ]
