"""Turning a function into a command that takes the shared options and a choice of settings."""

import functools
import gc
import inspect
import logging
import os
from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, Concatenate, ParamSpec

import typer

from dagu_common import logfmt
from dagu_common.clock import parse_instant
from dagu_common.config import Config, load_config
from dagu_common.config.kinds import BOOLEAN
from dagu_common.config.setting import Setting
from dagu_common.errors import InvalidError

if TYPE_CHECKING:
    from dagu_common.workflow.loader import Loader
    from dagu_coordinator.installation import Installation

P = ParamSpec("P")
SWITCHES = {setting.flags[0] for setting in Config.settings() if setting.kind is BOOLEAN}


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"


DagArgument = Annotated[str, typer.Argument(metavar="DAG", help="A DAG's name, its file's stem, or a path.")]
RunIdOption = Annotated[
    str, typer.Option("--run-id", "-r", help="The run. Default: the newest.", show_default=False)
]
OptionalDag = Annotated[
    str, typer.Argument(metavar="[DAG]", help="A DAG's name, its file's stem, or a path.", show_default=False)
]
AttemptOption = Annotated[
    int | None, typer.Option(min=1, help="An earlier attempt. Default: the latest.", show_default=False)
]
FormatOption = Annotated[Format, typer.Option("--format", "-f", help="How to print the result.")]
ParamsArgument = Annotated[
    list[str] | None,
    typer.Argument(metavar="[-- NAME=VALUE...]", help="Parameters, one an argument.", show_default=False),
]
ParamsOption = Annotated[
    str,
    typer.Option(
        "--params", "-p", help='Parameters as JSON, or as NAME=VALUE "two words".', show_default=False
    ),
]
NameOption = Annotated[
    str, typer.Option("--name", "-N", help="Use this name in place of the DAG's own.", show_default=False)
]

_SHARED = {
    "config_file": Annotated[
        str,
        typer.Option("--config", "-c", help="The config file.", show_default=False, rich_help_panel="Shared"),
    ],
    "dagu_home": Annotated[
        str,
        typer.Option(
            "--dagu-home",
            help="Use this in place of DAGU_HOME.",
            show_default=False,
            rich_help_panel="Shared",
        ),
    ],
    "quiet": Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only results and errors.", rich_help_panel="Shared")
    ],
}


def command(
    *settings: Setting[Any], service: bool = False
) -> Callable[[Callable[Concatenate["Installation", P], None]], Callable[..., None]]:
    """The function is called with an Installation first. Each of `settings` becomes a flag."""

    def decorate(function: Callable[Concatenate["Installation", P], None]) -> Callable[..., None]:
        @functools.wraps(function)
        def invoke(**given: Any) -> None:
            from dagu_cli import output
            from dagu_coordinator.installation import Installation

            config, output.quiet = configure(given, os.environ), given["quiet"]
            level = (
                logging.DEBUG
                if config.debug
                else logging.INFO
                if service and not output.quiet
                else logging.WARNING
            )
            logfmt.configure(config.log_format, level)
            for warning in config.warnings:
                logfmt.warning(warning)
            if service:
                gc.enable()
            with Installation(config, make_loader) as installation:
                call: Callable[..., None] = function
                call(installation, **{name: given[name] for name in own})

        own = dict(list(inspect.signature(function).parameters.items())[1:])
        extra = [
            *((_parameter(each), _flag(each), None) for each in settings),
            *((name, kind, False if name == "quiet" else "") for name, kind in _SHARED.items()),
        ]
        parameters = [
            *own.values(),
            *(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
                for name, kind, default in extra
            ),
        ]
        invoke.__dict__["__signature__"] = inspect.Signature(parameters)
        del invoke.__dict__["__wrapped__"]
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return invoke

    return decorate


def configure(given: Mapping[str, Any], environ: Mapping[str, str]) -> Config:
    """The settings that a command's parsed options and an environment come to."""
    flags = {
        each.key: given[_parameter(each)]
        for each in Config.settings()
        if given.get(_parameter(each)) is not None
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
    from dagu_worker.steps import Registry

    return Loader(Registry())


def parse_time(text: str, option: str, config: Config, *, end: bool = False) -> int:
    """A date alone is its first instant or, for the `end` of a range, its last."""
    try:
        return parse_instant(
            f"{text}T23:59:59.999" if end and len(text) == len("2026-01-31") else text, config.zone
        )
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def given_params(option: str, arguments: list[str] | None) -> dict[str, str]:
    from dagu_common.param_text import parse_arguments, parse_params

    return parse_params(option) | parse_arguments(arguments or ())


def _parameter(setting: Setting[Any]) -> str:
    return f"setting_{setting.key.replace('.', '_')}"


def _flag(setting: Setting[Any]) -> Any:
    default = f" Default: {setting.default}." if setting.default and "{" not in setting.default else ""
    option = typer.Option(
        *setting.flags,
        help=setting.help + default,
        metavar=setting.kind.name.upper(),
        show_default=False,
        rich_help_panel="Settings",
    )
    return Annotated[str | None, option]
