import pytest

from tests.support.loading import load, refusal

BASE = """
actions:
  say.it:
    description: Says it
    input_schema:
      type: object
      additionalProperties: false
      required: [text]
      properties:
        {text: {type: string}, times: {type: integer, default: 2}, more: {type: array, default: [1]}}
    template:
      TEMPLATE
      timeout_sec: 5
      env: {A: template}
"""


def base(template="run: echo {{ json .input.text }} {{ .input.times }}"):
    return BASE.replace("TEMPLATE", template)


def call(given="text: 'a \"b\"'", more=""):
    return f"steps: [{{action: say.it, with: {{{given}}}, {more}}}]"


def test_a_call_is_written_out_with_defaults_and_its_own_keys():
    dag = load(call(more="timeout_sec: 9, env: {B: call}"), base())
    [step] = dag.steps
    assert (step.run, step.description, step.timeout_sec) == (('echo "a \\"b\\"" 2',), "Says it", 9)
    assert (step.env, dag.needs_) == ((("A", "template"), ("B", "call")), ("actions",))


def test_an_input_keeps_its_type_and_a_reference_passes_the_schema():
    template = "action: outputs.write\n      with: {values: {n: {$input: more.0}, t: {$input: times}}}"
    [step] = load(call("text: a, times: '${params.n}'"), base(template)).steps
    assert step.with_["values"] == {"n": "1", "t": "${params.n}"}
    assert step.with_["values"]["n"].plain


def test_a_template_may_use_functions_but_not_without_bound():
    assert load(call("text: a"), base("run: echo {{ .input.text | upper | quote }}")).steps[0].run == (
        'echo "A"',
    )
    for hog in ('{{ repeat 999999999 "x" }}', "{{ range 999999999 }}x{{ end }}", '{{ env "HOME" }}'):
        assert "template" in refusal(call(), base(f"run: echo {hog}"))


def test_a_template_may_indent_and_pick_but_not_double_or_pad_without_bound():
    picked = '{{ pick .input "text" | toJson | indent 2 }}'
    template = f"run: '{picked} " + """{{ append .input.more 2 | join "," | printf "%4s" }}'"""
    assert load(call("text: a"), base(template)).steps[0].run[0].strip() == '{"text":"a"}  1,2'
    doubling = "{{ $a := list 1 }}{{ range 60 }}{{ $a = list $a $a }}{{ end }}{{ $a }}"
    printed = '{{ $a := "x" }}{{ range 30 }}{{ $a = print $a $a }}{{ end }}'
    padded = ('{{ indent 9999999 "x" }}', '{{ printf "%9999999d" 1 }}', '{{ printf "%*d" 9999999 1 }}')
    for hog in (doubling, printed, *padded):
        assert "more than the limit" in refusal(call(), base(f"run: echo {hog}"))


def test_a_step_type_has_the_keys_of_its_time():
    text = """
        step_types:
          greet:
            type: command
            input_schema: {type: object}
            template: {exec: {command: echo, args: [{$input: who}]}}
        steps: [{type: greet, config: {who: you}}]
    """
    [step] = load(text).steps
    assert (step.action, step.with_["args"]) == ("exec", ["you"])


@pytest.mark.parametrize(
    ("text", "definition", "error"),
    [
        (call("times: 1"), base(), "'text' is a required property"),
        (call("text: a, times: many"), base(), "invalid input (times)"),
        (call(more="run: date"), base(), "cannot be given to the custom action"),
        (call(), base("run: echo {{ .input.none }}"), 'base.yaml:11:12: "say.it": there is no input "none"'),
        (call(), base("command: date"), "is of an older generation"),
        (call().replace("say.it", "say.is"), base(), 'did you mean "say.it"'),
        (call() + base(), base(), "another has that name"),
        (call(), base().replace("say.it", "http.request"), "a built-in one has that name"),
    ],
)
def test_mistakes_are_named(text, definition, error):
    assert error in refusal(text, definition)
