"""Rewrite the generated parts of docs/ from the declarations that the program itself uses."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from dagu_common.config import Config
from dagu_common.workflow.step import FOREACH, SHELL
from dagu_worker.steps import ACTIONS
from dagu_worker.steps.reference import Option, options_of, summary_of

DOCS = Path(__file__).resolve().parent.parent / "docs"


def settings_table() -> str:
    rows = ["| Key | Variable | Default | Meaning |", "|---|---|---|---|"]
    for setting in Config.settings():
        default = setting.default.replace("{config}", "<config>").replace("{state}", "<state>")
        older = ", ".join(f"`{name}`" for name in (*setting.keys[1:], *setting.variables[1:2]))
        cells = (
            f"`{setting.key}`",
            f"`{setting.variables[0]}`",
            default and f"`{default}`",
            setting.help + (older and f" Also read as {older}."),
        )
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def actions_reference() -> str:
    sections = []
    for name in sorted(ACTIONS.keys() - {SHELL, FOREACH}, key=_action_order):
        sections += [f"## {name}", summary_of(ACTIONS[name])]
        if rows := list(_option_rows(options_of(ACTIONS[name].options))):
            sections.append("\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows]))
    return "\n\n".join(sections)


def _action_order(name: str) -> tuple[str, int]:
    """By family, and within one as they are declared."""
    return name.partition(".")[0], list(ACTIONS).index(name)


def _option_rows(options: list[Option], prefix: str = "") -> Iterator[str]:
    for option in options:
        if option.nested:
            yield from _option_rows(option.nested, f"{prefix}{option.key}.")
        else:
            cells = (f"`{prefix}{option.key}`", _default(option), option.meaning.replace("|", "\\|"))
            yield f"| {' | '.join(cells)} |"


def _default(option: Option) -> str:
    def shown(value: object) -> str:
        return f"`{value if isinstance(value, str) and value else json.dumps(value)}`"

    if option.required:
        return "required"
    if isinstance(option.default, tuple):
        return ", ".join(map(shown, option.default))
    return "" if option.default in (None, "", {}) else shown(option.default)


GENERATED = {"configuration.md": settings_table, "actions.md": actions_reference}


def regenerated(name: str) -> str:
    between_markers = r"(?s)(?<=<!-- generated -->\n).*(?=<!-- end -->)"
    return re.sub(between_markers, lambda _: GENERATED[name]() + "\n", (DOCS / name).read_text())


if __name__ == "__main__":
    for name in GENERATED:
        (DOCS / name).write_text(regenerated(name))
