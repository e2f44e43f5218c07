"""Steps run under accounts that nobody can log in to."""

import pwd
import shutil

import pytest

from dagu_common.config import load_config
from dagu_worker.runtimes.login_shell import usable_shell


def program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize(
    "shell", ["/bin/false", "/bin/true", "/usr/sbin/nologin", "/bin/sync", "/bin/cat", "/no/bash", "/bin", ""]
)
def test_sh_stands_in_for_what_runs_no_commands(shell):
    assert usable_shell(shell) == shutil.which("sh")


def test_an_unfamiliar_shell_is_judged_by_what_it_does(tmp_path):
    wrapper = program(tmp_path / "wrapper", 'exec sh "$@"')
    assert usable_shell(wrapper) == wrapper
    assert usable_shell(program(tmp_path / "closed", "echo This account is closed")) == shutil.which("sh")
    (tmp_path / "bash").symlink_to("/bin/true")
    assert usable_shell(str(tmp_path / "bash")) == shutil.which("sh")


@pytest.mark.parametrize("name", ["git-shell", "halt"])
def test_a_program_that_acts_when_it_is_started_is_never_tried(tmp_path, name):
    assert usable_shell(program(tmp_path / name, f"touch {tmp_path}/tried")) == shutil.which("sh")
    assert not (tmp_path / "tried").exists()


@pytest.mark.parametrize("shell", ["/bin/false", "/bin/true"])
def test_steps_run_and_inherit_a_usable_shell_without_a_login_shell(site, shell):
    site.write("job", """steps: [{run: '"$SHELL" -c "echo ran"; exit 3'}]""")
    assert site.dagu("start", "job", env={"SHELL": shell}, exits=1).stdout == "ran\n"


def test_a_shell_that_is_asked_for_is_obeyed_whatever_it_is(site):
    site.write("plain", "steps: [{run: echo ran}]")
    site.write("own", "shell: /bin/true\nsteps: [{run: echo ran}]")
    assert site.dagu("start", "plain", env={"DAGU_DEFAULT_SHELL": "/bin/true"}).stdout == ""
    assert site.dagu("start", "own").stdout == ""


def test_a_user_id_without_an_account_or_a_home_gets_no_folder_named_tilde(tmp_path, monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    monkeypatch.chdir(tmp_path)
    config = load_config({}, {})
    assert config.data_dir == f"{tmp_path}/.local/share/dagu/data"
    assert "set DAGU_HOME" in config.warnings[0]
    assert load_config({}, {"DAGU_HOME": str(tmp_path)}).warnings == []
