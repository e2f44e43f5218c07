"""Sends mail with aiosmtplib, so that a silent server holds no thread and a stop is immediate.

TLS is used whenever the server offers it, and its certificate is then always verified. A password
is sent without TLS only over loopback.
"""

import asyncio
import importlib
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple, cast

from dagu_common.protocol.addresses import is_loopback, join_address
from dagu_common.text import to_bytes
from dagu_common.workflow.dag import Smtp
from dagu_worker.errors import StepError
from dagu_worker.steps.mail.message import Message
from dagu_worker.steps.tls_client import client_context, root_cause
from dagu_worker.values.environment import Environment

if TYPE_CHECKING:
    from aiosmtplib import SMTP

IMPLICIT_TLS_PORT = 465
_PATIENCE_SECONDS = 60  # For each reply, and for each piece of the message to be taken.
_PIECE_BYTES = 256 << 10
_POLL_SECONDS = 0.005
_FULL_NAME = re.compile(r"(?:[A-Za-z0-9-]+\.)+[A-Za-z][A-Za-z0-9-]*")


class Server(NamedTuple):
    host: str
    port: int
    username: str = ""
    password: str = ""

    @staticmethod
    async def of(smtp: Smtp | None, environment: Environment) -> "Server":
        if not smtp or not smtp.host:
            raise StepError('there is no mail server: set "smtp.host" in the DAG or in base.yaml')
        host, port, username = map(
            str.strip, await environment.resolve_all([smtp.host, smtp.port, smtp.username])
        )
        if not re.fullmatch(r"[\w.:%-]+", host):
            raise StepError(f'smtp.host must be a host name, not "{host}"')
        if not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536):
            raise StepError(f'smtp.port must be a port number, not "{port}"')
        scope = (
            environment.seeing_host() if environment.classic else environment
        ).scope  # A password's backticks are text.
        return Server(host, int(port), username, scope.expand(smtp.password).rstrip("\r\n"))


async def send(server: Server, message: Message) -> None:
    """Recipients that the server accepts get the message even if it refuses others, which is an error."""
    await asyncio.to_thread(importlib.import_module, "aiosmtplib")  # Too slow for the event loop.
    data = await asyncio.to_thread(_on_the_wire, message)
    try:
        async with _connected(server) as client:
            await _introduce(client)
            if server.username or server.password:
                await _log_in(client, server)
            await _deliver(client, message, data)
    except (OSError, ValueError, StepError) as error:
        raise StepError(f"mail server {join_address(server.host, server.port)}: {_reason(error)}") from None


def _on_the_wire(message: Message) -> bytes:
    """Whole lines, none of which can be taken for the dot that ends the message."""
    data = message.render().replace(b"\n.", b"\n..")
    return data if data.endswith(b"\r\n") else data + b"\r\n"


@asynccontextmanager
async def _connected(server: Server) -> AsyncIterator["SMTP"]:
    from aiosmtplib import SMTP

    tls = await asyncio.to_thread(client_context, "smtp") if server.port == IMPLICIT_TLS_PORT else None
    client = SMTP(
        hostname=server.host,
        port=server.port,
        use_tls=tls is not None,
        tls_context=tls,
        start_tls=False,
        local_hostname="localhost",  # Never sent. Without one, connecting waits for a look-up of our name.
        timeout=None,  # Its timeouts use `wait_for`, which before Python 3.12 can swallow a stop.
    )
    async with _asking("the connection"):
        await client.connect()
    transport = cast(asyncio.Transport, client.transport)
    try:
        yield client
    finally:
        if transport:
            transport.abort()  # Closing would go on sending what is buffered.


async def _introduce(client: "SMTP") -> None:
    await _greet(client)
    if client.supports_extension("starttls") and not client.use_tls:
        tls = await asyncio.to_thread(client_context, "smtp")
        async with _asking("STARTTLS"):
            await client.starttls(tls_context=tls)
        await _greet(client)


async def _greet(client: "SMTP") -> None:
    from aiosmtplib import SMTPHeloError

    name = _own_name(client.get_transport_info("sockname")[0])
    async with _asking("the greeting"):
        try:
            await client.ehlo(hostname=name)
        except SMTPHeloError as error:
            if error.code // 100 != 5:
                raise
            await client.helo(hostname=name)


def _own_name(address: str) -> str:
    """A full name or an address literal, since strict servers refuse a bare host name."""
    if _FULL_NAME.fullmatch(name := socket.gethostname()):
        return name
    return f"[IPv6:{address.partition('%')[0]}]" if ":" in address else f"[{address}]"


async def _log_in(client: "SMTP", server: Server) -> None:
    """With one mechanism. `client.login` would try a wrong password with each, which locks accounts."""
    peer = client.get_transport_info("peername") or [""]
    if not client.get_transport_info("ssl_object") and not is_loopback(peer[0]):
        raise StepError("it does not offer STARTTLS, and a password is never sent unencrypted")
    if not {"plain", "login"} & set(client.server_auth_methods):
        raise StepError("it offers neither AUTH PLAIN nor AUTH LOGIN; it may need no username")
    log_in = client.auth_plain if "plain" in client.server_auth_methods else client.auth_login
    async with _asking(f"the login of {server.username}"):
        await log_in(to_bytes(server.username), to_bytes(server.password))


async def _deliver(client: "SMTP", message: Message, data: bytes) -> None:
    async with _asking(f"the sender {message.sender.mailbox}"):
        await client.mail(message.sender.mailbox)
    mailboxes = message.mailboxes
    refused = [refusal for mailbox in mailboxes if (refusal := await _offer(client, mailbox))]
    if len(refused) == len(mailboxes):
        raise StepError(f"it refused {', '.join(refused)}")
    await _transfer(client, data)
    with suppress(OSError, StepError):  # The message is the server's by now.
        async with asyncio.timeout(1), _asking("QUIT"):
            await client.quit()
    if refused:
        raise StepError(f"it refused {', '.join(refused)}; the other recipients got the message")


async def _offer(client: "SMTP", mailbox: str) -> str | None:
    """The refusal, if the server does not take this recipient."""
    from aiosmtplib import SMTPRecipientRefused

    async with _asking(mailbox):
        try:
            await client.rcpt(mailbox)
        except SMTPRecipientRefused as error:
            if error.code // 100 != 2:  # The library takes 252, "will try to deliver", for a refusal.
                return f"{mailbox} ({_reply(error.code, error.message)})"
    return None


async def _transfer(client: "SMTP", data: bytes) -> None:
    """In pieces. `client.data` would scan it all on the event loop, and time the upload as one reply."""
    await _command(client, b"DATA", expect=3)
    transport = cast(asyncio.Transport, client.transport)
    for start in range(0, len(data), _PIECE_BYTES):
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while client.is_connected and transport.get_write_buffer_size() > _PIECE_BYTES:
                await asyncio.sleep(_POLL_SECONDS)
        if client.is_connected:
            transport.write(data[start : start + _PIECE_BYTES])
            await asyncio.sleep(0)
    await _command(client, b".", expect=2)


async def _command(client: "SMTP", line: bytes, expect: int) -> None:
    async with _asking("the message"):
        code, text = await client.execute_command(line)
    if code // 100 != expect:
        raise StepError(f"it refused the message: {_reply(code, text)}")


@asynccontextmanager
async def _asking(subject: str) -> AsyncIterator[None]:
    """Bounds the wait for the server, and words its refusal."""
    from aiosmtplib import SMTPResponseException, SMTPStatus

    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            yield
    except SMTPResponseException as error:
        if error.code == SMTPStatus.invalid_response:
            raise StepError("its answer is not SMTP") from None
        raise StepError(f"it refused {subject}: {_reply(error.code, error.message)}") from None


def _reply(code: int, text: str) -> str:
    return " ".join([str(code), *to_bytes(text).decode(errors="replace").splitlines()])


def _reason(error: Exception) -> str:
    from aiosmtplib import SMTPServerDisconnected

    if isinstance(error, StepError):
        return str(error)
    if isinstance(error, TimeoutError):
        return "timed out"
    cause = error.__cause__ or error
    hung_up = isinstance(cause, SMTPServerDisconnected) and not cause.__cause__
    return "it closed the connection" if hung_up else root_cause(error)
