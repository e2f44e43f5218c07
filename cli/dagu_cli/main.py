"""The entry point: the table of commands, and what becomes of their errors."""

import gc
import importlib
import io
import os
import sys
from typing import Annotated

import typer
from typer.completion import completion_init  # type: ignore[attr-defined]

from dagu_cli.help import Command, Group
from dagu_cli.options import SWITCHES
from dagu_common import VERSION
from dagu_common.errors import DaguError, explain

# `workers` is a command and no group, so each of these is one command with a space in its name.
_BESIDE_WORKERS = ("workers cordon", "workers uncordon", "workers drain")
# Only the command that is asked for is imported and built, which keeps start-up short.
COMMANDS: dict[str, dict[str, tuple[str, ...]]] = {
    "Services": {"services": ("start-all", "coordinator", "worker", "scheduler", "server")},
    "Runs": {
        "launch": ("start", "restart"),
        "repair": ("retry", "stop", "mark"),
        "exec": ("exec",),
        "queueing": ("enqueue", "dequeue"),
        "answers": ("inbox", "approve", "reject", "push-back", "human-task complete"),
    },
    "Looking": {
        "status": ("status",),
        "inspect": ("history", "logs", "ps", "workers"),
        "diff": ("diff",),
        "grep": ("grep",),
        "doctor": ("doctor",),
        "pools": ("pools",),
        "artifacts": ("artifacts",),
        "files": ("ls", "validate", "dry"),
    },
    "Schedules": {
        "schedules": (
            "schedule show",
            "schedule next",
            "schedule calendars",
            "suspend",
            "resume",
            "system breaker",
        ),
        "replay": ("catchup", "backfill"),
    },
    "Events": {
        "alerts": ("events", "notify list", "notify test", "notify skip"),
        "triggers": ("triggers", "webhook create", "webhook regenerate", "webhook delete", "webhook list"),
    },
    "Upkeep": {
        "maintenance": ("pause", "unpause", *_BESIDE_WORKERS),
        "rename": ("rename",),
        "imports": ("import crontab", "import dagu"),
        "state": ("state list", "state get", "state set", "state delete"),
        "upkeep": ("cleanup", "store copy", "config", "schema", "completion", "version"),
    },
}
GROUPS = {
    "schedule": "Explain a DAG's schedule (show), try a cron expression (next), or list calendars.",
    "system": "Show or reset a DAG's circuit breaker (breaker).",
    "notify": "Look after notification channels (list, test, skip).",
    "webhook": "Let a caller start one DAG (create, regenerate, delete, list).",
    "state": "Show or change the values that steps keep between runs (list, get, set, delete).",
    "import": "Move in from cron (crontab) or from Dagu (dagu).",
    "human-task": "Answer a step that waits for a person (complete).",
    "store": "Move the store to PostgreSQL (copy).",
}
_EPILOG = "`dagu COMMAND --help` lists a command's options. `dagu config` shows the settings in force."
_OBJECTS_PER_COLLECTION = 50_000  # Start-up makes many objects and hardly any garbage.
_SHARED_WITH_VALUE = ("--config", "-c", "--dagu-home")


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The locale may not be UTF-8.
    arguments = normalize(sys.argv[1:])
    try:
        build_app(arguments[0] if arguments else "")(arguments, prog_name="dagu")
    except DaguError as error:
        _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(explain(error))


def build_app(only: str = "") -> typer.Typer:
    everything = [
        (panel, module, [name] if name in _BESIDE_WORKERS else name.split())
        for panel, modules in COMMANDS.items()
        for module, names in modules.items()
        for name in names
    ]
    chosen = [(panel, module, words) for panel, module, words in everything if words[0] == only] or everything
    completion_init()
    app = _new_app()
    app.callback(epilog=_EPILOG)(_root)
    groups: dict[str, typer.Typer] = {}
    for panel, module, words in chosen:
        commands = importlib.import_module(f"dagu_cli.commands.{module}")
        function = getattr(commands, "_".join(words).replace("-", "_").replace(" ", "_"))
        if len(words) > 1 and words[0] not in groups:
            groups[words[0]] = _new_app()
            app.add_typer(groups[words[0]], name=words[0], help=GROUPS[words[0]], rich_help_panel=panel)
        section = panel if len(words) == 1 else ""
        parsing = {"allow_interspersed_args": words != ["exec"]}
        owner = groups.get(words[0], app)
        owner.command(words[-1], cls=Command, rich_help_panel=section, context_settings=parsing)(function)
    return app


def normalize(arguments: list[str]) -> list[str]:
    """Accept Dagu's habits: shared options before the command, and switches with or without `=false`."""
    leading: list[str] = []
    while arguments and arguments[0].partition("=")[0] in (*_SHARED_WITH_VALUE, "--quiet", "-q"):
        count = 2 if arguments[0] in _SHARED_WITH_VALUE else 1
        leading, arguments = leading + arguments[:count], arguments[count:]
    if not arguments or arguments[0].startswith("-"):
        return arguments  # No command follows, so nothing takes them.
    if arguments[0] == "exec":  # Its last words are another program's, with or without `--`.
        return ["exec", *leading, *arguments[1:]]
    if (both := " ".join(arguments[:2])) in _BESIDE_WORKERS:
        arguments = [both, *arguments[2:]]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    options = [
        f"{word}=true" if word in SWITCHES and following not in ("true", "false") else word
        for word, following in zip(arguments[:end], [*arguments[1:end], ""], strict=False)
    ]
    return [*options, *leading, *arguments[end:]]


def _new_app() -> typer.Typer:
    return typer.Typer(
        cls=Group,
        add_completion=False,
        rich_markup_mode=None,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


def _print_version(asked: bool) -> None:
    if asked:
        print(VERSION)
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", "-v", callback=_print_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Run YAML workflows on a schedule, here or on workers that share nothing with this machine."""


def _fail(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(1)
