"""Turning a function into a command that takes the shared options and a choice of settings."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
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
from dagu_common.errors import InvalidError
from dagu_coordinator.installation import Installation

if TYPE_CHECKING:
    from dagu_common.workflow.loader import Loader

SWITCHES = {setting.flags[0] for setting in Config.settings() if setting.kind is BOOLEAN}


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"


def option(*flags: str, help: str, **settings: Any) -> Any:
    """An option whose help text says what its default is, if that needs saying."""
    return typer.Option(*flags, help=help, show_default=False, **settings)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


_DAG_HELP = "A DAG's name, its file's stem, or a path."
DagArgument = Annotated[str, argument("DAG", _DAG_HELP)]
OptionalDag = Annotated[str, argument("DAG", _DAG_HELP)]
RunIdOption = Annotated[str, option("--run-id", "-r", help="The run. Default: the newest.")]
NewRunIdOption = Annotated[str, option("--run-id", "-r", help="An id for the run. A used one is refused.")]
AttemptOption = Annotated[int | None, option(min=1, help="An earlier attempt. Default: the latest.")]
FormatOption = Annotated[Format, option("--format", "-f", help="How to print the result.")]
ParamsArgument = Annotated[list[str] | None, argument("NAME=VALUE", "Parameters, one an argument.")]
ParamsOption = Annotated[str, option("--params", "-p", help='Parameters as JSON, or as A=1 B="two words".')]
NameOption = Annotated[str, option("--name", "-N", help="Use this name in place of the DAG's own.")]

_shared_option = partial(option, rich_help_panel="Shared")
_SHARED = (
    ("config_file", "", _shared_option("--config", "-c", help="The config file.")),
    ("dagu_home", "", _shared_option("--dagu-home", help="Use this as DAGU_HOME.")),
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
            *(_keyword(_parameter(each), None, Annotated[str | None, _flag(each)]) for each in settings),
            *(_keyword(name, default, Annotated[type(default), flag]) for name, default, flag in _SHARED),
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
    for warning in config.warnings:
        logfmt.warning(warning)
    return Installation(config, make_loader)


def configure(given: Mapping[str, Any], environ: Mapping[str, str]) -> Config:
    """The settings that a command's parsed options and an environment come to."""
    values = {setting.key: given.get(_parameter(setting)) for setting in Config.settings()}
    flags = {key: value for key, value in values.items() if value is not None}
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
    from dagu_worker.steps import Registry

    return Loader(Registry())


def parse_time(text: str, flag: str, config: Config, *, end: bool = False) -> int:
    """A date alone is its first instant or, for the `end` of a range, its last."""
    try:
        return parse_instant(text, config.zone, end_of_day=end)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None


def given_params(text: str, arguments: list[str] | None) -> dict[str, str]:
    from dagu_common.param_text import parse_arguments, parse_params

    return parse_params(text) | parse_arguments(arguments or ())


def _parameter(setting: Setting[Any]) -> str:
    return f"setting_{setting.key.replace('.', '_')}"


def _flag(setting: Setting[Any]) -> Any:
    default = f" Default: {setting.default}." if setting.default and "{" not in setting.default else ""
    metavar = setting.kind.name.upper()
    return option(*setting.flags, help=setting.help + default, metavar=metavar, rich_help_panel="Settings")


def _keyword(name: str, default: object, annotation: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
