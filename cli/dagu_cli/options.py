"""Turning a function into a command that takes the shared options and a choice of settings."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from datetime import tzinfo
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dagu_cli import output
from dagu_common import logfmt
from dagu_common.clock import parse_instant
from dagu_common.config import Config, load_config
from dagu_common.config.kinds import BOOLEAN
from dagu_common.config.setting import Setting
from dagu_common.config.settings import unread_variables
from dagu_common.errors import InvalidError
from dagu_coordinator.service.installation import Installation

if TYPE_CHECKING:
    from dagu_common.workflow.loader import Loader

SWITCHES = {setting.flags[0] for setting in Config.settings() if setting.kind is BOOLEAN}
# Sections of the help.
SETTINGS = "Settings (also read from DAGU_* variables and config.yaml)"
SHARED = "Options of every command"


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"


def option(*flags: str, help: str, metavar: str = "", **settings: Any) -> Any:
    """`metavar` names its value, if it takes one. `help` says what its default is, if that needs saying."""
    return typer.Option(*flags, help=help, metavar=metavar, **settings)


def format_option(formats: type[StrEnum]) -> Any:
    return option(
        "--format", "-f", metavar="|".join(formats), help="How to print the result. Default: table."
    )


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


run_id_option = partial(option, "--run-id", "-r", metavar="ID")
DagArgument = Annotated[str, argument("DAG", "A DAG's name, its file's stem, or a path.")]
RunIdOption = Annotated[str, run_id_option(help="The run. Default: the newest.")]
NewRunIdOption = Annotated[str, run_id_option(help="An id for the run. A used one is refused.")]
AttemptOption = Annotated[
    int | None, option(min=1, metavar="N", help="An earlier attempt. Default: the latest.")
]
FormatOption = Annotated[Format, format_option(Format)]
ParamsArgument = Annotated[list[str] | None, argument("NAME=VALUE...", "Parameters, one an argument.")]
ParamsOption = Annotated[
    list[str] | None,
    option("--params", "-p", metavar="TEXT", help='Parameters as JSON, or as A=1 B="two words". Repeatable.'),
]
NameOption = Annotated[
    str, option("--name", "-N", metavar="NAME", help="Use this in place of the DAG's own name.")
]

_shared_option = partial(option, rich_help_panel=SHARED)
_SHARED_OPTIONS = (
    ("config_file", "", _shared_option("--config", "-c", metavar="FILE", help="Read this as config.yaml.")),
    ("dagu_home", "", _shared_option("--dagu-home", metavar="PATH", help="Use this as DAGU_HOME.")),
    ("quiet", False, _shared_option("--quiet", "-q", help="Print only results and errors.")),
)
Command = Callable[..., None]


def command(*settings: Setting[Any], service: bool = False) -> Callable[[Command], Command]:
    """The function is called with an Installation first. Each of `settings` becomes a flag."""

    def decorate(function: Command) -> Command:
        own = list(inspect.signature(function).parameters.values())[1:]

        def invoke(**given: Any) -> None:
            with _open_installation(given, service) as installation:
                function(installation, **{each.name: given[each.name] for each in own})

        parameters = [
            *own,
            *(
                _keyword(
                    _parameter(each),
                    None,
                    Annotated[list[str] | None, _flag(each)]
                    if each.kind.is_list
                    else Annotated[str | None, _flag(each)],
                )
                for each in settings
            ),
            *(
                _keyword(name, default, Annotated[type(default), flag])
                for name, default, flag in _SHARED_OPTIONS
            ),
        ]
        invoke.__doc__ = function.__doc__
        invoke.__dict__["__signature__"] = inspect.Signature(parameters)
        invoke.__annotations__ = {each.name: each.annotation for each in parameters}
        return invoke

    return decorate


def _open_installation(given: Mapping[str, Any], service: bool) -> Installation:
    config = configure(given, os.environ)
    output.quiet = given["quiet"]
    level = logging.INFO if service and not output.quiet else logging.WARNING
    logfmt.configure(config.log_format, logging.DEBUG if config.debug else level)
    for warning in [*config.warnings, *unread_variables(os.environ, only_misspelt=not service)]:
        (logfmt.warning if service else output.warn)(warning)
    for setting in filter(config.is_set, Config.settings()):
        logfmt.debug(
            "Setting", key=setting.key, value=setting.shown(config), source=config.source_of(setting)
        )
    return Installation(config, make_loader, service=service)


def configure(given: Mapping[str, Any], environ: Mapping[str, str]) -> Config:
    """The settings that a command's parsed options and an environment come to."""
    values = {setting.key: given.get(_parameter(setting)) for setting in Config.settings()}
    flags = {
        key: value if isinstance(value, str) else ",".join(value)
        for key, value in values.items()
        if value not in (None, (), [])
    }
    try:
        return load_config(flags, environ, home=given["dagu_home"], file=given["config_file"])
    except InvalidError as error:
        if str(error).startswith("--"):
            raise typer.BadParameter(str(error)) from None
        raise


def settings_under(*prefixes: str) -> list[Setting[Any]]:
    return [setting for setting in Config.settings() if setting.key.startswith(prefixes)]


def make_loader() -> "Loader":
    from dagu_common.workflow.loader import Loader
    from dagu_worker.steps import ACTIONS

    return Loader(ACTIONS)


def parse_time(text: str, flag: str, zone: tzinfo, *, end: bool = False) -> int:
    """A date alone is its first instant or, for the `end` of a range, its last."""
    try:
        return parse_instant(text, zone, end_of_day=end)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None


def given_params(texts: list[str] | None, arguments: list[str] | None) -> dict[str, str]:
    from dagu_common.workflow.param_text import argument_pairs, numbered, text_pairs

    pairs = [pair for text in texts or () for pair in text_pairs(text)] + argument_pairs(arguments or ())
    values = numbered(pairs)
    for name in dict.fromkeys(name for name, value in pairs if name and values[name] != value):
        output.warn(f'the parameter "{name}" is given more than once, and the last value is used')
    return values


def split_lists(given: list[str] | None) -> list[str]:
    """The words of an option that may be repeated, and that holds a list with commas."""
    return [" ".join(word.split()) for each in given or () for word in each.split(",") if word.strip()]


def _parameter(setting: Setting[Any]) -> str:
    return f"setting_{setting.key.replace('.', '_')}"


def _flag(setting: Setting[Any]) -> Any:
    constant = setting.default and "{" not in setting.default
    text = f"{setting.help} Default: {setting.default}." if constant else setting.help
    name = setting.kind.name
    metavar = name if "|" in name else name.upper()  # A choice is typed as it stands.
    return option(*setting.flags, help=text, metavar=metavar, rich_help_panel=SETTINGS)


def _keyword(name: str, default: object, annotation: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
