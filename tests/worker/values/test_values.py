"""Parameters, variables, outputs and secrets, as steps see them."""

import json
import os
import re

import pytest

from tests.support.waiting import wait_for

SECRET = 's3cr3t"pass\\word'
HOSTILE = "a  b; touch pwned $(touch pwned) `touch pwned` '\" \\ ${params.x} $HOME *"


def shown(run, text, head="", **params):
    """`text` as a field that is expanded in full receives it."""
    ran = run(f"{head}\nsteps: [{{action: log.write, with: {{message: {json.dumps(text)}}}}}]", **params)
    assert ran.state == "succeeded", ran.error
    return ran.out().removesuffix("\n")


@pytest.mark.parametrize(
    ("declared", "given", "seen"),
    [
        ('a=1 b="two words"', {}, {"a": "1", "b": "two words"}),
        ("first second", {"2": "mine"}, {"1": "first", "2": "mine"}),
        (
            "{a: on, b: 1.10, c: 22:00, d: 2026-01-02}",
            {},
            {"a": "on", "b": "1.10", "c": "22:00", "d": "2026-01-02"},
        ),
        ("[a=1, {b: 2}]", {"b": "`id`"}, {"a": "1", "b": "`id`"}),
        ("[{name: a, type: integer, default: 3}]", {}, {"a": "3"}),
        ("[{name: a, default: '$(id) ${HOME}'}]", {}, {"a": "$(id) ${HOME}"}),
        ("{type: object, properties: {a: {type: string, default: x}}}", {}, {"a": "x"}),
        ("[{name: a, eval: '$(echo \" x \") `echo y`'}]", {}, {"a": "x y"}),
        ("[{name: a, eval: '$(exit 1)'}]", {"a": "mine"}, {"a": "mine"}),
        ("[{name: a, eval: '$(exit 1)', default: $HOME}]", {}, {"a": "$HOME"}),
        ("[{name: a, eval: '$(echo $(( $(echo 2) * (1 + 2) ))) $((1 + 1))'}]", {}, {"a": "6 2"}),
        ("[{name: a, eval: $HOST_ONLY}]", {}, {"a": "from the host"}),
        ("[{name: a, eval: '\\`id\\` $(open'}]", {}, {"a": "\\`id\\` $(open"}),
        ("[{name: a, eval: '$(test -f nothing; echo $?)'}]", {}, {"a": "1"}),
        (
            "[{name: a, eval: '${params.b}'}, {name: b, eval: x}, {name: c, eval: '$(echo ${params.b})'}]",
            {},
            {"a": "${params.b}", "b": "x", "c": "x"},
        ),
    ],
)
def test_every_form_of_parameter_reaches_a_step(run, declared, given, seen):
    assert json.loads(shown(run, "${params}", f"params: {declared}", **given)) == seen


def test_parameters_are_variables_arguments_and_json(run):
    ran = run("""
        params: one "two words" n=3
        steps: [{run: 'printf "%s|" "$1" "$2" $n ${params.n} "$DAG_PARAMS_JSON"'}]
        """)
    assert ran.out() == 'one|two words|3|3|{"1":"one","2":"two words","n":"3"}|'


@pytest.mark.parametrize(
    ("param", "message"),
    [("eval: '$(echo why >&2; exit 4)'", "exit status 4: why"), ("eval: x, type: integer", "be an integer")],
)
def test_a_parameter_that_cannot_be_computed_fails_the_run_before_any_step(run, param, message):
    ran = run(f"params: [{{name: a, {param}}}]\nsteps: [{{id: s, run: 'true'}}]")
    assert (ran.state, ran.steps) == ("failed", {"s": "not_started"})
    assert message in ran.error


@pytest.mark.parametrize(
    "text",
    [
        "${params.undeclared} ${params.1} ${params.unset} $params.a",
        "${consts.no} ${env.NO} $NO ${NO} ${NO:-$a} $HOST_ONLY ${env.HOST_ONLY}",
        "${steps.no.outputs.x} ${step.xxx.foo} ${foreach.item} ${ITEM}",
        "${context.run.status} ${context.run.root_id} ${context.run.scheduled_at}",
        "${context.step.id} ${context.x.y}",
        "$(echo x) `echo x` '$a' '${a}'",
    ],
)
def test_a_reference_with_no_value_stays_as_written(run, text):
    assert shown(run, text, "params: [a=1, word, {name: unset, type: string}]", undeclared="x") == text


def test_a_hostile_value_arrives_whole_and_runs_nothing(anywhere):
    ran = anywhere(
        """
        params: x=
        working_dir: $HERE
        env: {COPY: '${params.x}'}
        type: chain
        steps:
          - {id: first, run: 'printf "%s\\n" "${params.x}"', output: OUT}
          - id: all
            preconditions:
              - test "${params.x}" = "$x"
              - {eval: '$(printf %s "${params.x}")', expected: 're:^a  b;'}
            run: |
              printf '%s\\n' '${params.x}' "${env.COPY}" "$OUT" "${first.output}"
              : ${params.x}
              cat <<END
              ${params.x}
              END
              cat <<'END'
              ${params.x}
              END
        """,
        x=HOSTILE,
    )
    assert (ran.out(), list(anywhere.here.iterdir())) == (f"{HOSTILE}\n" * 6, [])


def test_a_callers_value_is_not_evaluated_in_a_classic_file_either(run):
    ran = run(
        """
        params: x="`echo default`" y="`echo computed`"
        env: [{COPY: '${x} `echo ran`'}]
        steps: [{name: s, command: 'printf "%s|" "$COPY" $y'}]
        """,
        x=HOSTILE,
    )
    assert ran.out() == f"{HOSTILE} ran|computed|"


def test_a_constant_is_the_authors_text_and_may_be_code(run):
    ran = run("""
        consts: [{word: hi}, {shout: 'echo ${consts.word} | tr a-z A-Z'}, {n: 1.5}, {late: '${params.x}'}]
        params: x=1
        steps: [{run: "${consts.shout}; echo ${consts.n} '${consts.late}'"}]
        """)
    assert ran.out() == "HI\n1.5 ${params.x}\n"


def test_env_entries_see_earlier_ones_and_the_host(anywhere):
    head = "env: [A=1, 'B=${env.A}$A${C}', {C: x=y, H: $HOST_ONLY}, A=2, T=`date`, EMPTY=]"
    assert shown(anywhere, "$A $B $C $H $T [$EMPTY]", head) == "2 11${C} x=y from the host `date` []"


def test_a_step_inherits_only_what_is_allowed_and_never_our_credentials(anywhere):
    ran = anywhere("""
        steps:
          - {id: all, run: env}
          - {id: direct, action: exec, with: {command: echo, args: [$HOST_ONLY, $DAGU_AUTH_TOKEN, $NO]}}
        """)
    names = {line.partition("=")[0] for line in ran.out("all").splitlines()}
    assert names >= {"PATH", "HOME", "PASSED_ON"}
    assert not names & {"HOST_ONLY", "HOST_SECRET", "DAGU_AUTH_TOKEN", "DAG_RUN_STATUS", "DAG_PARAMS_JSON"}
    assert ran.out("direct") == "from the host $DAGU_AUTH_TOKEN $NO\n"


def test_the_more_specific_source_of_a_variable_wins(run):
    (run.here / ".env").write_text("C=dotenv\nD=dotenv\nDAG_NAME=dotenv\n")
    (run.here / "secret").write_text("hidden")
    ran = run("""
        working_dir: $HERE
        params: A=param B=param C=param
        env: {B: env, C: env, E: env, F: env, DAG_RUN_ID: env}
        secrets: [{name: D, provider: file, key: secret}]
        steps:
          - {id: e, run: echo output, output: E}
          - {id: f, run: echo output, output: F}
          - depends: [e, f]
            env: {F: step, DAG_RUN_STEP_NAME: step, DAGU_OUTPUT_FILE: step}
            run: echo $A $B $C "$D" $E $F $DAG_NAME $DAG_RUN_ID $DAG_RUN_STEP_NAME ${DAGU_OUTPUT_FILE##*.}
        """)
    assert ran.out() == f"param env dotenv ******* output step {ran.dag} {ran.run_id} step outputs\n"


@pytest.mark.parametrize(
    ("files", "seen"),
    [("", "a a"), ("dotenv: [missing, second]", "a b"), ("dotenv: []", "$A $B"), ("dotenv: $NAME", "a b")],
)
def test_later_dotenv_files_win_and_missing_ones_are_skipped(run, files, seen):
    (run.here / ".env").write_text("A=a\nB=a\n")
    (run.here / "second").write_text("B=b\n")
    assert shown(run, "$A $B", f"working_dir: $HERE\nenv: {{NAME: second}}\n{files}") == seen


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_dotenv_file_is_read_however_it_was_saved(run, encoding):
    text = "A=é # note\r\n\r\nexport B = \"x ${A}\"\r\nC='p${A}$w'\r\nD=${NO:-${A}\r\n"
    text += "N=\r\nE=${p}${NO:-d}${N:-e}"
    (run.here / ".env").write_bytes(text.encode(encoding))
    assert shown(run, "$A|$B|$C|$E", "working_dir: $HERE\nparams: p=1") == "é|x é|p${A}$w|1de"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"A=1\n\n  \nnot a pair\n", ".env:4: expected NAME=value"),
        (b"export A\nKEY=first\nsecond\n", ".env:3: expected NAME=value"),
        (b"A=1\nB=a" + b" " * 257 + b"b", ".env:2: there are more than the limit of 256 blanks"),
        (b"A=caf\xe9\n", "save it as UTF-8"),
        (b"A=0123456789\n" + b"A=${A}${A}${A}${A}\n" * 30, "16 MiB"),
    ],
)
def test_a_bad_dotenv_file_fails_the_run_with_its_cause(run, content, message):
    (run.here / ".env").write_bytes(content)
    assert message in run("working_dir: $HERE\nsteps: [{run: 'true'}]").error


def test_variables_that_double_with_each_line_meet_a_limit(run):
    doubling = ", ".join(["A=0123456789", *["A=$A$A$A$A"] * 30])
    assert "16 MiB" in run(f"env: [{doubling}]\nsteps: [{{run: 'true'}}]").error


def test_many_variables_each_see_the_one_above(run):
    entries = ", ".join(f"A{n + 1}=$A{n}" for n in range(10_000))
    assert shown(run, "$A10000", f"env: [A0=first, {entries}]") == "first"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dotenv: $HERE/nul\nworking_dir: $A\nsteps: [{run: date}]", "holds a NUL"),
        ("dotenv: $HERE/nul\nsteps: [{run: date, stdout: $A}]", "holds a NUL"),
        ("secrets: [{name: S, provider: file, key: $HERE/pipe}]\nsteps: [{run: date}]", "not a regular file"),
        ("steps: [{run: date, output: {a: {from: file, path: $HERE/pipe}}}]", "not a regular file"),
        ("secrets: [{name: S, provider: file, key: $HERE/large}]\nsteps: [{run: date}]", "limit of 1 MiB"),
    ],
)
def test_a_path_that_cannot_be_used_fails_the_run_with_its_cause(run, text, message):
    (run.here / "nul").write_text("A=a\0b")
    os.mkfifo(run.here / "pipe")
    (run.here / "large").write_text("x" * ((1 << 20) + 1))
    assert message in run(text).error


def test_the_context_describes_the_run_and_its_files_exist(anywhere):
    ran = anywhere("""
        steps:
          - name: long name
            id: short
            run: |
              echo ${context.dag.name} $DAG_NAME ${run.id} ${trigger.type} ${step.id} $DAG_RUN_STEP_NAME
              echo ${context.attempt.started_at}
              test "${context.paths.work_dir}" = "$PWD" -a "$DAG_RUN_WORK_DIR" = "$PWD"
              test "${paths.step_output_file}" = "$DAGU_OUTPUT_FILE" -a ! -s "$DAGU_OUTPUT_FILE"
              ls "$DAGU_OUTPUT_FILE" "$DAG_RUN_LOG_FILE" >&2
              ls "$DAG_RUN_STEP_STDERR_FILE" "${paths.step_stdout_file}" >&2
        """)
    identity, started = ran.out().splitlines()
    assert (ran.state, identity) == ("succeeded", f"{ran.dag} {ran.dag} {ran.run_id} manual short long name")
    assert re.fullmatch(r"[-0-9]{10}T[:0-9]{8}Z", started)


def test_an_output_variable_reaches_only_the_steps_downstream(anywhere):
    ran = anywhere("""
        max_active_steps: 1
        steps:
          - {id: a, run: 'echo '' {"list": [{"n": 1.5}, true]} ''; echo noise >&2', output: OUT}
          - {id: apart, run: 'echo "[$OUT]"'}
          - {id: b, depends: a, run: 'true'}
          - id: c
            depends: b
            run: echo "[$OUT]" ${OUT.list[0].n} ${OUT.list.1} ${a.exit_code}; cat ${a.stderr}
        """)
    assert (ran.out("apart"), ran.out("c")) == ("[]\n", '[{"list": [{"n": 1.5}, true]}] 1.5 true 0\nnoise\n')


def test_of_two_steps_that_set_one_variable_the_one_met_later_going_upstream_wins(run):
    ran = run("""
        steps:
          - {id: a, run: echo a, output: V}
          - {id: b, run: echo b, output: V}
          - {id: ab, depends: [a, b], run: echo $V}
          - {id: ba, depends: [b, a], run: echo $V}
        """)
    assert (ran.out("ab"), ran.out("ba")) == ("b\n", "a\n")


@pytest.mark.parametrize(
    ("key", "rule", "seen"),
    [("run", "failed", ""), ("run", "{failure: true, mark_success: true}", "x"), ("command", "failed", "x")],
)
def test_a_failed_step_hands_on_its_variable_only_if_marked_successful_or_classic(run, key, rule, seen):
    first = f"{{id: a, {key}: echo x; exit 1, output: V, continue_on: {rule}}}"
    assert run(f"steps: [{first}, {{depends: a, {key}: echo $V}}]").out() == f"{seen}\n"


def test_declared_outputs_need_a_dependency_and_are_out_of_a_handlers_reach(anywhere):
    ran = anywhere("""
        max_active_steps: 1
        steps:
          - id: a
            run:
              - echo 'tag=v=1' >> "$DAGU_OUTPUT_FILE"
              - printf 'meta<<E\\n{ "k":\\r\\n1 }\\nE\\n' >> "$DAGU_OUTPUT_FILE"
            outputs: [{name: tag}, {name: meta, type: json}]
          - {id: apart, run: "echo '${steps.a.outputs.tag}'"}
          - id: b
            depends: a
            run: |
              echo '${steps.a.outputs.tag} ${steps.a.outputs.meta}' \\
                '${steps.a.outputs.meta.k} \\${steps.a.outputs.tag}'
        handler_on: {exit: {run: "echo '${steps.a.outputs.tag}'"}}
        """)
    assert ran.out("b") == 'v=1 { "k":\n1 } ${steps.a.outputs.meta.k} ${steps.a.outputs.tag}\n'
    assert ran.out("apart") == ran.out("onExit") == "${steps.a.outputs.tag}\n"


@pytest.mark.parametrize(
    ("written", "declared", "message"),
    [
        ("", "[{name: a}]", "was not written"),
        ("a=\\377", "[{name: a}]", "not valid UTF-8"),
        ("a=0123456789", "[{name: a}]", "larger than max_output_size"),
        ("a={", "[{name: a, type: json}]", "not valid JSON"),
        ("a=1", "null", "not declared"),
    ],
)
def test_a_bad_output_file_fails_the_step(run, written, declared, message):
    ran = run(f"""
        max_output_size: 10
        steps:
          - id: s
            run: echo a=1; printf '{written}' >> "$DAGU_OUTPUT_FILE"
            {"" if declared == "null" else f"outputs: {declared}"}
        """)
    assert (ran.state, list(ran.step("s").outputs)) == ("failed", [])
    assert message in ran.error


def test_each_try_starts_with_an_empty_output_file_and_an_empty_capture(run):
    ran = run("""
        steps:
          - id: a
            run: echo >> n; n=$(wc -l < n); echo $n; echo n=$n >> "$DAGU_OUTPUT_FILE"; test $n = 2
            output: N
            outputs: [{name: n}]
            retry_policy: {limit: 1, interval_sec: 0}
          - {depends: a, run: 'echo $N ${steps.a.outputs.n}'}
        """)
    assert ran.out() == "2 2\n"


def test_structured_and_published_outputs_are_read_by_the_steps_id(run):
    ran = run("""
        params: p=1
        type: chain
        steps:
          - id: a
            run: |
              echo '{"v": {"n": 2}}'; echo 'k: 3' > f
            output:
              fixed: p${params.p}
              n: {from: stdout, decode: json, select: .v.n}
              k: {from: file, path: f, decode: yaml, select: .k}
          - {id: b, run: echo 4, stdout: {outputs: four}}
          - {id: c, action: outputs.write, with: {values: {five: [5]}}}
          - run: echo ${a.output.fixed} ${a.output.n} ${a.output.k} ${b.outputs.four}
              '${c.outputs.five} ${steps.b.outputs.four}'
        """)
    assert ran.out() == "p1 2 3 4 [5] ${steps.b.outputs.four}\n"


def test_json_with_half_a_surrogate_pair_is_still_usable(run):
    (run.here / "data").write_text('{"k": "a\\ud800"}')
    ran = run("""
        steps:
          - {id: a, run: cat $HERE/data, output: {k: {from: stdout, decode: json, select: .k}}}
          - {depends: a, run: 'echo ${a.output.k}'}
        """)
    assert ran.out() == "a\ufffd\n"


@pytest.mark.parametrize(("size", "state"), [(1 << 20, "succeeded"), ((1 << 20) + 1, "failed")])
def test_a_capture_may_fill_max_output_size_and_later_steps_still_start(anywhere, size, state):
    ran = anywhere(f"""
        steps:
          - {{id: big, run: 'head -c {size} /dev/zero | tr "\\0" x', output: BIG}}
          - {{id: after, depends: big, run: 'printf %s "$BIG" | wc -c; printf %s "${{env.BIG}}" | wc -c'}}
        """)
    assert (ran.state, ran.out()) == (state, f"{size}\n" * 2 if state == "succeeded" else "")
    assert len(ran.out("big")) == size


@pytest.mark.parametrize(("steps", "state"), [(8, "succeeded"), (9, "failed")])
def test_the_outputs_of_a_run_may_total_8_mib(anywhere, steps, state):
    lines = (f"- {{run: yes | head -c 1040000, output: V{n}}}" for n in range(steps))
    ran = anywhere("\n".join(["steps:", *lines]))
    assert (ran.state, "8 MiB" in ran.error) == (state, state == "failed")


def test_a_secret_is_masked_everywhere_and_never_stored(anywhere):
    (anywhere.here / "key").write_text("line-one\nline-two\n")
    ran = anywhere("""
        secrets: [{name: S, provider: env, key: HOST_SECRET}, {name: K, provider: file, key: $HERE/key}]
        steps:
          - id: split
            run: printf s3cr; sleep 0.1; printf "%s\\n" "${S#s3cr}"; printf %s "$K" >&2
            stdout: $HERE/copy
          - {id: variable, run: 'printf %s "$S"', output: V}
          - {id: json, action: outputs.write, with: {values: {a: $S, b: [$K]}}}
          - {id: skipped, run: 'true', preconditions: [{condition: $S, expected: other}]}
          - {id: error, action: exec, with: {command: $S}}
          - {id: child, action: dag.run, with: {dag: any, params: {p: $S}}}
          - {id: tail, run: printf s3cr}
        """)
    assert (ran.out("split"), ran.out("split", "stderr"), ran.out("tail")) == (
        "*******\n",
        "*******\n",
        "s3cr",
    )
    assert anywhere.lines("copy") == ["*******"]
    assert "*******" in ran.step("skipped").error and "*******" in ran.step("error").error
    assert "cannot hold the secret S" in ran.step("child").error
    site = anywhere.site
    stored = b"".join(path.read_bytes() for path in site.home.rglob("*") if path.is_file())
    stored += (site.local.log + site.remote.log).encode()
    assert b"s3cr3t" not in stored and b"line-two" not in stored


def test_a_secret_in_an_output_is_restored_for_a_retry(anywhere):
    ran = anywhere("""
        secrets: [{name: S, provider: env, key: HOST_SECRET}]
        type: chain
        steps:
          - {run: 'printf "**%s*******" "$S"', output: V}
          - {id: j, action: outputs.write, with: {values: {a: $S}}}
          - run: printf '%s\\n' "$V" "${j.outputs.a}" >> $HERE/seen; test ${attempt.id} = 2
        """)
    assert ran.retry().state == "succeeded"
    assert anywhere.lines("seen") == [f"**{SECRET}*******", SECRET] * 2


def test_a_secret_is_masked_in_an_error_from_before_the_steps(run):
    ran = run("""
        secrets: [{name: S, provider: env, key: HOST_SECRET}]
        params: [{name: p, eval: '$(printf %s "$HOST_SECRET" >&2; exit 1)'}]
        steps: [{run: 'true'}]
        """)
    assert ran.error.endswith("exit status 1: *******")


@pytest.mark.parametrize(
    ("provider", "message"), [("env", "NOWHERE is not set"), ("file", "cannot read NOWHERE")]
)
def test_a_missing_secret_fails_the_run_and_the_failure_is_handled(anywhere, provider, message):
    ran = anywhere(f"""
        secrets: [{{name: S, provider: {provider}, key: NOWHERE}}]
        steps: [{{id: s, run: 'true'}}]
        handler_on: {{failure: {{run: 'true'}}}}
        """)
    assert ran.steps == {"s": "not_started", "onFailure": "succeeded"}
    assert message in ran.error


@pytest.mark.long
def test_an_earlier_steps_log_file_is_still_there_after_it_was_delivered(anywhere):
    started = anywhere.start("""
        steps:
          - {id: a, run: echo kept}
          - {depends: a, run: 'until test -e $HERE/go; do sleep 0.05; done; cat ${a.stdout}'}
        """)
    wait_for(lambda: anywhere.site.log(started[0], "a"))
    (anywhere.here / "go").touch()
    assert anywhere.wait(*started).out() == "kept\n"
