"""Connections to SSH hosts, and channels to a shell there. Only a step that needs the extra imports this."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

import asyncssh

from dagu_common.clock import SECOND, parse_duration
from dagu_common.workflow.targets import Login, Ssh
from dagu_worker.errors import StartError
from dagu_worker.file_access import joined, read_file
from dagu_worker.runtimes.pipes import Writer

Connection = asyncssh.SSHClientConnection
_KEEPALIVE_SECONDS, _KEEPALIVES = 10, 3
_MAX_FILE_BYTES = 16 << 20
_READ_BYTES = 256 << 10

logging.getLogger("asyncssh").setLevel(logging.WARNING)


def describe(login: Login) -> str:
    return f"{login.user}@{login.host}{'' if login.port == '22' else f':{login.port}'}"


@asynccontextmanager
async def connected(target: Ssh, cwd: str) -> AsyncIterator[Connection]:
    """Neither `~/.ssh/config` nor the system's is read, so a file means the same on every worker."""
    async with AsyncExitStack() as stack:
        connection = None
        for login in filter(None, (target.bastion, target)):
            connection = await _connect(login, target, cwd, connection)
            stack.callback(connection.close)
        assert connection
        yield connection


async def _connect(login: Login, target: Ssh, cwd: str, tunnel: Connection | None) -> Connection:
    seconds = parse_duration(target.timeout) / SECOND
    try:
        async with asyncio.timeout(seconds or None):
            options = await asyncio.to_thread(_credentials, login, target, cwd)
            return await asyncssh.connect(
                login.host,
                int(login.port),
                username=login.user,
                tunnel=tunnel,
                config=None,
                gss_host=None,
                x509_trusted_certs=None,
                login_timeout=0,
                keepalive_interval=_KEEPALIVE_SECONDS,
                keepalive_count_max=_KEEPALIVES,
                **options,
            )
    except TimeoutError:
        reason = f"no answer within {seconds:g}s"
    except asyncssh.HostKeyNotVerifiable:
        reason = (
            f"its host key is not in {target.known_host_file}, or differs from the one there; "
            f"if you trust the host, add the output of: ssh-keyscan -p {login.port} {login.host}"
        )
    except asyncssh.PermissionDenied:
        tried = ["key"] * bool(login.key or not login.password) + ["password"] * bool(login.password)
        reason = f"it refused the {' and the '.join(tried)}"
    except (asyncssh.Error, asyncssh.ChannelOpenError) as error:
        reason = error.reason
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
    except ValueError as error:
        reason = str(error)
    raise StartError(
        f"cannot connect to {'' if login is target else 'the bastion '}{describe(login)}: {reason}"
    )


def _credentials(login: Login, target: Ssh, cwd: str) -> dict[str, Any]:
    options: dict[str, Any] = {"password": login.password or None, "known_hosts": None}
    if login.key:
        options |= {"client_keys": [_private_key(login, cwd)], "agent_path": None}
    elif login.password:
        options["client_keys"] = None
    else:
        options |= {"passphrase": login.passphrase or None, "ignore_encrypted": True}
    if target.strict_host_key:
        options["known_hosts"] = _known_hosts(joined(cwd, target.known_host_file))
    return options


def _known_hosts(path: str) -> asyncssh.SSHKnownHosts:
    """As OpenSSH does, it passes over a damaged line, for which the library would refuse the whole file."""
    known = asyncssh.SSHKnownHosts()
    data = read_file(path, _MAX_FILE_BYTES, "read") if os.path.exists(path) else b""
    for line in data.decode("utf-8-sig", errors="replace").splitlines():
        with suppress(ValueError):
            known.load(line)
    return known


def _private_key(login: Login, cwd: str) -> Any:
    """With its certificate, if one lies beside it."""
    if "PRIVATE KEY" in login.key:
        raise ValueError('"key" is the path of a file, and not the key itself')
    data = read_file(path := joined(cwd, login.key), _MAX_FILE_BYTES, "read the key")
    try:
        key = asyncssh.import_private_key(data, login.passphrase or None)
    except (asyncssh.KeyImportError, asyncssh.KeyEncryptionError) as error:
        raise ValueError(f"cannot use the key {path}: {error}") from None
    return (key, f"{path}-cert.pub") if os.path.isfile(f"{path}-cert.pub") else key


class _Channel:
    def __init__(self, process: "asyncssh.SSHClientProcess[bytes]") -> None:
        self._process = process

    async def send(self, data: bytes) -> None:
        with suppress(OSError, asyncssh.Error):
            self._process.stdin.write(data)

    async def receive(self, stdout: Writer, stderr: Writer) -> None:
        await asyncio.gather(_copy(self._process.stdout, stdout), _copy(self._process.stderr, stderr))


async def _copy(reader: "asyncssh.SSHReader[bytes]", writer: Writer) -> None:
    with suppress(OSError, asyncssh.Error):
        while data := await reader.read(_READ_BYTES):
            writer(data)


@asynccontextmanager
async def shell_on(connection: Connection) -> AsyncIterator[_Channel]:
    try:
        process = await connection.create_process("exec /bin/sh", encoding=None)
    except (OSError, asyncssh.Error) as error:
        raise StartError(f"the SSH host did not start the command: {error}") from None
    try:
        yield _Channel(process)
    finally:
        process.close()
