"""Running commands in a container or on an SSH host, through any channel to a POSIX shell there."""

import asyncio
import math
import os
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Protocol

from dagu_common.text import from_bytes
from dagu_worker.errors import StartError, StepError
from dagu_worker.link import lease
from dagu_worker.runtimes import remote_script
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.runtimes.process_tree import KILL_SECONDS, ProcessTree
from dagu_worker.runtimes.remote_script import FOLDER, OUTPUT_FILE, Command, Splitter
from dagu_worker.runtimes.runtime import Supervision
from dagu_worker.runtimes.usage import Usage

_READY_SECONDS = 60
_TIME = re.compile(rb"([0-9]+)m ?([0-9]+(?:[.,][0-9]+)?)s")


class Channel(Protocol):
    """To a shell that reads its program from standard input."""

    async def send(self, data: bytes) -> None:
        """It does not fail when the channel has broken, since `receive` then ends."""

    async def receive(self, stdout: Writer, stderr: Writer) -> None:
        """Until the shell's output ends, or the channel breaks."""


@dataclass
class RemoteRuntime:
    """It serves one execution of one step."""

    name: str  # Such as `deploy@web1`.
    open: Callable[[], AbstractAsyncContextManager[Channel]]
    warn: Callable[[str], None]
    output_limit: int
    outputs: bytes | None = None  # If it is set, each command finds this in OUTPUT_FILE, and may add to it.
    _files: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def temporary_file(self, text: str, suffix: str) -> Iterator[str]:
        path = f"{FOLDER}/{len(self._files)}.{suffix}"
        self._files[path] = text
        try:
            yield path
        finally:
            del self._files[path]

    async def run(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        cwd: str,
        stdout: Writer,
        stderr: Writer | None,
        supervision: Supervision,
    ) -> int:
        files = self._files | ({} if self.outputs is None else {OUTPUT_FILE: from_bytes(self.outputs)})
        mark, number = (supervision.tree or ProcessTree()).mark, supervision.signal.name.removeprefix("SIG")
        command = Command(argv, env, cwd, files, not stderr, mark, number, self.output_limit)
        async with self.open() as channel:
            call = _Call(self, channel, stdout, stderr or stdout, supervision)
            try:
                return await call.run(command)
            finally:
                call.close()


class _Call:
    def __init__(
        self,
        runtime: RemoteRuntime,
        channel: Channel,
        stdout: Writer,
        stderr: Writer,
        supervision: Supervision,
    ) -> None:
        self._runtime, self._channel, self._supervision = runtime, channel, supervision
        self._word, self._heard = os.urandom(12).hex(), dict[str, bytes]()
        self._usage = supervision.usage or Usage()
        self._changed = asyncio.Event()
        self._has_started = False
        self._greeting = bytearray()  # What the far side printed before the command started.
        self._orders: asyncio.Queue[bytes] = asyncio.Queue()
        streams = (Splitter(self._word, self._gated(each), self._hear).feed for each in (stdout, stderr))
        self._sending = asyncio.create_task(self._send_orders())
        self._receiving = asyncio.create_task(channel.receive(*streams))
        self._receiving.add_done_callback(lambda _: self._changed.set())

    async def run(self, command: Command) -> int:
        self._orders.put_nowait(remote_script.program(command, self._word))
        if not await _within(_READY_SECONDS, self._until("ready")):
            said = from_bytes(bytes(self._greeting)).strip()
            raise StartError(f"no POSIX shell started on {self._runtime.name}{said and ': '}{said[-300:]}")
        await self._supervision.cleared()
        deadline = self._supervision.deadline
        self._has_started = True
        self._order(f"go {_seconds_until(deadline.at) if deadline else ''}")
        with deadline.followed_by(self._extend) if deadline else nullcontext():
            try:
                if not await self._until("exit", "drained"):
                    raise StepError(
                        f"the connection to {self._runtime.name} broke while the command was running, "
                        "so its fate is unknown"
                    )
            except asyncio.CancelledError:
                await self._stop()
                raise
        self._order("done")
        await _within(KILL_SECONDS, self._until("over"))
        if "outputs" in self._heard and self._runtime.outputs is not None:
            self._runtime.outputs = self._heard["outputs"].removesuffix(b".")
        return int(self._heard["exit"])

    def close(self) -> None:
        self._sending.cancel()
        self._receiving.cancel()

    async def _stop(self) -> None:
        """Being cancelled ends the grace, and never the killing."""
        with suppress(TimeoutError, asyncio.CancelledError):
            async with asyncio.timeout(self._supervision.grace()):
                self._order("stop")
                await self._until("exit")
                self._order("settle")
                await asyncio.wait([self._receiving])
        self._order("kill")
        end = lease.now() + KILL_SECONDS
        while not self._receiving.done() and (left := end - lease.now()) > 0:
            with suppress(asyncio.CancelledError):
                await asyncio.wait([self._receiving], timeout=left)
        if not self._receiving.done():
            self._runtime.warn(
                f"{self._runtime.name} did not confirm the stop, so a command's fate is unknown"
            )

    async def _until(self, *kinds: str) -> bool:
        """Whether these were heard before the channel ended."""
        while not (has_heard := self._heard.keys() >= set(kinds)) and not self._receiving.done():
            self._changed.clear()
            await self._changed.wait()
        if not has_heard:
            self._receiving.result()
        return has_heard

    def _hear(self, kind: str, text: bytes) -> None:
        if kind == "memory" and text.isdigit():
            self._usage.peak_bytes = max(self._usage.peak_bytes, int(text) * 1024)
        elif kind == "times":  # The shell's own two, and then its children's.
            times = _TIME.findall(text)[2:4]
            self._usage.add(sum(60 * int(whole) + float(rest.replace(b",", b".")) for whole, rest in times))
        self._heard[kind] = text
        self._changed.set()

    def _gated(self, writer: Writer) -> Writer:
        """What a login prints is no part of a step's output."""
        return lambda data: writer(data) if self._has_started else self._greeting.extend(data[-1000:])

    def _extend(self, at: float) -> None:
        self._order(f"lease {_seconds_until(at)}")

    def _order(self, line: str) -> None:
        self._orders.put_nowait(f"{line}\n".encode())

    async def _send_orders(self) -> None:
        while True:
            await self._channel.send(await self._orders.get())


async def _within(seconds: float, waiting: Awaitable[bool]) -> bool:
    try:
        return await asyncio.wait_for(waiting, seconds)
    except TimeoutError:
        return False


def _seconds_until(at: float) -> str:
    """Not every `sleep` takes a fraction. One that fails on it ends the command early, which is safe."""
    left = max(0.0, at - lease.now())
    return "" if left == math.inf else str(int(left)) if left >= 10 else f"{left:.1f}"
