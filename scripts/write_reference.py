"""Rewrite the generated parts of docs/ from the declarations that the program itself uses."""

import re
from pathlib import Path

from dagu_common.config import Config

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


def with_settings(page: str) -> str:
    return re.sub(r"(?s)(?<=<!-- settings -->\n).*(?=<!-- end -->)", lambda _: settings_table() + "\n", page)


if __name__ == "__main__":
    path = DOCS / "configuration.md"
    path.write_text(with_settings(path.read_text()))
