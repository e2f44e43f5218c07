"""An action's one declaration gives its validation, its schema, its reference and its hint."""

import re
from pathlib import Path

import jsonschema
import pytest

from dagu_cli.schemas import dag_schema
from dagu_common.errors import InvalidError
from dagu_common.workflow.definition import freeze
from dagu_common.workflow.loader import Loader
from dagu_worker import steps
from dagu_worker.steps.reference import options_of, summary_of
from scripts.write_reference import actions_reference

RICH = """
from __future__ import annotations
from pydantic import Field
from dagu_common.workflow.fields import Node
from dagu_worker.steps.action import StepContext, action

class Login(Node):
    user: str

class Options(Node):
    login: Login | None = None
    names: list[str] = Field(default_factory=list)

@action("rich.do")
async def do(context: StepContext, options: Options) -> None: ...
"""


@pytest.fixture
def example(tmp_path, monkeypatch):
    """The action that CONTRIBUTING.md shows, added as it says."""
    guide = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text()
    (tmp_path / "text.py").write_text(re.search(r"(?s)```python\n(.*?)```", guide)[1])
    monkeypatch.setattr(steps, "__path__", [*steps.__path__, str(tmp_path)])
    monkeypatch.setitem(steps.FAMILIES, "text", "text")


def load(step):
    return Loader(steps.ACTIONS).load(freeze("job.yaml", f"steps: [{step}]", ""))


def test_a_new_module_is_all_that_an_action_needs(example):
    assert load("{action: text.repeat, with: {text: a}}").steps[0].action == "text.repeat"
    for step, error in {
        "{action: text.repeat}": '"text"',
        "{action: text.repeat, with: {text: a, time: 3}}": 'did you mean "times"',
        "{action: text.repaet}": 'did you mean "text.repeat"',
    }.items():
        with pytest.raises(InvalidError, match=error):
            load(step)
    assert "Print a text several times." in actions_reference()
    assert "| `times` | `2` | How often. |" in actions_reference()
    schema = jsonschema.Draft202012Validator(dag_schema())
    assert schema.is_valid({"steps": [{"action": "text.repeat", "with": {"times": 3}}]})
    assert not schema.is_valid({"steps": [{"action": "text.repeat", "with": {"time": 3}}]})


def test_a_module_may_use_late_annotations_optional_maps_and_default_factories(example, tmp_path):
    (tmp_path / "rich.py").write_text(RICH)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(steps.FAMILIES, "rich", "rich")
        login, names = options_of(steps.ACTIONS["rich.do"].options)
        assert ([each.key for each in login.nested], names.default) == (["user"], [])


def test_an_action_of_another_family_than_its_module_is_an_error(example, tmp_path):
    (tmp_path / "stray.py").write_text(RICH)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(TypeError, match='needs "rich": "stray"'):
        patch.setitem(steps.FAMILIES, "stray", "stray")
        steps.ACTIONS["stray.do"]


@pytest.mark.parametrize("name", steps.ACTIONS)
def test_every_action_and_option_says_what_it_means(name):
    options = options_of(steps.ACTIONS[name].options)
    options += [inner for option in options for inner in option.nested]
    assert summary_of(steps.ACTIONS[name])
    assert [option.key for option in options if not option.meaning] == []
