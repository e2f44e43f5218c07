"""Loading DAG files in this process, with the real step types."""

import textwrap

import pytest

from dagu_common.errors import InvalidError
from dagu_common.workflow.definition import freeze
from dagu_common.workflow.loader import Loader
from dagu_worker.steps import ACTIONS


def documents(text, base="", **options):
    source, base = (textwrap.dedent(each).removeprefix("\n") for each in (text, base))
    return Loader(ACTIONS).documents(freeze("job.yaml", source, base, **options))


def load(text, base="", **options):
    return documents(text, base, **options)[""]


def refusal(text, base=""):
    with pytest.raises(InvalidError) as caught:
        load(text, base)
    return str(caught.value)


def with_root(keys):
    """A current file with these keys at its root."""
    return f"{keys}\nsteps: [{{run: date}}]\n"


def with_step(keys):
    """A file with one step, whose keys are given in flow style."""
    return f"steps: [{{{keys}}}]\n"


def step(keys):
    return load(with_step(keys)).steps[0]


def order(text, base=""):
    return {each.name: list(each.depends) for each in load(text, base).steps}
