import pytest

from dagu_common.errors import InvalidError
from dagu_common.workflow import forms
from tests.support.loading import load, refusal, with_root, with_step

FORM = forms.normalized(
    {
        "type": "object",
        "properties": {
            "target": {"enum": ["staging", "production"]},
            "replicas": {"type": "integer", "minimum": 1, "default": 2},
            "ratio": {"type": "number"},
            "notify": {"default": True},
            "ticket": {"type": "string", "pattern": "^CHG-[0-9]+$"},
        },
        "required": ["target", "replicas"],
    }
)
TASK = "id: a, action: human.task, with: {prompt: p}"


def with_form(form):
    return with_step(f"id: a, action: human.task, with: {{prompt: p, form: {form}}}")


def with_field(rule):
    return with_form(f"{{type: object, properties: {{size: {rule}}}}}")


def test_a_form_spells_out_its_defaults_and_the_type_of_each_field():
    assert forms.normalized({"type": "object"}) == forms.EMPTY
    kinds = [rule["type"] for rule in FORM["properties"].values()]
    assert kinds == ["string", "integer", "number", "boolean", "string"]


def test_an_answer_gets_its_defaults_before_required_fields_are_checked():
    assert forms.filled(FORM, {"target": "staging"}) == {"notify": True, "replicas": 2, "target": "staging"}


def test_an_answer_is_the_same_however_it_was_written():
    texts = forms.from_texts(FORM, {"replicas": "3", "notify": "FALSE", "ratio": "2.0", "target": "staging"})
    typed = {"target": "staging", "ratio": 2, "notify": False, "replicas": 3.0}
    assert repr(forms.filled(FORM, texts)) == repr(forms.filled(FORM, typed))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"target": "moon"}, "target"),
        ({"replicas": "3"}, "replicas.*integer"),
        ({"replicas": 0}, "replicas.*minimum"),
        ({"ticket": "CHG-1; rm x"}, "ticket"),
        ({"ratio": None}, "ratio.*number"),
        ({"replica": 1}, 'did you mean "replicas"'),
    ],
)
def test_a_wrong_answer_names_its_field(given, words):
    with pytest.raises(InvalidError, match=words):
        forms.filled(FORM, {"target": "staging", **given})


@pytest.mark.parametrize("text", ["many", "NaN", "1e999", "[1]", ""])
def test_text_that_is_no_number_is_refused(text):
    with pytest.raises(InvalidError, match="ratio"):
        forms.filled(FORM, forms.from_texts(FORM, {"target": "staging", "ratio": text}))


def test_an_open_form_keeps_what_it_does_not_declare():
    form = forms.normalized({"type": "object", "additionalProperties": True})
    assert forms.filled(form, {"more": [1, None]}) == {"more": [1, None]}
    assert forms.from_texts(form, {"more": "3"}) == {"more": "3"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (with_form("null"), '"form" must be a schema'),
        (with_form('"${FORM}"'), '"form" must be a schema'),
        (with_form("{type: array}"), "type: object"),
        (with_form("{type: object, required: [size]}"), '"size" is not among'),
        (with_form("{type: object, properties: {a-b: {}}}"), '"a-b" must start with a letter'),
        (with_field("{type: object}"), "must be a string, an integer"),
        (with_field("{type: integer, default: big}"), 'the default of "size"'),
        (with_field("{type: integer, enum: [big]}"), 'a choice of "size"'),
        (with_field("{oneOf: [{title: Big}]}"), 'needs "const"'),
        (with_field("{type: string, minimum: 1}"), "does not apply"),
        (with_field("{type: integer, minimum: 2, maximum: 1}"), "is above"),
        (with_field("{type: string, minlength: 1}"), 'did you mean "minLength"'),
        (with_step("action: human.task, with: {prompt: p}"), 'needs an "id"'),
        (with_step(f"{TASK}, timeout_sec: 0"), '"timeout_sec"'),
        (with_step(f"{TASK}, approval: {{}}"), '"approval"'),
        (with_root(f"handler_on: {{exit: {{{TASK}}}}}"), "a handler cannot wait"),
        (with_step(f"foreach: {{items: [1], steps: [{{{TASK}}}]}}"), '"foreach" cannot wait'),
        (with_step("run: x, approval: {required: [A]}"), 'listed in "input"'),
        (with_step("run: x, approval: {input: [DAG_RUN_ID]}"), "reserved"),
        ("steps: [{id: a, run: x, approval: {rewind_to: b}}, {id: b, run: x, depends: a}]", '"rewind_to"'),
    ],
)
def test_a_question_that_could_not_be_asked_is_refused_with_its_file(text, words):
    assert words in refusal(text)


def test_defaults_for_processes_leave_a_human_task_alone():
    task = load(
        f"defaults: {{timeout_sec: 5, retry_policy: {{limit: 1, interval_sec: 1}}}}\n{with_step(TASK)}"
    )
    assert (task.steps[0].timeout_sec or 0, task.steps[0].retry_policy) == (0, None)


@pytest.mark.parametrize(
    ("keys", "minutes", "of_action", "of_interval"),
    [
        ("", 5, False, False),
        ("", 6, True, False),
        ("timeout_sec: 9000", 6, False, False),
        ("container: {image: alpine}", 6, False, False),
        ("durable_waits: false", 600, False, False),
        ("durable_waits: true", 5, False, False),
        ("durable_waits: true", 6, True, True),
        ("durable_waits: 30s", 1, True, True),
    ],
)
def test_only_a_long_wait_action_frees_its_worker_unless_the_file_says_otherwise(
    keys, minutes, of_action, of_interval
):
    dag = load(with_root(keys))
    assert [dag.is_durable(minutes * 60_000, by_default=each) for each in (True, False)] == [
        of_action,
        of_interval,
    ]
