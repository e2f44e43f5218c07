"""Importing a crontab: a DAG file for each job, and a remark on whatever could not be carried over."""

import os
import pwd
import secrets
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from enum import StrEnum
from typing import NamedTuple

from dagu_common import yamltree
from dagu_common.config import Config
from dagu_common.errors import ConflictError, InvalidError, explain
from dagu_common.text import decode_within, read_text, shorten, snake_case
from dagu_common.workflow.definition import MAX_FILE_BYTES, freeze
from dagu_common.zones import host_zone, zone_named
from dagu_coordinator.catalog.rewrites import when_whole
from dagu_coordinator.operations.imports.crontab_dags import AS_CRON_DOES, SENDMAIL_FOLDERS, Account, convert
from dagu_coordinator.operations.imports.crontab_lines import Job, Remark, read_lines
from dagu_coordinator.service.installation import Installation

MAX_BYTES = 1 << 20
_MAX_WRITTEN = 64 << 20  # Every file repeats the variables.
# Keys of base.yaml that the files set themselves, or that change nothing of how a job runs.
_HARMLESS = {
    *AS_CRON_DOES,
    *("labels", "tags", "description", "group", "type", "working_dir", "shell", "queue", "max_active_runs"),
    *("catchup_window", "overlap_policy", "hist_retention_days", "hist_retention_runs", "smtp"),
}


class Outcome(StrEnum):
    CREATED = "created"
    PLANNED = "planned"  # In a dry run.
    UNCHANGED = "unchanged"
    KEPT = "kept"  # Another file has its name.


@dataclass(frozen=True)
class Request:
    data: bytes
    source: str  # What to call it in an error.
    system: bool = False
    user: str = ""  # Whom the steps will run as. Default: this process's user.
    zone: str = ""  # Cron's. Default: this host's.
    folder: str = ""  # Default: the DAG folder.
    dry_run: bool = False


class File(NamedTuple):
    number: int  # Of its line.
    name: str
    path: str
    spec: str
    outcome: Outcome


class Imported(NamedTuple):
    files: list[File]
    remarks: list[Remark]


def import_crontab(installation: Installation, request: Request) -> Imported:
    lines = list(read_lines(decode_within(request.data, request.source, MAX_BYTES), system=request.system))
    jobs = [each for each in lines if isinstance(each, Job)]
    remarks = [each for each in lines if isinstance(each, Remark)]
    planned = _plan(installation, request, jobs, remarks)
    if not request.folder:
        installation.catalog.scan()
    taken = {name for file in installation.catalog.files for name in (file.name, file.file_name)}
    files = [_place(file, request, is_taken=file.name in taken and not request.folder) for file in planned]
    kept = (file for file in files if file.outcome is Outcome.KEPT)
    remarks += [Remark(each.number, f"{each.name} exists and differs; it is kept", True) for each in kept]
    numbers = {file.number for file in files}
    if carried := [job for job in jobs if job.number in numbers]:
        remarks += [Remark(0, text) for text in _general_remarks(installation, carried)]
    return Imported(files, sorted(remarks, key=lambda remark: (not remark.number, remark.number)))


def _plan(installation: Installation, request: Request, jobs: list[Job], remarks: list[Remark]) -> list[File]:
    account, zone = _account(request.user), _zone(request.zone)
    names_zone = bool(request.zone) or str(zone) != str(installation.config.zone)
    folder = request.folder or installation.config.dags_dir
    files, seen, size = [], Counter[str](), 0
    for job in jobs:
        try:
            _check_user(job, account)
            name, spec, doubts = convert(job, account, zone, names_zone=names_zone)
            seen[name] += 1
            name += f"-{seen[name]}" * (seen[name] > 1)  # Cron runs a repeated line twice.
            installation.loader.load(freeze(f"{name}.yaml", spec, ""))
        except (ValueError, InvalidError) as error:
            remarks.append(Remark(job.number, shorten(str(error), 500), is_left_out=True))
            continue
        if (size := size + len(spec)) > _MAX_WRITTEN:
            raise InvalidError("the DAG files would pass the limit of 64 MiB; import the table in parts")
        files.append(File(job.number, name, os.path.join(folder, f"{name}.yaml"), spec, Outcome.PLANNED))
        remarks += [Remark(job.number, doubt) for doubt in doubts]
    return files


def _account(name: str) -> Account:
    try:
        found = pwd.getpwnam(name) if name else pwd.getpwuid(os.getuid())
    except (KeyError, ValueError):
        which = f'named "{shorten(name, 80)}"' if name else f"for the user id {os.getuid()}"
        raise InvalidError(f"this machine has no account {which}, from which to take HOME") from None
    return Account(found.pw_name, found.pw_dir)


def _zone(name: str) -> tzinfo:
    try:
        return zone_named(name) if name else host_zone()
    except ValueError as error:
        raise InvalidError(str(error)) from None


def _check_user(job: Job, account: Account) -> None:
    if job.user and job.user != account.name:
        raise ValueError(
            f'it is for the user "{shorten(job.user, 80)}", and steps will run as {account.name}; '
            "import it for a scheduler of that user"
        )
    # `mail` and `backup` are accounts too, and their programs may not be installed yet.
    first, following, *_ = *job.text.split(), "-", "-"
    is_program = following[0] in "-<>" or shutil.which(first, path=job.variables.get("PATH", "/usr/bin:/bin"))
    if not job.user and not is_program:
        with suppress(KeyError):
            pwd.getpwnam(first)
            raise ValueError(f'"{first}" is a user and not a command; import this as a system table')


def _place(file: File, request: Request, *, is_taken: bool) -> File:
    if not is_taken and not os.path.lexists(file.path):
        if request.dry_run:
            return file
        try:
            # A crontab is private, and its variables may be passwords.
            if _create(file, 0o666 if _account(request.user).name != _own_name() else 0o600):
                return file._replace(outcome=Outcome.CREATED)
        except OSError as error:
            raise ConflictError(f"cannot write {file.path}: {error.strerror or explain(error)}") from None
    with suppress(InvalidError):
        if read_text(file.path, MAX_FILE_BYTES) == file.spec:
            return file._replace(outcome=Outcome.UNCHANGED)
    return file._replace(outcome=Outcome.KEPT)


def _own_name() -> str:
    with suppress(InvalidError):
        return _account("").name
    return ""


def _create(file: File, mode: int) -> bool:
    """Whole or not at all, and never over another file."""
    os.makedirs(folder := os.path.dirname(file.path), exist_ok=True)
    draft = os.path.join(folder, f".{secrets.token_hex(8)}")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as opened:
            opened.write(file.spec.encode())
            opened.flush()
            os.fsync(opened.fileno())
        os.link(draft, file.path)
    except FileExistsError:
        return False
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
    return True


def _general_remarks(installation: Installation, jobs: list[Job]) -> Iterator[str]:
    if any("MAILTO" not in job.variables for job in jobs):
        yield "without MAILTO, cron mails a job's output to its owner; here it is only kept in the run's log"
    mailing = next((job for job in jobs if job.variables.get("MAILTO")), None)
    if mailing and not shutil.which("sendmail", path=f"{mailing.variables.get('PATH')}:{SENDMAIL_FOLDERS}"):
        yield 'MAILTO needs sendmail, as in cron, and this machine has none; "mail_on" can use SMTP instead'
    if inherited := _inherited_keys(installation):
        yield f"unlike cron's jobs, these DAGs inherit {', '.join(inherited)} from base.yaml"
    if Config.execution_mode.shown(installation.config) == "distributed":
        yield 'default_execution_mode is distributed, so the jobs run on any worker; set "worker_selector"'


def _inherited_keys(installation: Installation) -> list[str]:
    base = installation.catalog.base
    with suppress(InvalidError):  # A broken one is for `validate` to explain.
        documents = yamltree.parse(when_whole(base.read), base.path)
        keys = (snake_case(key) for each in documents if isinstance(each, dict) for key in each if each[key])
        return sorted(key for key in keys if key not in _HARMLESS and not key.startswith("x-"))
    return []
