from contextlib import closing

import pytest
import trustme

from dagu_common.json_text import to_json
from dagu_common.protocol.states import State
from tests.support.action_results import assert_errors, steps
from tests.support.proxy import Proxy
from tests.support.redis import PASSWORD, Redis, cluster_node, join
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.long


@pytest.fixture
def server():
    with Redis() as made:
        yield made


def dag(options, **actions):
    return f"working_dir: $HERE\nredis: {{{options}}}\n{steps(**actions)}"


def assert_replies(run, options, *pairs):
    """Each pair is a step, and what it prints as JSON."""
    ran = run(dag(options, **{f"s{number}": f"redis.{step}" for number, (step, _) in enumerate(pairs)}))
    assert_errors(ran)
    for number, (step, expected) in enumerate(pairs):
        assert ran.out(f"s{number}") == f"{to_json(expected)}\n", step


def test_options_become_each_commands_arguments(run, server):
    assert_replies(
        run,
        server.options(),
        ("ping", "PONG"),
        ("set | key: a, value: 007, ttl: 900", "OK"),
        ("set | key: a, value: other, nx: true", False),
        ("mset | fields: {b: {n: 1}, c: '', d: 'x NX'}", "OK"),
        ("mget | keys: [a, b, c, d, e]", ["007", '{"n":1}', "", "x NX", None]),
        ("persist | key: a", True),
        ("expire | key: a, ttl: 900", True),
        ("incrby | key: n, value: 5", 5),
        ("del | key: c, keys: [d, n]", 3),
        ("hset | key: h, field: f, value: zoë", 1),
        ("hset | key: h, fields: {g: 1.10}", 1),
        ("hgetall | key: h", {"f": "zoë", "g": "1.10"}),
        ("hscan | key: h, match: g", {"g": "1.10"}),
        ("rpush | key: l, values: [x, y, z, y]", 4),
        ("lrem | key: l, value: y, count: -1", 1),
        ("lset | key: l, start: 0, value: w", "OK"),
        ("lrange | key: l", ["w", "y", "z"]),
        ("lpop | key: l, count: 2", ["w", "y"]),
        ("zadd | key: z, score: 1.5, value: m", 1),
        ("zadd | key: z, values: [inf, n]", 1),
        (
            "zrange | key: z, with_scores: true",
            [{"member": "m", "score": 1.5}, {"member": "n", "score": "inf"}],
        ),
        ("zrevrangebyscore | key: z, min: '(1.5'", ["n"]),
        ("zscore | key: z, value: m", 1.5),
        ("publish | channel: news, message: hello", 0),
        ("xadd | key: s, value: 1-1, fields: {k: v}", "1-1"),
        ("xrange | key: s, start: '-', stop: '+'", [["1-1", ["k", "v"]]]),
        ("scan | match: h, count: 1", ["h"]),
        ("keys | match: 'z*'", ["z"]),
        ("command | command: config get, value: port", {"port": str(server.port)}),
        ("exists | key: a, db: 3", 0),
    )


def test_a_result_is_printed_in_its_format_and_offered_to_later_steps(run, server):
    server.ask("RPUSH", "l", "a,b", b"\xff")
    server.ask("HSET", "h", "host", "db", "port", "1")
    ran = run(
        dag(
            server.options(),
            raw="redis.lrange | key: l, output_format: raw",
            lines="redis.lrange | key: l, output_format: jsonl",
            table="redis.hgetall | key: h, output_format: csv",
            missing="redis.get | key: none",
            pairs="redis.hgetall | key: h, output_format: raw",
            nil="redis.get | key: none, null_value: N/A",
            one="redis.hget | key: h, field: host",
            use='run | echo ${steps.one.outputs.result} "${steps.table.outputs.result}"',
        )
    )

    assert run.site.log(ran.dag, "raw", ran.run_id, "stdout", None) == b"a,b\n\xff\n"
    assert [ran.out(name) for name in ("lines", "table", "missing", "pairs", "nil", "use")] == [
        '"a,b"\n"\\\\xff"\n',
        "host,db\nport,1\n",
        "",
        "host: db\nport: 1\n",
        "N/A\n",
        'db {"host":"db","port":"1"}\n',
    ]
    assert not ran.step("raw").outputs


def test_pipelines_transactions_and_scripts_give_their_replies(run, server):
    (run.here / "sum.lua").write_text("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    two = "pipeline: [{command: INCR, key: n}, {command: get, key: n}]"
    assert_replies(
        run,
        server.options(),
        (f"command | {two}", [1, "1"]),
        (f"command | multi: true, {two}", [2, "2"]),
        ("command | script_file: sum.lua, script_keys: [n], script_args: [10]", 12),
        ("eval | script: 'return {KEYS[1], ARGV[1]}', script_keys: k, script_args: ['a b']", ["k", "a b"]),
    )


def test_a_failure_names_its_cause_and_no_password(run, server):
    server.ask("SET", "text", "x" * 2000)
    server.ask("ACL", "SETUSER", "reader", "on", ">hunter2", "~*", "+get")
    ran = run(
        dag(
            server.options(),
            wrong_type="redis.lpop | key: text",
            unknown=f"redis.gte | key: '{PASSWORD}'",
            no_value="redis.set | key: a, nx: true",
            endless="redis.subscribe | key: a",
            nothing="redis.command",
            large="redis.get | key: text, max_result_size: 1KB",
            aborted="redis.command | multi: true, pipeline: [{command: INCR, key: n}, {command: GET}]",
            partly="redis.command | pipeline: [{command: INCR, key: text}, {command: INCR, key: m}]",
            wrong="redis.ping | password: hunter2",
            none="redis.ping | password: ''",
            unset="redis.ping | password: '${env.ABSENT}'",
            user=f"redis.get | key: a, url: 'redis://reader:hunter2@{server.address}'",
            bad_url=f"redis.ping | url: 'redis://:hunter2/x@{server.address}'",
            closed=f"redis.ping | port: {free_port()}, max_retries: 1",
            slow="redis.blpop | key: none, timeout: 0.2",
            idle="redis.hset | key: h, field: f, value: v, ttl: 5",
        )
    )

    assert_errors(
        ran,
        wrong_type="LPOP failed: WRONGTYPE",
        unknown="unknown command 'GTE', with args beginning with: '*******'",
        no_value='SET needs "value"',
        endless="it never ends",
        nothing='needs "command"',
        large="larger than max_result_size (1 KiB)",
        aborted="command 2 of the pipeline, GET, failed: ERR wrong number of arguments",
        partly="Redis does not undo the others",
        wrong="WRONGPASS",
        none="NOAUTH",
        unset="${env.ABSENT} in password has no value",
        bad_url='"url" is not of the form',
        closed="Connection refused",
        slow="timed out after 0.2s",
    )
    assert (server.ask("MGET", "n", "m"), ran.step("slow").exit_code) == ([None, "1"], 124)
    assert "hunter2" not in str(ran.found.status)
    assert list(ran.found.status.warnings) == ['step "idle": "ttl" has no effect on HSET']


def test_a_command_whose_reply_is_lost_is_not_sent_again(run, server):
    pipeline = "pipeline: [{command: INCR, key: n}, {command: BLPOP, key: none, value: 0}]"
    with closing(Proxy(server.port)) as road:
        started = run.start(dag(server.options(road.port), once=f"redis.command | {pipeline}"))
        wait_for(lambda: server.ask("GET", "n"))
        road.cut()
        road.mend()
        assert_errors(run.wait(*started), once="whether the command ran is unknown")
    assert server.ask("GET", "n") == "1"


def test_a_lock_keeps_others_out_and_is_freed_by_a_stop(run, server):
    holder = run.start(dag(server.options(), hold="redis.blpop | key: none, value: 0, lock: L, timeout: 0"))
    wait_for(lambda: "cmd=blpop" in server.ask("CLIENT", "LIST"))
    other = dag(server.options(), enter="redis.incr | key: n, lock: L, lock_retry: 2, lock_wait: 1")
    assert_errors(run(other), enter='the lock "L" is still held')

    assert run.stop(*holder).state == State.ABORTED

    assert_errors(run(other))
    assert server.ask("MGET", "n", "L") == ["1", None]


def test_a_lock_that_has_passed_to_another_is_left_to_it(run, server):
    ran = run(dag(server.options(), lose="redis.set | key: L, value: theirs, lock: L"))
    assert (server.ask("GET", "L"), "expired" in ran.found.status.warnings[0]) == ("theirs", True)


def test_tls_checks_the_server_and_can_show_a_certificate(run):
    authority, here = trustme.CA(), run.here
    authority.cert_pem.write_to_path(here / "ca")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(here / "cert")
    issued.private_key_pem.write_to_path(here / "key")
    files = (f"tls-cert-file {here}/cert", f"tls-key-file {here}/key", f"tls-ca-cert-file {here}/ca")
    with Redis("tls-port PORT", *files) as server:
        ran = run(
            dag(
                server.options(server.second_port) + ", max_retries: 0",
                trusted="redis.ping | tls: true, tls_ca: ca, tls_cert: cert, tls_key: key",
                unchecked="redis.ping | tls_skip_verify: true, tls_cert: cert, tls_key: key",
                stranger=f"redis.ping | url: 'rediss://127.0.0.1:{server.second_port}'",
                anonymous="redis.ping | tls_ca: ca",
                plain="redis.ping",
                broken="redis.ping | tls_cert: cert, tls_key: ca",
            )
        )
    refused = "cannot connect to"
    assert_errors(ran, stranger="is not trusted", anonymous=refused, plain=refused, broken="cannot load")


@pytest.mark.parametrize("password", [None, PASSWORD])
def test_sentinels_lead_to_the_master_of_the_moment(run, server, password):
    watching = (f"sentinel monitor main 127.0.0.1 {server.port} 1", f"sentinel auth-pass main {PASSWORD}")
    with Redis(f"replicaof 127.0.0.1 {server.port}") as replica:
        wait_for(lambda: replica.ask("ROLE")[3] == "connected")
        with Redis(*watching, password=password, sentinel=True) as sentinel:
            options = f"mode: sentinel, sentinel_master: main, password: '{PASSWORD}', max_retries: 0, "
            options += f"sentinel_addrs: ['127.0.0.1:{free_port()}', '{sentinel.address}']"
            assert_replies(run, options, ("set | key: a, value: first", "OK"))
            wait_for(lambda: any("ok" in each for each in sentinel.ask("SENTINEL", "REPLICAS", "main")))
            sentinel.ask("SENTINEL", "FAILOVER", "main")
            wait_for(lambda: str(replica.port) in sentinel.ask("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"))

            ran = run(
                dag(options, set="redis.set | key: a, value: 2", typo="redis.ping | sentinel_master: x")
            )

        assert_errors(ran, typo='knows no master "x"')
        assert replica.ask("GET", "a") == "2"


def test_a_cluster_is_followed_to_the_node_that_has_the_key(run):
    with cluster_node() as first, cluster_node() as second:
        join(first, second)
        options = f"mode: cluster, password: '{PASSWORD}', cluster_addrs: ['{first.address}']"
        both = "pipeline: [{command: INCR, key: a}, {command: INCR, key: b}]"  # Their slots are far apart.
        assert_replies(
            run,
            options,
            (f"command | {both}", [1, 1]),
            ("command | multi: true, pipeline: [{command: INCR, key: a}, {command: GET, key: a}]", [2, "2"]),
            ("get | key: b, lock: '{a}lock'", "1"),
            ("dbsize", 2),
            ("scan | match: a", ["a"]),
        )
        slot = first.ask("CLUSTER", "KEYSLOT", "b")
        second.ask("CLUSTER", "SETSLOT", slot, "IMPORTING", first.ask("CLUSTER", "MYID"))
        first.ask("CLUSTER", "SETSLOT", slot, "MIGRATING", second.ask("CLUSTER", "MYID"))
        ran = run(
            dag(
                options,
                moving="redis.set | key: '{b}new', value: 1",
                across=f"redis.command | multi: true, {both}, max_retries: 0",
                alone=f"redis.get | key: a, mode: standalone, host: 127.0.0.1, port: {first.port}",
            )
        )
        assert_errors(ran, across="must be in one slot", alone='set "mode: cluster"')
        assert second.ask("CLUSTER", "COUNTKEYSINSLOT", slot) == 1
