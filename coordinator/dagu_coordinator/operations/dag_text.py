"""Writing the text of a DAG for someone, so that their commands and values stay as they typed them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

_BACKSLASH = "${consts.backslash}"


class _Dumper(yaml.SafeDumper):
    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    is_quoted = re.search("[\x85\u2028\u2029]", text)  # Any other style would make line breaks of these.
    return dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, '"' if is_quoted else "|" if "\n" in text else None
    )


_Dumper.add_representer(str, _text)


def literal(text: str) -> str:
    """What a field must hold for its expansion to be `text`."""

    def escaped(dollar: re.Match[str]) -> str:
        # An escape takes one backslash of an odd number, so only an even number can be left before a `$`.
        slashes = dollar[1]
        return f"{slashes[1:]}{_BACKSLASH}\\$" if len(slashes) % 2 else f"{slashes}\\$"

    return re.sub(r"(?<!\\)(\\*+)\$", escaped, text)


def program_step(words: Sequence[str]) -> dict[str, Any]:
    """The keys of a step that runs exactly these words."""
    command, *arguments = map(literal, words)
    return {"action": "exec", "with": {"command": command, "args": arguments}}


def written(document: Mapping[str, Any]) -> str:
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)
    return text + "consts:\n  - backslash: '\\'\n" * (_BACKSLASH in text)
