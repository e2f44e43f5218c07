"""Step types. The action `http.request` is `ACTIONS["http.request"]` in the module `http` here.

A new step type is one new module. Import heavy libraries inside its functions: the module is
also loaded to validate a DAG.
"""

import importlib
import pkgutil
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagu_worker.engine.context import Action


class Registry(Mapping[str, "Action[Any]"]):
    def __getitem__(self, name: str) -> "Action[Any]":
        family = name.partition(".")[0]
        if family not in _families():
            raise KeyError(name)
        return _actions_of(family)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for family in _families() for name in _actions_of(family))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@cache
def _families() -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules(__path__))


@cache
def _actions_of(family: str) -> Mapping[str, "Action[Any]"]:
    actions: Mapping[str, Action[Any]] = importlib.import_module(f"{__name__}.{family}").ACTIONS
    return actions
