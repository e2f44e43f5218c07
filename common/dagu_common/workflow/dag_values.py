"""Reading those values of a DAG that can be written in several ways."""

import re
from typing import Any

from dagu_common.clock import parse_duration
from dagu_common.json_text import as_text
from dagu_common.workflow.fields import IDENTIFIER, listed
from dagu_common.workflow.problems import NodeError
from dagu_common.workflow.references import Scope
from dagu_common.yamltree import typed


def read_labels(value: Any) -> list[str]:
    labels = []
    for item in listed(value):
        if isinstance(item, dict) and all(isinstance(each, str | None) for each in item.values()):
            labels += [f"{key}={each}" if each else key for key, each in item.items()]
        elif isinstance(item, str):
            labels += re.split(r"[,\s]+" if "=" in item and item is value else r"[,\n]", item)
        else:
            raise ValueError("expected text, a list or a flat map")
    return list(dict.fromkeys(" ".join(label.split()) for label in labels if label.strip()))


def read_consts(value: Any) -> dict[str, str]:
    if not isinstance(value, list) or not all(isinstance(item, dict) and len(item) == 1 for item in value):
        raise ValueError('expected list form, in which each item is a single "name: value"')
    consts: dict[str, str] = {}
    size = 0
    for item in value:
        [(name, text)] = item.items()
        if not IDENTIFIER.fullmatch(name):
            rule = "start with a letter and hold only letters, digits and _"
            raise NodeError(name, f'the key "{name}" must {rule}')
        if f"consts.{name}" in consts:
            raise NodeError(name, f'"{name}" is defined twice')
        if not isinstance(text, str) or _is_not_finite(text):
            raise NodeError(name, f'"{name}" must be a literal string, a finite number or a boolean')
        parts = []
        for piece in Scope(named=consts).pieces(_canonical(typed(text)), variables=False):
            parts.append(piece if isinstance(piece, str) else piece.text)
            size += len(parts[-1])
            if size > 8 << 20:
                raise ValueError("once expanded they pass the limit of 8 MiB")
        consts[f"consts.{name}"] = "".join(parts)
    return consts


def _is_not_finite(text: str) -> bool:
    return bool(getattr(text, "plain", False) and re.fullmatch(r"(?i)[-+]?\.(inf|nan)", text))


def _canonical(value: str | float | bool) -> str:
    """A number is inserted in its shortest decimal form."""
    if not isinstance(value, float):
        return as_text(value)
    from decimal import Decimal

    return format(Decimal(repr(value)).normalize(), "f")


def read_registries(value: Any) -> Any:
    """One text is a whole config.json of Docker's, and is kept under a name that no registry has."""
    return {"": value} if isinstance(value, str) else value


def read_switch_or_duration(value: Any) -> bool | int:
    if not isinstance(value, str):
        raise ValueError("expected true, false or a duration such as 10m")
    return switch if isinstance(switch := typed(value), bool) else parse_duration(value)
