"""The DAG that does what one line of a crontab did."""

import hashlib
import os
import re
from datetime import tzinfo
from typing import Any, NamedTuple

from dagu_common.zones import zone_named
from dagu_coordinator.operations.dag_text import literal, program_step, written
from dagu_coordinator.operations.imports.crontab_lines import Job, split_input
from dagu_coordinator.operations.imports.crontab_times import convert_times

SENDMAIL_FOLDERS = "/usr/sbin:/usr/lib"
# What a base.yaml might say otherwise, and cron does not do.
AS_CRON_DOES = {"disable_queue": True, "retry_policy": {"limit": 0}, "dotenv": [], "log_output": "merged"}
_POSIX_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "ash")
# A reference of ours, or one word that an older file would have meant as the name of a DAG.
_NOT_PLAIN = re.compile(r"\$\{(params\}|[A-Za-z_][\w-]*[.\[])|^\s*([^\s/]+|\S+\.ya?ml)\s*$")
_PIPING = 'printf %s "$1" | "$SHELL" -c "$2"'
_MAILING = """\
test -s "${job.stdout}" || exit 0
{
  test -z "$MAILFROM" || printf 'From: %s\\n' "$MAILFROM"
  printf 'To: %s\\nSubject: Cron %s\\n' "$MAILTO" "$DAG_NAME"
  printf 'Content-Type: %s\\n\\n' "${CONTENT_TYPE:-text/plain; charset=UTF-8}"
  cat "${job.stdout}"
} | sendmail -i -t || echo "The output was not mailed" >&2
"""
_LEADS_UP = re.compile(r"cd|test|\[|\[\[|\.|source|sleep|export|umask|command|\w+=.*")
_WRAPPERS = re.compile(
    r"(ba|da|z)?sh|python[\d.]*|perl|php[\d.]*|ruby|node|env|exec|nice|ionice|nohup|timeout|flock|sudo"
    r"|chronic|run-parts|-.*|[\d.]+[smh]?|\w+=.*|.*\.lock"
)


class Account(NamedTuple):
    name: str
    home: str


class Converted(NamedTuple):
    name: str
    spec: str
    remarks: list[str]


def convert(job: Job, account: Account, zone: tzinfo, *, names_zone: bool) -> Converted:
    """`zone` is cron's. Raises ValueError for a job that cannot be carried over."""
    if own_zone := job.variables.get("CRON_TZ"):
        zone = zone_named(own_zone)
    command, given = split_input(job.text)
    if not command.strip():
        raise ValueError("its command is empty")
    if not (trimmed := command.rstrip(" \t")).endswith("\\"):
        command = trimmed
    entries, remarks = convert_times(job.times, zone)
    more = {"timezone": str(zone)} if own_zone or names_zone else {}
    defaults = {"SHELL": "/bin/sh", "PATH": "/usr/bin:/bin", "HOME": account.home}
    variables = {**defaults, **job.variables, "LOGNAME": account.name}
    if not variables["SHELL"] or not os.path.isabs(variables["HOME"]):
        raise ValueError(
            "it needs a SHELL, and a HOME that is an absolute path; cron expands nothing in them"
        )
    document = {
        **({"description": job.description} if job.description else {}),
        "labels": ["cron"],
        "schedule": [{**entry, **more, "if_running": "queue", "catch_up": "skip"} for entry in entries],
        **AS_CRON_DOES,
        "working_dir": literal(variables["HOME"]),
        "env": {name: literal(value) for name, value in variables.items()},
        "steps": [{"id": "job", **_step(variables["SHELL"], command, given)}],
    }
    if variables.get("MAILTO"):
        path = f"{literal(variables['PATH'])}:{SENDMAIL_FOLDERS}:/usr/bin:/bin"
        mailing = {"run": _MAILING, "with": {"shell": "/bin/sh"}, "env": {"PATH": path}}
        document["handler_on"] = {"exit": mailing}
    line = " ".join((*job.times, job.text))
    shown = "".join(each if each.isprintable() else " " for each in line).rstrip()
    spec = f"# From the crontab line: {shown}\n{written(document)}"
    return Converted(_name(command, f"{own_zone or ''} {line.rstrip()}"), spec, remarks + _doubts(job, given))


def _step(shell: str, command: str, given: str) -> dict[str, Any]:
    if given:
        return program_step(["/bin/sh", "-c", _PIPING, "sh", given, command])
    if os.path.basename(shell) not in _POSIX_SHELLS or _NOT_PLAIN.search(command) or "\r" in command:
        return program_step([shell, "-c", command])
    is_one_word = re.fullmatch(r"[\w/.+-]+", shell)
    # A step that names its shell gets no `-e`.
    return {"run": command, "with": {"shell": shell if is_one_word else [literal(shell)]}}


def _name(command: str, identity: str) -> str:
    """It comes from the line alone, so that a second import finds the file, wherever the line has moved."""
    parts = (part.split() for part in re.split(r"[;&|(){}]", command))
    words = next((each for each in parts if each and not _LEADS_UP.fullmatch(each[0])), command.split())
    names = [os.path.basename(word.strip("\"'").rstrip("/")) for word in words]
    program = next((name for name in names if not _WRAPPERS.fullmatch(name)), names[0])
    stem = re.sub(r"[^a-z0-9]+", "-", re.sub(r"\.(sh|py|pl|rb|php|js)$", "", program.lower()))
    return f"{stem[:32].strip('-') or 'job'}-{hashlib.sha256(identity.encode()).hexdigest()[:6]}"


def _doubts(job: Job, given: str) -> list[str]:
    doubts = []
    if given and re.search(r"\bdate\b[^%]*\+[\"']?%", job.text):
        doubts.append(r'as in cron, the command ends at its first "%"; a date format needs "\%"')
    if "$" in job.variables.get("PATH", ""):
        doubts.append('as in cron, the "$" in PATH is not expanded')
    if job.variables.get("RANDOM_DELAY", "0") not in ("", "0"):
        doubts.append('RANDOM_DELAY is only a variable, as in Vixie cron; "jitter" delays an entry')
    return doubts
