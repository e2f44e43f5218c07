"""Commands, scripts, shells and working directories."""

import json

import pytest

from dagu_worker.errors import StepError
from dagu_worker.runtimes.interpreters import Shell, shebang


def step(run, head, /, **fields):
    return run(f"{head}\nsteps: [{json.dumps({'id': 's', **fields})}]")


@pytest.mark.parametrize(
    ("words", "fail_fast", "line"),
    [
        ("sh", True, "sh -e -c CMD"),
        ("/bin/BASH.exe -e -u", True, "/bin/BASH.exe -e -u -c CMD"),
        ("bash -l -c", True, "bash -l -e -c CMD"),
        ("env A=1 bash", True, "env A=1 bash -e -c CMD"),
        ("bash", False, "bash -c CMD"),
        ("fish", True, "fish -c CMD"),
        ("nix-shell --run", False, "nix-shell --pure --run CMD"),
        ("nix-shell --impure", True, "nix-shell --impure --run set -e; CMD"),
    ],
)
def test_a_command_comes_last_after_the_shells_options(words, fail_fast, line):
    assert " ".join(Shell(tuple(words.split()), fail_fast).command_line("CMD", [])) == line


def test_powershell_stops_at_errors_and_loads_no_profile():
    *words, command = Shell(("pwsh", "-noprofile", "-c"), True).command_line("CMD", [])
    assert words == ["pwsh", "-noprofile", "-NonInteractive", "-Command"]
    assert command.startswith("$ErrorActionPreference = 'Stop'; ") and command.endswith("CMD")
    script = Shell(("pwsh", "-File"), True).script_line("FILE", [])
    assert " ".join(script) == "pwsh -NoProfile -NonInteractive -ExecutionPolicy Bypass -File FILE"


@pytest.mark.parametrize(
    "words",
    [
        "sh -c x",
        "sh -lc",
        "sh -cecho",
        "fish -cecho",
        "pwsh -Command:x",
        "pwsh -EncodedCommand",
        "nix-shell --run=x",
        "direct",
    ],
)
def test_a_shell_that_cannot_carry_a_command_is_refused(words):
    with pytest.raises(StepError):
        Shell(tuple(words.split()), True).command_line("CMD", [])


@pytest.mark.parametrize("words", ["sh -c", "bash -es", "pwsh -Command", "pwsh -File x", "nix-shell --run x"])
def test_a_shell_that_cannot_carry_a_script_is_refused(words):
    with pytest.raises(StepError):
        Shell(tuple(words.split()), True).script_line("FILE", [])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("#! \t/bin/sh  -e ", ("/bin/sh", "-e")),
        (r"""#!a\ b 'c\ d'e "f\g\"" '' $HOME""", ("a b", r"c\ de", 'fg"', "", "$HOME")),
        (" #!/bin/sh", None),
        ("\n#!/bin/sh", None),
    ],
)
def test_a_shebang_line_is_split_into_words(line, words):
    assert getattr(shebang(f"{line}\nbody"), "words", None) == words


@pytest.mark.parametrize("line", ["#!", "#! ''", "#!sh 'a", '#!sh "a', "#!sh a\\"])
def test_a_broken_shebang_line_is_refused(line):
    with pytest.raises(StepError, match="shebang"):
        shebang(f"{line}\nbody")


@pytest.mark.parametrize(
    ("head", "fields", "printed", "code"),
    [
        ("", {"run": "echo a | tr a b && echo `echo c` $(echo d)"}, "b\nc d\n", 0),
        ("", {"run": "echo a; false; echo b"}, "a\n", 1),
        ("", {"run": "echo a\nfalse\necho b\n"}, "a\n", 1),
        ("", {"run": "false; echo b", "with": {"shell": "sh"}}, "b\n", 0),
        ("", {"run": "false\necho b", "with": {"shell": "sh", "shell_args": ["-e"]}}, "", 1),
        ("shell: bash -o pipefail", {"run": "false | true"}, "", 1),
        ("shell: bash", {"run": "echo ${BASH:-none}", "with": {"shell": "dash"}}, "none\n", 0),
        ("params: s=bash\nshell: ${params.s}", {"run": "echo ${BASH:+bash}"}, "bash\n", 0),
        (
            "",
            {"run": ["A=1; cd /; echo one", "", "test $PWD != /; echo [$A]", "exit 7", "echo no"]},
            "one\n[]\n",
            7,
        ),
        ("shell: missing", {"run": "#!/usr/bin/env python\nprint(6 * 7)"}, "42\n", 0),
        ("params: i=cat", {"run": "#!${params.i} -E\nx\n"}, "#!cat -E$\nx$\n", 0),
        ("", {"run": "#!/missing\necho sh", "with": {"shell": "sh"}}, "sh\n", 0),
        ("", {"run": "#!cat\n\n  as it is \n\n"}, "#!cat\n\n  as it is \n\n", 0),
        ("params: n=4", {"run": "print(${params.n} + 1)", "with": {"shell": "python"}}, "5\n", 0),
        (
            "params: n=4",
            {"run": "echo '\\${params.n}' \\$n '$n' ${params.n}"},
            "${params.n} $n $n 4\n",
            0,
        ),
        ("", {"run": "cat; echo read"}, "read\n", 0),
        ("", {"run": "no-such-command"}, "", 127),
        ("", {"run": "kill -KILL $$"}, "", 137),
        ("", {"command": "python", "script": "print(1)"}, "1\n", 0),
        (
            "env: {A: x y}",
            {"action": "exec", "with": {"command": "printf", "args": ["%s|", "$A", "*", "a;b"]}},
            "x y|*|a;b|",
            0,
        ),
        ("", {"action": "noop"}, "", 0),
    ],
)
def test_a_step_prints_and_exits_as_its_shell_does(run, head, fields, printed, code):
    ran = step(run, head, **fields)
    assert (ran.out(), ran.step("s").exit_code) == (printed, code), ran.error
    assert ran.state == ("failed" if code else "succeeded")


@pytest.mark.parametrize(
    ("head", "fields", "message"),
    [
        ("shell: /missing", {}, "cannot start /missing"),
        ("", {"with": {"shell_packages": ["jq"]}}, "need nix-shell"),
        ("", {"working_dir": "/dev/null"}, "working directory"),
        ("working_dir: /dev/null/x", {}, "working directory"),
        ("", {"working_dir": "${env.NO}/x"}, "does not exist"),
        ("", {"stdout": "/dev/null/x"}, "cannot open"),
        ('params: {v: "a\\nb"}', {"run": 'echo "${params.v}"'}, "line break"),
        (
            "params: {v: 'a()'}",
            {"run": "print(${params.v})", "with": {"shell": "python"}},
            "could run as code",
        ),
    ],
)
def test_a_step_that_cannot_start_says_why(run, head, fields, message):
    ran = step(run, head, **{"run": "echo ran", **fields})
    assert (ran.state, ran.out()) == ("failed", "")
    assert message in ran.error


def test_a_script_file_is_removed_and_never_quoted_in_an_error(anywhere):
    ran = anywhere("""
        steps:
          - {id: s, run: "echo $0\\nexit 3 # private words", output: F, continue_on: {failure: true}}
          - {id: gone, depends: s, run: 'test ! -e "$(cat ${s.stdout})"'}
        """)
    assert (ran.step("s").error, ran.steps["gone"]) == ("exit status 3", "succeeded")


def test_the_streams_stay_apart_unless_merged_and_can_be_copied_to_files(anywhere):
    ran = anywhere("""
        working_dir: $HERE
        params: n=1
        steps:
          - {id: apart, run: echo o; echo e > /dev/stderr, stdout: 'new/o${params.n}', stderr: e}
          - {id: merged, run: echo o; echo e >&2; echo o, log_output: merged}
        """)
    assert (ran.out("apart"), ran.out("apart", "stderr"), ran.out("merged")) == ("o\n", "e\n", "o\ne\no\n")
    assert (anywhere.lines("new/o1"), anywhere.lines("e")) == (["o"], ["e"])


def test_the_working_directory_is_the_steps_then_the_dags_then_the_generations_default(run):
    ran = run("working_dir: made\nsteps: [{id: a, run: pwd}, {id: b, run: echo $PWD, working_dir: sub}]")
    assert (ran.out("a"), ran.out("b")) == (f"{run.site.dags}/made\n", f"{run.site.dags}/made/sub\n")
    assert run("steps: [{command: pwd}]").out() == f"{run.site.dags}\n"
    assert run("steps: [{run: 'test $PWD = $DAG_RUN_WORK_DIR'}]").state == "succeeded"


def test_the_default_shell_is_the_configured_one_then_the_users(site):
    site.write("which", "steps: [{run: 'echo ${BASH:+bash}; echo problem >&2'}]")
    by_user = site.dagu("start", "which", env={"SHELL": "bash"})
    assert by_user.stdout == "bash\n" and "problem\n" in by_user.stderr
    assert site.dagu("start", "which", env={"SHELL": "bash", "DAGU_DEFAULT_SHELL": "dash"}).stdout == "\n"
