"""Actions, found through one table. A module is imported only when a file names one of its actions.

Import heavy libraries inside an action's function: its module is also loaded to validate a DAG.
"""

import importlib
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagu_worker.steps.action import Action

# What comes before the dot in an action's name, and the module here that declares those actions.
FAMILIES = {
    "archive": "archive.actions",
    "artifact": "artifact",
    "container": "docker",
    "dag": "dag.actions",
    "data": "data.actions",
    "docker": "docker",
    "exec": "exec",
    "file": "file.actions",
    "foreach": "foreach",
    "git": "git.actions",
    "http": "http.request",
    "human": "human",
    "jq": "jq.action",
    "log": "log",
    "mail": "mail.send",
    "noop": "noop",
    "outputs": "outputs_write",
    "postgres": "sql.postgres_actions",
    "redis": "redis.actions",
    "router": "router",
    "s3": "s3.actions",
    "sftp": "sftp",
    "shell": "shell",
    "sqlite": "sql.sqlite_actions",
    "ssh": "ssh",
    "state": "state",
    "template": "template.action",
    "wait": "wait",
}


class _Registry(Mapping[str, "Action[Any]"]):
    def __getitem__(self, name: str) -> "Action[Any]":
        family, _, operation = name.partition(".")
        declared = _declared_in(FAMILIES[family])
        return declared[name if name in declared or not operation else f"{family}.*"]

    def __iter__(self) -> Iterator[str]:
        return (name for module in dict.fromkeys(FAMILIES.values()) for name in _declared_in(module))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@cache
def _declared_in(module: str) -> Mapping[str, "Action[Any]"]:
    from dagu_worker.steps.action import Action

    values = vars(importlib.import_module(f"{__name__}.{module}")).values()
    declared = {each.name: each for each in values if isinstance(each, Action)}
    for name in declared:
        if FAMILIES.get(family := name.partition(".")[0]) != module:
            raise TypeError(f'{module} declares "{name}", so FAMILIES needs "{family}": "{module}"')
    return declared


ACTIONS = _Registry()
