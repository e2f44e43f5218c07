"""One suite for a local process, a real container and real OpenSSH."""

import json
import signal
import textwrap
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.faults import freeze, thaw
from tests.support.otel_collector import OtelCollector
from tests.support.podman import IMAGE
from tests.support.runner import Runner
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
NASTY = "a  b; $(touch pwned) `id` 'q' \"d\" \\n * é"


@pytest.fixture(params=["local", "run's container", "step's container", "existing container", "ssh"])
def keys(request, podman, sshd, here):
    """Keys for the DAG, and for its steps, that put them in a runtime where `here` is the same folder."""
    container = f"container: {{image: {IMAGE}, volumes: ['{here}:{here}']}}"
    if request.param == "existing container":
        name = podman("run", "--detach", f"--volume={here}:{here}", IMAGE, "sleep", "1000")
        request.addfinalizer(lambda: podman("rm", "--force", "--time=0", name))
        return f"container: {name}", ""
    return {
        "local": ("", ""),
        "run's container": (container, ""),
        "step's container": ("", container),
        "ssh": (f"ssh: {sshd.settings()}", ""),
    }[request.param]


def placed(text, keys):
    """`THERE` stands in each step for its keys."""
    return f"{keys[0]}\n{textwrap.dedent(text).replace('THERE', keys[1] or 'description: x')}"


@pytest.fixture
def there(far, keys, podman):
    names = []

    def write(text):
        names.append(Runner.write(far, placed(text, keys)))
        return names[-1]

    far.write = write
    yield far
    assert [podman.containers(name) for name in names] == [{}] * len(names)


def alive(tag):
    """Processes whose command line ends so, in whichever container."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [path.parent.name] if path.read_bytes() == f"sleep\0{tag}\0".encode() else []
        except OSError:
            continue
    return found


@pytest.fixture
def tag(here):
    return f"900.{here.stat().st_ino}"


def test_a_step_is_given_the_context_of_its_own_span(there, tmp_path):
    with closing(OtelCollector(tmp_path)) as collector:
        ran = there(f"{collector.key}\nsteps: [{{id: show, run: env | grep ^TRACEPARENT=, THERE}}]")
        span = collector.trace_of(ran.run_id, 2)["Step: show"]
    assert ran.out() == f"TRACEPARENT={span.traceparent}\n"


def test_values_stay_text(there):
    ran = there(
        """
        params: [{name: given, type: string}]
        env: {PLAIN: "${params.given}", status: mine, word: mine}
        steps:
          - {id: line, run: "printf '%s|' '${params.given}' \\"$PLAIN\\" \\"${env.PLAIN}\\"", THERE}
          - {id: script, run: "printf '%s|' '${params.given}'\\necho $status $word", THERE}
          - {id: argv, action: exec, with: {command: printf, args: ["%s|", "${params.given}", ""]}, THERE}
        """,
        given=NASTY,
    )
    assert ran.state == "succeeded", ran.error
    assert ran.out("line") == f"{NASTY}|" * 3
    assert ran.out("script") == f"{NASTY}|mine mine\n"
    assert ran.out("argv") == f"{NASTY}||"


def test_streams_stay_apart_and_whole(there):
    ran = there(
        r"""
        steps:
          - {id: apart, run: "seq 200000; printf 'a\\000\\036\\377' >&2; printf '\\036'", THERE}
          - {id: merged, run: "echo 1; echo 2 >&2; echo 3", log_output: merged, THERE}
          - {id: input, run: "cat; echo none", THERE}
        """
    )
    assert ran.out("apart") == "".join(f"{number}\n" for number in range(1, 200_001)) + "\x1e"
    assert there.site.log(ran.dag, "apart", ran.run_id, "stderr") == b"a\0\x1e\xff"
    assert (ran.out("merged"), ran.out("input")) == ("1\n2\n3\n", "none\n")


def test_outputs_reach_later_steps(there):
    ran = there(
        """
        steps:
          - {id: printed, run: echo one, output: FIRST, THERE}
          - id: declared
            run: ['echo "a=$FIRST" >> "$DAGU_OUTPUT_FILE"', 'echo b=two >> ${context.paths.step_output_file}']
            outputs: [{name: a}, {name: b}]
            depends: printed
            THERE
          - {id: big, run: seq 100000, output: BIG, THERE}
          - id: last
            run: echo ${steps.declared.outputs.a} ${steps.declared.outputs.b} $(echo "$BIG" | wc -l)
            depends: [declared, big]
            THERE
        """
    )
    assert (ran.error, ran.out("last")) == ("", "one two 100000\n")


def test_secrets_are_masked(there):
    ran = there(
        """
        secrets: [{name: TOKEN, provider: env, key: HOST_SECRET}]
        steps: [{run: 'echo "<$TOKEN>"; echo "$TOKEN" >&2; printf %s "$TOKEN" | wc -c', THERE}]
        """
    )
    assert (ran.out().split(), ran.out(stream="stderr")) == (["<*******>", "16"], "*******\n")


def test_exit_codes_are_the_commands_own(there):
    ran = there(
        """
        steps:
          - {id: seven, run: exit 7, THERE}
          - {id: plain, run: "false", THERE}
          - {id: early, run: "false\\necho later", THERE}
          - {id: missing, run: "no-such-program; true", THERE}
          - {id: killed, run: "kill -KILL $$", THERE}
        """
    )
    assert [step.exit_code for step in ran.found.status.steps] == [7, 1, 1, 127, 137]
    assert ran.out("early") == ""


def test_a_retry_runs_the_command_again(there):
    ran = there(
        """
        steps:
          - run: echo try >> $HERE/tries; [ $(wc -l < $HERE/tries) = 3 ]
            retry_policy: {limit: 5, interval_sec: 0}
            THERE
        """
    )
    assert (ran.state, len(there.lines("tries"))) == ("succeeded", 3)


def test_a_timeout_ends_the_command_and_all_that_it_started(there, tag):
    ran = there(
        f"""
        max_clean_up_time_sec: 1
        steps:
          - id: work
            run: (trap '' TERM; exec sleep {tag}) & setsid sleep {tag} & echo started; exec sleep {tag}
            timeout_sec: 6
            THERE
        """
    )
    assert (ran.step("work").exit_code, ran.out()) == (124, "started\n")
    assert alive(tag) == []


def test_a_stop_sends_the_chosen_signal_and_waits_for_the_clean_up(there, tag):
    started = there.start(
        f"""
        max_clean_up_time_sec: 60
        steps:
          - id: work
            run: |
              (trap 'sleep 0.5; echo child >> $HERE/tidied; exit' USR1; sleep {tag} & wait) &
              trap 'echo stopped; exit 1' USR1
              sleep {tag} & wait
            signal_on_stop: SIGUSR1
            THERE
        handler_on: {{abort: {{run: echo handled, THERE}}}}
        """
    )
    wait_for(lambda: len(alive(tag)) == 2)
    ran = there.stop(*started)
    assert (ran.state, ran.out("work"), ran.out("onAbort")) == ("aborted", "stopped\n", "handled\n")
    assert (there.lines("tidied"), alive(tag)) == (["child"], [])


def test_a_step_ends_with_its_command_though_a_child_holds_its_output(there):
    ran = there("steps: [{run: 'until [ -e $HERE/end ]; do sleep 0.1; done & echo done', THERE}]")
    (there.here / "end").touch()
    assert (ran.state, ran.out()) == ("succeeded", "done\n")


def test_a_step_records_its_cpu_time_and_peak_memory(there):
    program = 'BEGIN { s = "x"; while (n++ < 26) s = s s; while (n++ < 1000000); system("sleep 3") }'
    ran = there(f"steps: [{{id: work, run: {json.dumps(f'true; awk {program!r}')}, THERE}}]")
    step = ran.step("work")
    assert (step.error, step.peak_is_bound) == ("", False)
    assert step.cpu_ms > 20
    assert 64 << 20 < step.peak_memory < 512 << 20


@pytest.fixture
def lone(bare_outpost, here, keys, tag):
    """Starts a run that goes on for long, on a worker of its own."""

    def start(more="", command=f"setsid sleep {tag} & sleep {tag}"):
        bare_outpost.coordinator("--coordinator.stale-threshold=6s")
        worker = bare_outpost.worker("--worker.labels=far=true", unprivileged=True)
        text = placed(f"{more}\nsteps: [{{run: '{command}', THERE}}]", keys)
        started = Runner(bare_outpost, "remote", here).start(text)
        wait_for(lambda: len(alive(tag)) == command.count("sleep"))
        return worker, started

    return start


@pytest.mark.parametrize("is_plain", [True, False])
def test_nothing_outlives_a_worker_that_is_killed(lone, podman, tag, is_plain):
    worker, (dag, _) = lone(command=f"sleep {tag}") if is_plain else lone()
    worker.signal(signal.SIGKILL)
    wait_for(lambda: not alive(tag) and not podman.containers(dag))


def test_on_disconnect_stop_holds_for_a_frozen_worker(lone, bare_outpost, tag):
    worker, started = lone("on_disconnect: stop")
    freeze(worker)
    assert bare_outpost.finished(*started).attempt.state == "failed"
    assert alive(tag) == []
    thaw(worker)


def test_a_run_that_keeps_in_touch_outlasts_its_leases(bare_outpost, here, keys):
    bare_outpost.coordinator("--coordinator.stale-threshold=4s")
    bare_outpost.worker("--worker.labels=far=true", unprivileged=True)
    ran = Runner(bare_outpost, "remote", here)(
        placed("on_disconnect: stop\nsteps: [{run: 'sleep 6; true', THERE}]", keys)
    )
    assert (ran.state, ran.error) == ("succeeded", "")
