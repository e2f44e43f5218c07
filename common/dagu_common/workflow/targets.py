"""Where a command runs, if not on its worker: in a container, or on a host over SSH.

A value that holds a reference is checked again once that is expanded.
"""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from dagu_common.clock import parse_duration
from dagu_common.text import shorten
from dagu_common.workflow import patterns
from dagu_common.workflow.fields import Env, Filled, Node, Words, listed, shaped, written_as
from dagu_common.yamltree import typed

PORT = re.compile(
    r"(?:(?:(?P<address>[0-9.]+|\[[0-9a-fA-F:]+\]):)?(?P<outer>[0-9]{0,5}):)?"
    r"(?P<inner>[0-9]{1,5})(?:/(?P<protocol>tcp|udp|sctp))?"
)
_COLON = re.compile(r"\$\{[^}]*+\}|(:)")
_FOR_EXISTING = {"exec", "user", "working_dir", "env", "shell"}


def _unless_referring(check: Callable[[str], object]) -> AfterValidator:
    def validate(text: str) -> str:
        if "$" not in text:
            check(text)
        return text

    return AfterValidator(validate)


def _one_of(*choices: str) -> AfterValidator:
    def check(text: str) -> None:
        if text not in choices:
            raise ValueError(
                f'expected {", ".join(choices[:-1])} or {choices[-1]}, not "{shorten(text, 60)}"'
            )

    return _unless_referring(check)


def volume_parts(text: str) -> list[str]:
    """It is split at the colons that are outside references."""
    cuts = [-1, *(match.start() for match in _COLON.finditer(text) if match[1]), len(text)]
    return [text[start + 1 : end] for start, end in pairwise(cuts)]


def check_volume(parts: list[str]) -> None:
    modes = set(parts[2].split(",")) if len(parts) == 3 else set()
    is_whole = len(parts) in (2, 3) and parts[0] and parts[1].startswith("/")
    if not is_whole or not modes <= {"ro", "rw", "z", "Z"} or any(":" in part for part in parts):
        raise ValueError(f'"{shorten(":".join(parts), 200)}" is not SOURCE:/TARGET, with :ro or :rw at most')


def _check_published(text: str) -> None:
    if not (port := PORT.fullmatch(text)) or max(int(port["inner"]), int(port["outer"] or 0)) > 65_535:
        raise ValueError(f'"{shorten(text, 60)}" is not a port such as 80, 8080:80 or 127.0.0.1:8080:80/udp')


def _check_port(text: str) -> None:
    if not re.fullmatch("[0-9]{1,5}", text) or not 0 < int(text) < 65_536:
        raise ValueError(f'"{shorten(text, 60)}" is not a port')


def _pull(value: Any) -> Any:
    """It was once true or false."""
    return {True: "always", False: "never"}[meant] if isinstance(meant := typed(value), bool) else value


PullPolicy = Annotated[str, _one_of("always", "missing", "never", "fallback"), shaped(_pull, str | bool)]
Volumes = Annotated[
    tuple[Annotated[str, _unless_referring(lambda text: check_volume(volume_parts(text)))], ...],
    shaped(listed, str | list[str]),
]
Ports = Annotated[
    tuple[Annotated[str, _unless_referring(_check_published)], ...], shaped(listed, str | list[str | int])
]


class Container(Node):
    image: str = ""
    exec: str = ""  # The name of one that is already running.
    name: str = ""
    pull_policy: PullPolicy = "missing"
    platform: str = ""
    user: str = ""
    working_dir: str = ""
    env: Env = ()
    shell: Words = ()
    volumes: Volumes = ()
    ports: Ports = ()
    network: str = ""
    startup: Annotated[str, _one_of("keepalive", "entrypoint", "command")] = "keepalive"
    command: Words = ()
    wait_for: Annotated[str, _one_of("running", "healthy")] = "running"
    log_pattern: Annotated[str, AfterValidator(patterns.checked)] = ""
    restart_policy: Annotated[str, _one_of("no", "always", "unless-stopped")] = "no"
    keep_container: bool = False

    renames = {"container_name": "name", "work_dir": "working_dir"}

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"exec": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if bool(self.image.strip()) == bool(self.exec.strip()):
            raise ValueError('give one of "image" and "exec"')
        if self.exec and (extra := sorted(self.model_fields_set - _FOR_EXISTING)):
            raise ValueError(f'"{extra[0]}" cannot be used with "exec", since that container exists already')
        if self.startup == "command" and not self.command:
            raise ValueError('"startup: command" needs "command"')
        return self


class RegistryAuth(Node):
    username: str = ""
    password: str = ""
    auth: str = ""  # Both of those, as Docker's config.json has them.

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"auth": value} if isinstance(value, str) else value


class Login(Node):
    renames = {"ip": "host"}

    host: Filled
    """The host's name or address."""
    port: Annotated[str, _unless_referring(_check_port), written_as(str | int)] = "22"
    """Its port."""
    user: Filled
    """The account."""
    key: str = ""
    """The file of a private key. By default, those in `~/.ssh` and an agent's."""
    passphrase: str = ""
    """What the key is encrypted with."""
    password: str = ""
    """The account's password."""


class Ssh(Login):
    strict_host_key: bool = True
    """Refuse a host, or a bastion, whose key is not known."""
    known_host_file: str = "~/.ssh/known_hosts"
    """The known keys."""
    timeout: Annotated[str, _unless_referring(parse_duration)] = "30s"
    """For connecting and logging in."""
    shell: Words = ()
    """The shell on the host. By default the account's own, or `sh` if that is of another family."""
    bastion: Login | None = None
    """A host to connect through."""
