"""The items of a `parallel` step, and the parameters that a step passes to a child."""

import json
import re
from typing import Any

from dagu_common.json_text import as_text, parse_json, to_json
from dagu_common.workflow.param_text import KEY, Pair, numbered, parse_params, split_noting_quotes, text_pairs
from dagu_common.workflow.references import Value
from dagu_common.workflow.step import Parallel
from dagu_worker.concurrency import MAX_ITEMS, check_count
from dagu_worker.errors import StepError
from dagu_worker.values.environment import Environment
from dagu_worker.values.outputs import read_json

_NOT_BLANK = re.compile(r"\S")
_HOLDS_PAIRS = re.compile(rf'\s*(?:{KEY}=|\{{\s*")')


async def items_of(parallel: Parallel, environment: Environment) -> list[Any]:
    items = await environment.resolve_all(parallel.items)
    if isinstance(parallel.items, str):
        if items == parallel.items and re.fullmatch(r"\$\{[^{}]*\}|\$\w+", items.strip()):
            raise StepError(f'"parallel" has no items, because {items.strip()} has no value')
        items = _items_in(items)
    if not items:
        raise StepError('"parallel" has no items')
    check_count(items)
    return ["null" if item is None else item for item in items]


def _items_in(text: str) -> list[Any]:
    """A JSON array, JSON objects one after another, or else a list of words."""
    if isinstance(data := read_json(text), list):
        return data
    if re.match(r'\s*\{\s*["}]', text):
        return _objects_in(text.strip())
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;|]+)', text) if quoted or bare]


def _objects_in(text: str) -> list[Any]:
    objects: list[Any] = []
    decoder, at = json.JSONDecoder(), 0
    while at < len(text) and len(objects) <= MAX_ITEMS:
        try:
            _, end = decoder.raw_decode(text, at)
            objects.append(parse_json(text[at:end]))
        except (ValueError, RecursionError) as error:
            raise StepError(f'item {len(objects) + 1} of "parallel" is not valid JSON: {error}') from None
        at = following.start() if (following := _NOT_BLANK.search(text, end)) else len(text)
    return objects


async def params_of(given: Any, environment: Environment) -> dict[str, str]:
    """Split first and expand afterwards, so that a value with spaces stays one parameter."""
    if not isinstance(given, str):
        return parse_params(to_json(await environment.resolve_all(given)))
    if isinstance(data := read_json(given), dict | list):
        return await params_of(data, environment)
    if (text := _sole_value(given.strip(), environment)) is not None:
        return item_params(read_json(text) if text.lstrip().startswith(("{", "[")) else text)
    pairs: list[Pair] = []
    for (name, written), quoted in split_noting_quotes(given):
        text = None if name or quoted else _sole_value(written, environment)
        if text and _HOLDS_PAIRS.match(text):
            pairs += text_pairs(text)
        else:
            pairs.append((name, await environment.resolve(written)))
    return numbered(pairs)


def item_params(item: Any) -> dict[str, str]:
    if item is None:
        return {}
    text = as_text(item)
    if isinstance(item, dict | list) or re.match(r"[A-Za-z_]\w*=", text):
        return parse_params(text)
    return {"1": text}


def _sole_value(text: str, environment: Environment) -> str | None:
    """The value of a text that is one reference and nothing else."""
    pieces = [piece for piece in environment.scope.pieces(text) if piece != ""]
    return pieces[0].text if len(pieces) == 1 and isinstance(pieces[0], Value) else None
