"""What `--help` prints. Typer's own tables cut long flags short, and name Python types for values."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

from dagu_cli import output
from dagu_cli.options import SETTINGS, SHARED, SWITCHES

_Row = tuple[str, str, str]  # A section, a term and what it means.


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The parser keeps the last of a repeated option, and would say nothing of the others."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for param, times in Counter(given).items():
            is_single = not (
                isinstance(param, TyperArgument) or param.multiple or getattr(param, "is_flag", False)
            )
            if times > 1 and is_single and not ctx.resilient_parsing:
                output.warn(f"{param.opts[0]} is given {times} times, and the last one is used")
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.params if isinstance(each, TyperArgument))
        return [
            "[OPTIONS]",
            *(str(each.metavar) if each.required else f"[{each.metavar}]" for each in arguments),
        ]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(formatter, map(_row, self.get_params(ctx)))


class Group(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        commands = [
            (getattr(each, "rich_help_panel", "") or "Commands", name, (each.help or "").partition("\n\n")[0])
            for name, each in self.commands.items()
        ]
        _write(formatter, [*commands, *map(_row, self.get_params(ctx))])


def _row(param: Any) -> _Row:
    if isinstance(param, TyperArgument):
        return "Arguments", str(param.metavar), param.help or ""
    term = ", ".join(sorted(param.opts, key=lambda flag: flag.startswith("--")))
    if param.opts[0] in SWITCHES:
        term += f"[={param.metavar}]"
    elif not param.is_flag:
        term += f" {param.metavar}"
    return param.rich_help_panel or "Options", term, param.help + " Required." * param.required


def _write(formatter: Any, rows: Iterable[_Row]) -> None:
    sections: dict[str, list[tuple[str, str]]] = {}
    for section, term, meaning in rows:
        sections.setdefault(section, []).append((term, meaning))
    for section, terms in sorted(sections.items(), key=lambda each: each[0] in (SETTINGS, SHARED)):
        with formatter.section(section):
            formatter.write_dl(terms, col_max=26)
