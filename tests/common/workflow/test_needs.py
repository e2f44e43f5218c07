"""The keys about files, and what a file needs of its worker."""

import pytest

from dagu_cli.options import make_loader
from dagu_common.errors import InvalidError
from dagu_common.workflow.definition import freeze


def load(source, base=""):
    return make_loader().documents(freeze("job.yaml", source, base))


@pytest.mark.parametrize(
    ("source", "needs"),
    [
        ("steps: [{run: ls $ARTIFACTS_DIR}]", ()),
        ("artifacts: {enabled: false}\nsteps: [{run: ls $DAG_RUN_ARTIFACTS_DIR}]", ()),
        ("artifacts: {dir: /a}\nsteps: [{run: ls}]", ("artifacts",)),
        ("steps: [{run: 'ls ${paths.artifacts_dir}'}]", ("artifacts",)),
        ("steps: [{run: ls, stderr: {artifact: a}}]", ("artifacts",)),
        ("steps: [{run: ls}]\n---\nname: b\nsteps: [{action: artifact.list}]", ("artifacts",)),
        ("steps: [{run: ls, checkpoint: a, dependencies: b}]", ("checkpoints", "dependencies")),
        ("on_disconnect: continue\nsteps: [{run: ls}]", ("on_disconnect",)),
        ("steps: [{run: ls, preconditions: [{condition: $A, expected: 'num:>1'}]}]", ("comparisons",)),
    ],
)
def test_every_document_needs_what_any_of_its_file_does(source, needs):
    assert {dag.needs_ for dag in load(source).values()} == {needs}


def test_dependencies_are_gathered_from_the_whole_file_and_from_base():
    documents = load(
        """
        steps:
          - {run: ls, dependencies: [step, base]}
          - foreach: {items: [1], steps: [{run: ls, dependencies: body}]}
        handler_on: {exit: {run: ls, dependencies: handler}}
        \n---\n{name: later, dependencies: later, steps: [{run: ls}]}
        """,
        base="dependencies: base",
    )
    assert {dag.shipped_ for dag in documents.values()} == {("base", "body", "handler", "later", "step")}


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("steps: [{run: ls, dependencies: '${DIR}/a'}]", "dependencies.*literal"),
        ("steps: [{run: ls, dependencies: []}]", "dependencies"),
        ("steps: [{run: ls, dependencies: ['']}]", "dependencies.*empty"),
        ("steps: [{run: ls, dependencies: {a: b}}]", "dependencies"),
        ("steps: [{run: ls, checkpoint: ../a}]", "checkpoint.*escapes"),
        ("steps: [{run: ls, checkpoint: /a}]", "checkpoint.*must be relative"),
        ("steps: [{run: ls, stdout: {artifact: a/../../b}}]", "escapes"),
        ("steps: [{action: artifact.write, with: {path: /a, content: b}}]", "must be relative"),
        ("steps: [{action: artifact.write, with: {path: a, content: b, mode: rw}}]", "octal"),
        ("steps: [{action: artifact.lst}]", "did you mean .artifact.list"),
        ("artifacts: {enabled: false}\nsteps: [{action: artifact.list}]", 'enabled" is false'),
        ("steps: [{run: ls}]\nhandler_on: {exit: {run: ls, checkpoint: a}}", "a handler cannot"),
        ("steps: [{foreach: {items: [1], steps: [{run: ls, checkpoint: a}]}}]", 'belongs on the "foreach"'),
    ],
)
def test_a_mistake_is_named_when_the_file_is_loaded(source, words):
    with pytest.raises(InvalidError, match=words):
        load(source)
