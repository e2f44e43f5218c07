"""Replies as data, and as a step prints them. Text stays bytes until a format needs more."""

import csv
import io
import math
from typing import Any

from dagu_common.json_text import to_json
from dagu_common.text import from_bytes, to_bytes
from dagu_worker.steps.redis.commands import Command

_YES_OR_NO = (
    *("EXPIRE", "EXPIREAT", "PEXPIRE", "PEXPIREAT", "PERSIST", "RENAMENX"),
    *("SETNX", "MSETNX", "HSETNX", "HEXISTS", "SISMEMBER", "SMOVE"),
)
_FRACTIONS = ("INCRBYFLOAT", "HINCRBYFLOAT", "ZINCRBY", "ZSCORE")


def shape(command: Command, reply: Any) -> Any:
    """The protocol has no truth values and no fractions, and sends a map as a flat list."""
    flags = {word.upper() for word in command.words[3:]} if command.name == "SET" else set()
    if command.name in _YES_OR_NO or (flags & {"NX", "XX"} and "GET" not in flags):
        return bool(reply)
    if command.name in _FRACTIONS and reply is not None:
        return _number(reply)
    if not isinstance(reply, list):
        return reply
    pairs = zip(reply[::2], reply[1::2], strict=False)
    if command.name in ("HGETALL", "HSCAN") or command.words[:2] == ("CONFIG", "GET"):
        return reply if "NOVALUES" in command.words[3:] else {from_bytes(name): each for name, each in pairs}
    if command.with_scores or command.name in ("ZSCAN", "ZPOPMIN", "ZPOPMAX"):
        return [{"member": member, "score": _number(score)} for member, score in pairs]
    return reply


def _number(text: bytes) -> float | str:
    if not math.isfinite(score := float(text)):
        return text.decode()  # JSON has no infinity.
    return int(score) if score.is_integer() and abs(score) < 1 << 53 else score


def as_data(result: Any) -> Any:
    """What JSON can hold: a byte that is not UTF-8 becomes the four characters `\\xff`."""
    if isinstance(result, bytes):
        return result.decode(errors="backslashreplace")
    if isinstance(result, dict):
        return {as_data(to_bytes(name)): as_data(each) for name, each in result.items()}
    return [as_data(each) for each in result] if isinstance(result, list) else result


def render(result: Any, form: str, null: str) -> bytes:
    def text(value: Any) -> str:
        if isinstance(value, bytes) and form in ("raw", "csv"):
            return from_bytes(value)
        return null if value is None else to_json(as_data(value))

    if form == "csv":
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows(map(text, row) for row in _rows(result))
        return to_bytes(table.getvalue())
    if form == "json" or not isinstance(result, list | dict):
        lines = [text(result)]
    elif isinstance(result, list):
        lines = [text(each) for each in result]
    else:
        lines = [
            f"{name}: {text(each)}" if form == "raw" else text({name: each}) for name, each in result.items()
        ]
    return to_bytes("".join(f"{line}\n" for line in lines))


def _rows(result: Any) -> list[list[Any]]:
    """A map has a row for each name. A list is one row, unless it is a list of lists or of maps."""
    if isinstance(result, dict):
        return [[to_bytes(name), each] for name, each in result.items()]
    if isinstance(result, list) and all(isinstance(each, list | dict) for each in result):
        return [list(each.values()) if isinstance(each, dict) else each for each in result]
    return [result if isinstance(result, list) else [result]]
