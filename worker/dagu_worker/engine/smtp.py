"""An SMTP client on the event loop, so that a silent server holds no thread and a stop is immediate.

TLS is used whenever the server offers it, and its certificate is then always verified. A password
is sent without TLS only over loopback.
"""

import asyncio
import base64
import re
import socket
from contextlib import suppress
from typing import NamedTuple

from dagu_common.addresses import is_loopback, join_address
from dagu_common.references import Scope
from dagu_common.text import to_bytes
from dagu_common.workflow.dag import Smtp
from dagu_worker.engine.failure import StepError
from dagu_worker.engine.letter import Letter
from dagu_worker.engine.trust import client_context, root_cause

IMPLICIT_TLS_PORT = 465
_PATIENCE_SECONDS = 60  # For each reply, and for each piece of the message to be taken.
_PIECE_BYTES = 1 << 20
_MAX_REPLY_BYTES = 64 << 10
_REPLY = re.compile(rb"(?:\d{3}-.*\n)*+(\d{3})(?: .*)?\r?\n")


class Server(NamedTuple):
    host: str
    port: int
    username: str = ""
    password: str = ""

    @staticmethod
    def of(smtp: Smtp | None, scope: Scope) -> "Server":
        if not smtp or not smtp.host:
            raise StepError('there is no mail server: set "smtp.host" in the DAG or in base.yaml')
        host, port, username = (scope.expand(text).strip() for text in (smtp.host, smtp.port, smtp.username))
        if not re.fullmatch(r"[\w.:%-]+", host):
            raise StepError(f'smtp.host must be a host name, not "{host}"')
        if not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536):
            raise StepError(f'smtp.port must be a port number, not "{port}"')
        return Server(host, int(port), username, scope.expand(smtp.password).rstrip("\r\n"))


class Reply(NamedTuple):
    code: int
    lines: list[str]

    def __str__(self) -> str:
        return f"{self.code} {' '.join(self.lines)}"


async def send(server: Server, letter: Letter) -> None:
    """Recipients that the server accepts get the letter even if it refuses others, which is an error."""
    data = await asyncio.to_thread(lambda: re.sub(rb"(?m)^\.", b"..", letter.render()))
    try:
        conversation = await _Conversation.open(server)
        try:
            await conversation.introduce()
            await conversation.deliver(letter, data)
        finally:
            conversation.close()
    except (OSError, UnicodeError, StepError) as error:
        reason = "timed out" if isinstance(error, TimeoutError) else root_cause(error)
        raise StepError(f"mail server {join_address(server.host, server.port)}: {reason}") from None


class _Conversation:
    def __init__(self, server: Server, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._server, self._reader, self._writer = server, reader, writer

    @staticmethod
    async def open(server: Server) -> "_Conversation":
        tls = await asyncio.to_thread(client_context, "smtp") if server.port == IMPLICIT_TLS_PORT else None
        async with asyncio.timeout(_PATIENCE_SECONDS):
            return _Conversation(server, *await asyncio.open_connection(server.host, server.port, ssl=tls))

    def close(self) -> None:
        self._writer.transport.abort()

    async def introduce(self) -> None:
        _expect(await self._read(), "the connection")
        offers = await self._hello()
        if "STARTTLS" in offers and not self._encrypted:
            tls = await asyncio.to_thread(client_context, "smtp")
            _expect(await self._say("STARTTLS"), "STARTTLS")
            await self._writer.start_tls(tls, server_hostname=self._server.host)
            offers = await self._hello()
        if self._server.username or self._server.password:
            await self._log_in(offers.get("AUTH", []))

    async def deliver(self, letter: Letter, data: bytes) -> None:
        _expect(
            await self._say(f"MAIL FROM:<{letter.sender.mailbox}>"), f"the sender {letter.sender.mailbox}"
        )
        replies = {each.mailbox: await self._say(f"RCPT TO:<{each.mailbox}>") for each in letter.recipients}
        refused = [f"{mailbox} ({reply})" for mailbox, reply in replies.items() if reply.code // 100 != 2]
        if len(refused) == len(replies):
            raise StepError(f"it refused {', '.join(refused)}")
        _expect(await self._say("DATA"), "the message", 3)
        for start in range(0, len(data), _PIECE_BYTES):
            await self._write(data[start : start + _PIECE_BYTES])
        _expect(await self._say("." if data.endswith(b"\r\n") else "\r\n."), "the message")
        with suppress(OSError, StepError):  # The letter is the server's by now.
            async with asyncio.timeout(1):
                await self._say("QUIT")
        if refused:
            raise StepError(f"it refused {', '.join(refused)}; the other recipients got the message")

    @property
    def _encrypted(self) -> bool:
        return self._writer.get_extra_info("ssl_object") is not None

    async def _hello(self) -> dict[str, list[str]]:
        """The extensions that the server offers, each with its arguments."""
        name = re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname()) or "localhost"
        reply = await self._say(f"EHLO {name}")
        if reply.code // 100 == 5:
            _expect(await self._say(f"HELO {name}"), "the greeting")
            return {}
        lines = (line.upper().replace("=", " ").split() for line in _expect(reply, "the greeting").lines[1:])
        return {words[0]: words[1:] for words in lines if words}

    async def _log_in(self, mechanisms: list[str]) -> None:
        username, password = self._server.username, self._server.password
        peer = self._writer.get_extra_info("peername") or [""]
        if not self._encrypted and not is_loopback(peer[0]):
            raise StepError("it does not offer STARTTLS, and a password is never sent unencrypted")
        if "PLAIN" in mechanisms:
            reply = await self._say("AUTH PLAIN " + _base64(f"\0{username}\0{password}"))
        elif "LOGIN" in mechanisms:
            reply = await self._say("AUTH LOGIN")
            for answer in (username, password):
                reply = await self._say(_base64(answer)) if reply.code == 334 else reply
        else:
            raise StepError("it offers neither AUTH PLAIN nor AUTH LOGIN; it may need no username")
        _expect(reply, f"the login of {username}")

    async def _say(self, line: str) -> Reply:
        await self._write(f"{line}\r\n".encode())
        return await self._read()

    async def _write(self, data: bytes) -> None:
        self._writer.write(data)
        async with asyncio.timeout(_PATIENCE_SECONDS):
            await self._writer.drain()

    async def _read(self) -> Reply:
        """One reply. Whatever came with it is dropped, so nothing from before TLS is believed after it."""
        data = b""
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while not (match := _REPLY.match(data)):
                if len(data) > _MAX_REPLY_BYTES or not re.match(rb"\d{3}|\d{0,2}\Z", data):
                    raise StepError("its answer is not SMTP")
                if not (more := await self._reader.read(_PIECE_BYTES)):
                    raise StepError("it closed the connection")
                data += more
        return Reply(int(match[1]), [line[4:] for line in match[0].decode(errors="replace").splitlines()])


def _expect(reply: Reply, subject: str, kind: int = 2) -> Reply:
    if reply.code // 100 != kind:
        raise StepError(f"it refused {subject}: {reply}")
    return reply


def _base64(text: str) -> str:
    return base64.b64encode(to_bytes(text)).decode()
