"""The account's shell, where it has one. A service account's `SHELL` is there to refuse logins."""

import os
import shutil
import subprocess

_SHELLS = ("sh", "bash", "zsh", "ksh", "mksh", "ash", "dash", "fish", "csh", "tcsh", "nu", "pwsh")
# Accounts have these as their shell too, and even trying one would do something.
_NEVER_TRIED = ("nologin", "git-shell", "sync", "halt", "shutdown", "poweroff", "reboot", "tmux", "screen")
_TRIAL_SECONDS = 5
_TRIAL_STATUS = 42  # Neither what `true` nor what `false` answers.


def usable_shell(login_shell: str) -> str:
    path = shutil.which(login_shell)
    return login_shell if path and _runs_commands(path) else shutil.which("sh") or "/bin/sh"


def _runs_commands(path: str) -> bool:
    names = {os.path.basename(each) for each in (path, os.path.realpath(path))}
    return names.isdisjoint(_NEVER_TRIED) and (names.issubset(_SHELLS) or _passes_trial(path))


def _passes_trial(path: str) -> bool:
    try:
        status = subprocess.call(
            [path, "-c", f"exit {_TRIAL_STATUS}"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            timeout=_TRIAL_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return status == _TRIAL_STATUS
