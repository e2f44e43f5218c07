"""Step types. The action `http.request` is `ACTIONS["http.request"]` in the module `http` here.

A new step type is one new module. Import heavy libraries inside its functions: the module is
also loaded to validate a DAG.
"""

import importlib
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagu_worker.steps.action import Action

FAMILIES = {
    "dag": "dag.actions",
    "exec": "exec",
    "foreach": "foreach",
    "http": "http.request",
    "log": "log",
    "mail": "mail.send",
    "noop": "noop",
    "outputs": "outputs_write",
    "postgres": "sql.postgres_actions",
    "shell": "shell",
    "sqlite": "sql.sqlite_actions",
}


class Registry(Mapping[str, "Action[Any]"]):
    def __getitem__(self, name: str) -> "Action[Any]":
        family = name.partition(".")[0]
        if family not in FAMILIES:
            raise KeyError(name)
        return _actions_of(family)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for family in FAMILIES for name in _actions_of(family))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@cache
def _actions_of(family: str) -> Mapping[str, "Action[Any]"]:
    actions: Mapping[str, Action[Any]] = importlib.import_module(f"{__name__}.{FAMILIES[family]}").ACTIONS
    return actions
