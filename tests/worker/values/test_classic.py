"""Files for Dagu's first and second generations mean what they meant, and their values stay text."""

import json

import pytest

from tests.support.servers import MailServer

HOSTILE = 'it\'s $(touch pwned) `touch pwned`; touch pwned "x"'


def classic(run, command, root="", **params):
    ran = run(f"workingDir: $HERE\n{root}\nsteps:\n  - name: s\n    command: {json.dumps(command)}", **params)
    assert not (run.here / "pwned").exists()
    return ran


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("""echo '{"a":"${V}"}' """, '{"a":"two words"}'),
        ("echo '$V/${V:0:3}/${NONE:-else}/${1}'", "two words/two/else/first"),
        ("echo a b | awk '{print $2 $NF}'; echo '$1 $HOME $NONE ${NONE}'", "bb\n$1 $HOME $NONE ${NONE}"),
        ("printf '%s\\n' '\\$V' \\$V", "\\$V\n$V"),
        ("cat <<'END'\n${V} $other `x`\nEND", "two words $other `x`"),
        ("V=local; echo \"$V\" ${#V} # '$V'", "local 5"),
        (
            "echo $DOC.id $DOC.id.txt '$DOC.tags' \"$V.txt\" $DOC.none",
            '7 7.txt ["a"] two words.txt {"id":7,"tags":["a"]}.none',
        ),
        ("echo $DOC.tags[0] $DOC.tags[0].txt", "a a.txt"),
        ("echo x | sed 's/x/${V}/'", "two words"),
    ],
)
def test_variables_are_filled_in_where_the_shell_would_not(run, command, printed):
    root = """params: first\nenv: {V: two words, DOC: '{"id":7,"tags":["a"]}'}"""
    assert classic(run, command, root).out() == printed + "\n"


@pytest.mark.parametrize(
    "command",
    [
        "printf '%s\\n' '${V}'",
        "cat <<'END'\n$V\nEND",
        'sh -c \'printf "%s\\n" "$V"\'',
        'echo a | xargs -n1 bash -ec \'printf "%s\\n" "${V}"\'',
        'eval \'printf "%s\\n" "$V"\'',
        'trap \'printf "%s\\n" "$V"\' EXIT',
        "echo 'echo \"$V\"' | sh",
        "sh <<'END'\nprintf '%s\\n' \"$V\"\nEND",
    ],
)
def test_a_value_in_single_quotes_stays_text(run, command):
    assert classic(run, command, V=HOSTILE).out() == HOSTILE + "\n"


@pytest.mark.parametrize(
    "command",
    [
        "python3 -c 'print(\"${V}\")'",
        "python3 - <<'END'\nprint('$V')\nEND",
        "awk 'BEGIN { print \"${V}\" }'",
        "ssh -G host 'echo $V'",
        "sh -c 'echo $DOC.v'",
    ],
)
def test_a_value_that_could_be_code_is_kept_from_a_quoted_program(run, command):
    ran = classic(run, command, V=HOSTILE, DOC=json.dumps({"v": HOSTILE}))
    assert "could run as code" in ran.error


def test_the_arguments_of_a_script_are_data(run):
    (run.here / "say.sh").write_text('printf "%s\\n" "$1"')
    assert classic(run, "sh say.sh '${V}'", V=HOSTILE).out() == HOSTILE + "\n"


def test_a_script_for_another_interpreter_gets_positional_and_named_parameters(run):
    text = """
        params: in.csv 60 MODE=fast
        steps:
          - command: python3
            script: print("$1 ${2} $MODE ${NONE:-else} $3 $HOME $word")
    """
    assert run(text).out() == "in.csv 60 fast else $3 $HOME $word\n"
    assert "could run as code" in run(text, MODE='"); import os #').error


def test_unset_variables_take_their_default_or_are_blank(run):
    root = """
env:
  - A: ${NONE:-/srv/${NONE_EITHER-x}}
  - B: box${NONE}$NONE_EITHER${NONE:+never}
  - C: pa$word $2a$10 ${HOST_ONLY}
params: D=${NONE:-d}"""
    assert classic(run, 'echo "$A|$B|$C|$D"', root).out() == "/srv/x|box|pa$word $2a$10 from the host|d\n"


def test_backticks_run_in_every_field_that_ran_them_and_never_in_a_value(run):
    ran = run(
        """
        workingDir: $HERE/`echo top`
        logDir: $HERE/`echo logs`
        steps:
          - name: s
            dir: "`echo sub`"
            command: [echo, "`echo a`", "$V"]
            stdout: "`echo out`-${NONE:-x}.log"
            stderr: "`echo err`.log"
        """,
        V="`touch pwned`",
    )
    assert run.lines("top/sub/out-x.log") == ["a `touch pwned`"]
    assert (run.here / "top/sub/err.log").exists()
    assert run.lines(f"logs/{ran.dag}/{ran.run_id}/s.stdout") == ["a `touch pwned`"]


def test_an_unset_variable_never_turns_a_folder_into_the_root(run):
    assert "${NONE}/build does not exist" in run("steps: [{command: pwd, dir: '${NONE}/build'}]").error


def test_a_default_sees_the_result_of_a_command_in_env_which_runs_once(run):
    root = """
env:
  - DAY: "`echo x >> $HERE/ran; echo monday`"
  - BOTH: ${FILE}!
params:
  - FILE: report-${DAY}"""
    assert classic(run, "echo $FILE $BOTH", root).out() == "report-monday report-monday!\n"
    assert run.lines("ran") == ["x"]


def test_a_parameter_outranks_env_unless_that_builds_on_it(run):
    ran = classic(run, "echo $A $B", "env: {A: env, B: '${B}/today'}", A="given", B="given")
    assert (ran.out(), list(ran.found.status.warnings)) == ("given given/today\n", [])


def test_the_older_variables_are_set(anywhere):
    script = (
        'echo "$DAG_REQUEST_ID|$DAG_STEP_NAME|$DAGU_PARAMS_JSON"; test -f "$DAG_SCHEDULER_LOG_PATH"; '
        'test -f "$DAG_STEP_LOG_PATH"; test "$DAG_EXECUTION_LOG_PATH" = "$DAG_RUN_STEP_STDOUT_FILE"'
    )
    ran = classic(anywhere, script, A="1")
    assert (ran.state, ran.out()) == ("succeeded", f'{ran.run_id}|s|{{"A":"1"}}\n')


def test_a_function_is_called_with_its_arguments(run):
    ran = run(
        """
        MaxCleanUpTimeSec: 3
        functions: [{name: greet, params: who how, command: "echo $how ${who} $V"}]
        steps:
          - name: s
            call: {function: greet, args: {who: "`echo you`", how: hello}}
            retryPolicy: {limit: 1}
            mailOn: {failure: false}
    """,
        V="there",
    )
    assert ran.out() == "hello you there\n"


def test_a_named_dotenv_file_is_also_looked_for_beside_base_yaml(run, cluster):
    cluster.configure("FOUND=beside", "team.env")
    assert classic(run, "echo $FOUND", "dotenv: team.env").out() == "beside\n"


@pytest.mark.parametrize("others", ["{command: 'true'}, ", ""])
def test_run_calls_the_dag_that_it_names_in_that_file_s_folder(run, cluster, others):
    child = run.write("steps: [{command: 'pwd > $HERE/seen'}]")
    ran = run(f"steps: [{others}{{name: s, run: {child}}}, {{run: {child}.yaml}}]")
    assert (ran.state, run.lines("seen")) == ("succeeded", [str(cluster.dags)])
    assert json.loads(ran.out("s"))["name"] == child


def test_run_stays_a_command_in_a_current_file_and_where_no_dag_has_that_name(run, cluster):
    cluster.write("pwd", "steps: [{run: 'false'}]")
    for steps in ("{run: pwd}", "{run: pwd}, {run: echo a}", "{command: 'true'}, {run: whoami}"):
        ran = run(f"steps: [{steps}]")
        assert (ran.state, "dagRunId" in ran.out()) == ("succeeded", False), steps


def test_mail_and_http_settings_are_filled_in_too(run):
    with MailServer() as inbox:
        ran = run(f"""
            smtp: {{host: "${{NONE:-127.0.0.1}}", port: "`echo {inbox.port}`"}}
            steps:
              - executor:
                  type: mail
                  config: {{from: me@a.test, to: you@a.test, subject: "`echo sent` ${{HOST_ONLY}}"}}
              - executor: http
                command: GET ftp://`echo a`/${{NONE:-b}}
        """)
        assert [each[2]["Subject"] for each in inbox.received] == ["sent from the host"]
    assert '"ftp://a/b" is not an http' in ran.error


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("${NONE:-`echo made`}", "made"),
        ("a${NONE-x`echo $V`y}`echo b`", "axsetyb"),
        ("${V:-`touch pwned`}", "set"),
        ("${V:+`echo also`}/${NONE:+`touch pwned`}", "also/"),
        ("${V} `echo '${NONE:-inner}'`", "set inner"),
    ],
)
def test_a_default_may_be_a_command_which_runs_only_if_it_is_needed(run, text, value):
    assert classic(run, 'echo "$X"', f"env: [V: set, X: {json.dumps(text)}]").out() == value + "\n"
