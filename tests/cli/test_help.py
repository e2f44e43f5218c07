"""Finding out what the commands take: their help, and completion in a real shell."""

import re
import subprocess

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from dagu_cli.main import build_app, normalize
from dagu_common.config import Config

APP = build_app()


def commands(group, path=()):
    for name, command in group.commands.items():
        below = hasattr(command, "commands")
        yield from commands(command, (*path, name)) if below else [((*path, name), command)]


COMMANDS = dict(commands(get_command(APP)))


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_help_gives_every_flag_whole_with_its_value_and_meaning(path):
    shown = CliRunner().invoke(APP, [*path, "--help"], terminal_width=80).output
    assert COMMANDS[path].help
    for param in COMMANDS[path].params:
        assert param.help, param.name
        assert getattr(param, "is_flag", False) or param.metavar, param.name
        assert {flag for flag in param.opts if flag.startswith("-")} <= set(re.findall(r"-[\w.-]+", shown))


def test_every_choice_in_the_help_is_accepted_as_it_is_written():
    flags = {param.opts[0]: param.metavar for param in COMMANDS["config",].params}
    choices = {each: flags[each.flags[0]] for each in Config.settings() if "|" in flags[each.flags[0]]}
    assert Config.log_format in choices
    for setting, listed in choices.items():
        assert len({setting.kind.parse(word) for word in listed.split("|")}) == listed.count("|") + 1


def test_a_shared_option_does_not_get_in_the_way_of_the_help():
    assert normalize(["--dagu-home", "/srv", "--help"]) == ["--help"]


@pytest.mark.long
def test_bash_completes_commands_flags_and_choices(site):
    lines = ["dagu sched", "dagu schedule sh", "dagu worker --worker.la", "dagu history --format c"]
    script = """
        source <(dagu completion bash)
        read -r _ _ _ _ complete _ < <(complete -p dagu)
        for line; do
            COMP_WORDS=($line) COMP_CWORD=$(($(wc -w <<<"$line") - 1))
            $complete dagu
            echo "${COMPREPLY[*]}"
        done
    """
    shell = subprocess.run(
        ["bash", "-c", script, "bash", *lines], env=site.env, capture_output=True, text=True, check=True
    )
    assert shell.stdout.splitlines() == ["scheduler schedule", "show", "--worker.labels", "csv"]
