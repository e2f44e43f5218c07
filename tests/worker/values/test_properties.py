"""The engine's pure parts, against real shells and simple models."""

import json
import os
import re
import subprocess
from contextlib import suppress

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dagu_common.errors import DaguError
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import from_bytes, to_bytes
from dagu_common.workflow.param_text import format_params, parse_params
from dagu_common.workflow.references import Scope
from dagu_common.workflow.step import DeclaredOutput
from dagu_worker.engine.graph import Graph, Passage, upstream
from dagu_worker.errors import StepError
from dagu_worker.values.dotenv_file import read_dotenv
from dagu_worker.values.masking import Secrets
from dagu_worker.values.outputs import parse_output_file
from dagu_worker.values.shell_text import hand_over
from dagu_worker.values.substitution import substitutions


def texts(*tokens, size=12):
    return st.lists(st.sampled_from(tokens), max_size=size).map("".join)


SYNTAX = (*"'\"`\\$(){}[]#;&|<>*!= \t\né", "$(", "${", "<<", "END", "\nEND\n", "_DAGU_END_", "-n", "a")
ATTACKS = ("$(touch pwned)", "`touch pwned`", "; touch pwned;", "\ntouch pwned\n", "a[$(touch pwned)]")
VALUES = texts(*SYNTAX, *ATTACKS, "${params.v}", "\udcff")
# Shell text with @ for a reference, and what it prints with @ for the value.
PLACES = [
    ('printf %s "<@>"', "<@>"),
    ("printf %s 'it'\\''s \"@\" $x'", 'it\'s "@" $x'),
    ('printf %s "it\'s \\"@\\""', 'it\'s "@"'),
    ("printf %s \"$(printf %s '@.')\"", "@."),
    ("printf %s \"`printf %s '@.'`\"", "@."),
    ("(printf %s '@') # it's @", "@"),
    ("x=@; printf %s \"$x\" $((1<<2)) '@' ${#}", "@4@0"),
    ("case a in a) printf %s '@';; esac", "@"),
    ("printf %s \"$(case a in a) printf %s '@.';; esac)\"", "@."),
    ('printf %s "${NO:-@}" "${NO:-"@"}"', "@@"),
    ("f() { printf %s '@'; }; f", "@"),
    ("printf %s a\\ #'@'", "a #@"),
    ("printf %s ${NO:-#} ${NO:- #} '@'", "##@"),
    ('printf %s "${NO:-"it\'s @"}" "${NO:-\'@\'}"', "it's @'@'"),
    ("x='@.'; printf %s \"${x#'@'}\"", "."),
    ("printf %s \"`echo a # b`\" '@'", "a@"),
    ("printf %s \"$(echo case a in)'@'\"", "case a in'@'"),
    ("printf %s \"$(case 'a b' in esacs) ;; *) printf %s '@.';; esac)\"", "@."),
    ('printf %s "$@"', "$@"),
    ("cat <<END\nit's \"@\" $(printf %s '@.')\nEND", 'it\'s "@" @.\n'),
    ("cat <<'END'\n$x `y` \\ '@' $@\\\nEND", "$x `y` \\ '@' $@\\\n"),
    ('cat <<-"A B" - /dev/null; cat <<\\B\n\t@\n\tA B\n@\nB', "@\n@\n"),
]


def in_shell(shell, script, value, cwd):
    text, variables = hand_over(Scope(named={"params.v": value}).pieces(script, variables=False))
    env = {"PATH": os.defpath, "LC_ALL": "C", **variables}
    done = subprocess.run(
        [shell, "-c", text], env=env, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True
    )
    return from_bytes(done.stdout)


@pytest.mark.parametrize("shell", ["sh", "bash"])
@given(places=st.lists(st.sampled_from(PLACES), min_size=1, max_size=4), value=VALUES)
@example(places=PLACES, value="".join(ATTACKS + SYNTAX))
def test_a_value_arrives_whole_in_quotes_and_here_documents(tmp_path, shell, places, value):
    script = "\n".join(text for text, _ in places).replace("@", "${params.v}")
    assert in_shell(shell, script, value, tmp_path) == "".join(out for _, out in places).replace("@", value)
    assert not (tmp_path / "pwned").exists()


@pytest.mark.parametrize("shell", ["sh", "bash"])
@given(
    text=texts(
        *"'\"`\\$()#} \n",
        "$(",
        "$((",
        "))",
        "$[",
        "]",
        "${x:-",
        "${PATH:",
        "<<E\n",
        "<<'E'\n",
        "\nE\n",
        "$'",
        "@",
        "@",
    ),
    value=st.sampled_from(ATTACKS),
)
def test_a_value_never_runs_whatever_surrounds_it(tmp_path, shell, text, value):
    with suppress(StepError):
        in_shell(shell, f": {text}".replace("@", "${params.v}"), f"x{value}", tmp_path)
    assert not (tmp_path / "pwned").exists()


@pytest.mark.parametrize(
    "text",
    [
        "echo $((@ + 1))",
        "(( (@) )) && echo 2",
        '[[ -n x && "@" -gt 0 ]] && echo 2',
        "echo $[@+1]",
        "x=12; echo ${x:@}",
        "x=12 y=; echo ${x:${#y}+@}",
        "a=(1); echo $[a[0]+@]",
        "[[ -n x &&\n @ -gt 0 ]] && echo 2",
        '[[ 1 -lt "1 + @" ]] && echo 2',
        '[[ "${NO:-@} + 1" \\\n -eq 2 ]] && echo 2',
    ],
)
def test_arithmetic_takes_only_an_integer(tmp_path, text):
    script = text.replace("@", "${params.v}")
    assert in_shell("bash", script, "1", tmp_path) == "2\n"
    with pytest.raises(StepError, match="must be an integer"):
        in_shell("bash", script, "a[$(touch pwned)]", tmp_path)


def test_a_command_inside_arithmetic_takes_any_value(tmp_path):
    script = '[[ $(printf %s "@" | wc -c) -eq 3 && "@" == a* ]] && echo $(( $(echo "@" | wc -w) ))'
    assert in_shell("bash", script.replace("@", "${params.v}"), "a b", tmp_path) == "2\n"


@pytest.mark.parametrize(
    ("script", "message"),
    [("cat <<'@'\nx", "delimiter"), ("cat <<E\n$(" * 2000 + "@", "limit of 16")],
    ids="ab",
)
def test_a_here_document_that_cannot_be_followed_is_refused(tmp_path, script, message):
    with pytest.raises(StepError, match=message):
        in_shell("sh", script.replace("@", "${params.v}"), "x", tmp_path)


def test_a_value_is_handed_over_once_and_may_be_used_up_to_a_limit():
    scope = Scope(named={"params.v": "x" * (1 << 20)})
    assert len(hand_over(scope.pieces("${params.v} " * 16))[1]) == 1
    with pytest.raises(DaguError, match="limit of 16 MiB"):
        hand_over(scope.pieces("${params.v} " * 17))


@given(texts(*"$()`\\ a", "$(", "$((", size=16))
def test_command_substitutions_do_not_overlap(text):
    at = 0
    for start, end, command in substitutions(text, only_backticks=False):
        assert at <= start < end and command.removeprefix("echo ") in text[start:end]
        at = end


def secrets_of(values):
    secrets = Secrets()
    for number, value in enumerate(values):
        secrets.add(f"S{number}", value)
    return secrets


@given(st.lists(texts(*"ab\né", size=5), max_size=3), texts(*"ab\né", size=40), st.integers(1, 7))
def test_masking_in_chunks_is_masking_the_whole(values, text, size):
    secrets, data, written, held = secrets_of(values), text.encode(), b"", b""
    for at in range(0, len(data), size):
        safe, held = secrets.split(held + data[at : at + size])
        written += safe
    masked = from_bytes(written + to_bytes(secrets.mask(from_bytes(held))))
    assert masked == secrets.mask(text)
    assert not any(value.strip() in masked for value in values if value.strip())


@given(st.lists(texts(*'ab*"\\', size=4), max_size=3), texts(*'ab*"\\', "****", size=30), st.booleans())
@example(["a"], "***a*******a", False)
def test_a_sealed_value_comes_back_whole(values, text, as_json):
    secrets, text = secrets_of(values), to_json(text) if as_json else text
    assert secrets.unseal(secrets.seal("V", text, pb.Value.VARIABLE)) == text


@given(st.data())
def test_a_graph_starts_each_step_once_after_all_that_precede_it(data):
    count, limit = data.draw(st.integers(1, 9)), data.draw(st.integers(0, 3))
    depends = [sorted(data.draw(st.sets(st.integers(0, step - 1)))) if step else [] for step in range(count)]
    kept = data.draw(st.sets(st.integers(0, count - 1)))
    graph, running, ended = Graph(depends, limit, kept), [], dict.fromkeys(kept, Passage.OPEN)
    while not graph.done:
        if graph.can_start:
            step, passage = graph.start()
            assert step not in (*ended, *running) and set(upstream(depends, step)) <= ended.keys()
            assert passage == max((ended[other] for other in depends[step]), default=Passage.OPEN)
            running.append(step)
            assert len(running) <= (limit or count)
        else:
            step = running.pop(data.draw(st.integers(0, len(running) - 1)))
            ended[step] = data.draw(st.sampled_from([Passage.OPEN, Passage.SKIP, Passage.BLOCK]))
            graph.finish(step, ended[step])
    assert len(ended) == count


@pytest.mark.parametrize(
    ("text", "result"),
    [
        (r"\${params.n} \\${params.n} \\\${params.n} \$A", r"${params.n} \\prod \\${params.n} $A"),
        ("'$A' '${A}' '${env.A}' it's $A's", "'$A' '${A}' 'héllo' it's héllo's"),
        ("${A:-x} ${E:-$A} ${E-x}|${A:+x} ${E:+x}|${E+x}", "héllo héllo |x |x"),
        ("${A:?x} ${E:?x} ${E?x}|${E:=x} ${NO:=x} $NO", "héllo ${E:?x} |${E:=x} ${NO:=x} $NO"),
        ("${#A} ${A:3} ${A:3:1} ${A: -2} ${A:3:-1} ${A:99}|", "5 llo l lo ll |"),
        ("${NO:-$A ${params.n}} ${A/l/x} ${A:x}", "${NO:-$A prod} ${A/l/x} ${A:x}"),
        ("${J.a[1].b} ${J.a} ${J.no} ${A.x}", 'null [0,{"b":null}] ${J.no} ${A.x}'),
    ],
)
def test_references_expand_as_documented(text, result):
    assert (
        Scope({"A": "héllo", "E": "", "J": '{"a": [0, {"b": null}]}'}, {"params.n": "prod"}).expand(text)
        == result
    )


@given(texts(*"ab/.", size=8), texts(*"ab/.*?", "[ab]", "[!a]", "[.-a]", "\\*", size=5))
def test_removing_a_pattern_agrees_with_the_shell(value, pattern):
    text = "|".join(f"${{V{operator}{pattern}}}" for operator in ("#", "##", "%", "%%"))
    printed = subprocess.run(["/bin/sh", "-c", f'printf %s "{text}"'], env={"V": value}, capture_output=True)
    assert Scope({"V": value}).expand(text) == printed.stdout.decode()


def test_a_variable_cannot_pose_as_a_constant():
    scope = Scope({"consts": '{"a-b": 1}', "consts.c": '{"d": 2}'}, {"consts.e": '{"f": 3}'})
    assert scope.expand("${consts.a-b} ${consts.c.d} ${consts.e.f}") == "${consts.a-b} ${consts.c.d} 3"


def test_many_references_into_a_large_value_end():
    assert Scope({"J": json.dumps([7] * 300_000)}).expand("${J[5]}" * 20_000) == "7" * 20_000


def test_a_pattern_on_a_large_value_ends():
    assert len(Scope({"V": "a" * (1 << 20)}).expand("${V##*a*a*b}${V%*b}")) == 2 << 20


REFERENCES = texts(
    *"$\\{}'.[]#%:-+*?0é\0", "${", "A", "J", "params.", "env.", "steps.", "${A", "${J.", "9" * 20, size=20
)


@given(REFERENCES, REFERENCES)
def test_any_text_expands_and_what_is_inserted_is_not_read_again(text, value):
    scope = Scope({"A": value, "J": json.dumps([value, "\ud800"])}, {"params.A": value})
    to_bytes(scope.expand(text))
    hand_over(scope.pieces(text.replace("$[", "").replace(":", ""), variables=False))
    assert scope.expand("<${A}|${params.A}|${J.0}>") == f"<{value}|{value}|{value}>"


@given(st.dictionaries(st.sampled_from(["a", "B_c"]), texts(*SYNTAX)), st.lists(texts(*SYNTAX), max_size=2))
def test_formatted_parameters_read_back(named, positional):
    values = {str(number): value for number, value in enumerate(positional, 1)} | named
    assert parse_params(format_params(values)) == values


DECLARED = (DeclaredOutput(name="a"), DeclaredOutput(name="b", type="json"))


@given(texts("a=", "<<E", "E ", "\n", "\u2028", "\x0b", "x"), st.sampled_from(["\n", "\r\n"]))
def test_any_value_can_be_written_to_the_output_file(value, end):
    text = f"a<<END\n{value}\nEND\nb={json.dumps(value)}\n".replace("\n", end)
    assert parse_output_file(text, DECLARED) == {"a": value, "b": json.dumps(value)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a=1\n\nb=1\n", "line 2: expected"),
        ("a=1\na=2", "line 2: .* twice"),
        ("c=1", "not declared"),
        ("a<<E\nx\nE \n", "never closed"),
        ("a<<1\nx\n1", "line 1: expected"),
        ("a=\nb=NaN", "not valid JSON"),
        ("a=\nb=" + "[" * 100_000, "not valid JSON"),
        ("a=\nb=[1e999]", "not a finite number"),
        ("a=\nb=" + "[" * 201 + "]" * 201, "limit of 200"),
        ("a=", '"b" was not written'),
    ],
    ids=range(10),
)
def test_a_mistake_in_the_output_file_is_located(text, message):
    with pytest.raises(StepError, match=message):
        parse_output_file(text, DECLARED)


@given(texts(*'ab=<\n\r[]{}"1\0', "a=", "b=", "a<<E\n", "\nE", size=20))
def test_any_output_file_gives_every_output_or_a_message(text):
    try:
        assert parse_output_file(text, DECLARED).keys() == {"a", "b"}
    except DaguError as error:
        assert "DAGU_OUTPUT_FILE" in str(error)


@given(texts(*"A='\"\\#} \n\0é", "A=", "export ", "${A", ":-", size=16))
def test_any_dotenv_file_gives_variables_or_names_a_line(tmp_path, text):
    (path := tmp_path / "env").write_text(f"A=1\n{text}")
    try:
        assert all(re.fullmatch(r"[\w.-]+", name) for name in read_dotenv(str(path), {}))
    except StepError as error:
        assert 2 <= int(str(error).split(":")[1]) <= text.count("\n") + 2


@given(texts(*SYNTAX, "${A}"))
def test_any_value_can_be_written_in_single_quotes_in_a_dotenv_file(tmp_path, value):
    (path := tmp_path / "env").write_text("A='{}'\n".format(re.sub(r"['\\]", r"\\\g<0>", value)))
    assert read_dotenv(str(path), {}) == {"A": value}


def test_a_large_dotenv_value_with_unclosed_references_ends(tmp_path):
    value = "${" * 200_000 + ":}" + "${A:-" * 100_000
    (path := tmp_path / "env").write_text(f"A={value}")
    assert read_dotenv(str(path), {}) == {"A": value}
