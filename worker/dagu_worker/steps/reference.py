"""What an action's declaration tells people: the source of the reference docs and the JSON Schema."""

import ast
import inspect
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, get_args

from dagu_common.workflow.fields import Node
from dagu_worker.steps.action import Action


class Option(NamedTuple):
    key: str
    meaning: str
    required: bool
    default: Any
    nested: list["Option"]  # If its value is a map with keys of its own.


def summary_of(action: Action[Any]) -> str:
    return _one_line(action.run.__doc__ or "")


def options_of(model: type[Node]) -> list[Option]:
    meanings = {name: text for base in reversed(model.__mro__) for name, text in _docstrings(base).items()}
    options = []
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        nodes = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Node)]
        nested = options_of(nodes[0]) if nodes else []
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        options.append(
            Option(field.alias or name, meanings.get(name, ""), field.is_required(), default, nested)
        )
    return options


@cache
def _docstrings(model: type) -> dict[str, str]:
    """Read from the source only now. Pydantic would read them at import, which every run would pay for."""
    if model is Node or not issubclass(model, Node):
        return {}
    [definition] = ast.parse(inspect.getsource(model)).body
    return dict(_documented_fields(definition))


def _documented_fields(definition: ast.stmt) -> Iterator[tuple[str, str]]:
    for pair in pairwise(ast.iter_child_nodes(definition)):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                yield name, _one_line(text)


def _one_line(text: str) -> str:
    return " ".join(text.split())
