"""A worker of several processes, for a machine on which one core cannot start all the steps.

Each process has its own session and its share of the slots, so nothing passes through the supervisor. It
gives them one identity, answers `/health` for all, passes signals on, and replaces one that dies.
"""

import asyncio
import json
import os
import pickle
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from typing import Any

from dagu_cli import processes, worker_process
from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError
from dagu_common.health import Health

_MAIN = "from dagu_cli.worker_process import main; main()"
_SILENCE_SECONDS = 30
_RESTART_SECONDS = 1


class Supervisor:
    def __init__(self, config: Config) -> None:
        self._config, self._health = config, Health()
        self._identity = worker_process.identity_of(config)._replace(supervisor=os.urandom(16).hex())
        self._count = min(config.worker_processes, config.worker_slots)
        self._reports: dict[int, dict[str, Any]] = {}
        self._channels: set[asyncio.StreamWriter] = set()
        self._order, self._error = b"", ""

    async def run(self) -> None:
        worker_process.coordinators_of(self._config)  # A mistake is then reported once.
        processes.on_signals(lambda: self._give(b"drain\n"), lambda: self._give(b"halt\n"))
        with tempfile.TemporaryFile() as locks:
            async with worker_process.serving(self._config, self._identity.id, self._health, self._details):
                await asyncio.gather(*(self._keep(number, locks.fileno()) for number in range(self._count)))
                if self._error:
                    raise DaguError(self._error)

    def _details(self) -> dict[str, object]:
        reports = self._reports.values()
        return {
            "connected": sum(each["connected"] for each in reports) == self._count,
            "draining": bool(self._order),
            "activeRuns": sum(each["activeRuns"] for each in reports),
        }

    def _give(self, order: bytes) -> None:
        self._order = order
        for channel in self._channels:
            channel.write(order)

    async def _keep(self, number: int, locks: int) -> None:
        self._health.advanced(f"process {number}", within=_SILENCE_SECONDS)
        while not self._order:
            status = await self._run_once(number, locks)
            if not self._order:
                logfmt.error("A process of the worker has ended; starting another", status=status)
                await asyncio.sleep(_RESTART_SECONDS)
        self._health.forget(f"process {number}")

    async def _run_once(self, number: int, locks: int) -> int:
        ours, theirs = socket.socketpair()
        identity = self._identity._replace(instance=os.urandom(16).hex(), process=number)
        slots = len(range(number, self._config.worker_slots, self._count))
        given = worker_process.Assignment(
            self._config, logfmt.current_level(), identity, slots, theirs.fileno(), locks
        )
        with theirs:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-c", _MAIN),
                stdin=subprocess.PIPE,
                pass_fds=(given.channel, locks),
                start_new_session=True,  # Or a Ctrl-C could reach it before it is ready for one.
            )
        reader, channel = await asyncio.open_connection(sock=ours)
        self._channels.add(channel)
        channel.write(self._order)
        await asyncio.gather(process.communicate(pickle.dumps(given)), self._listen(number, reader))
        self._channels.remove(channel)
        self._reports.pop(number, None)
        channel.close()
        return await process.wait()

    async def _listen(self, number: int, reader: asyncio.StreamReader) -> None:
        with suppress(OSError, ValueError):  # It died in the middle of a line.
            async for line in reader:
                report = json.loads(line)
                if "error" in report:
                    self._error = report["error"]
                    self._give(self._order or b"drain\n")
                    continue
                self._reports[number] = report
                self._health.advanced(f"process {number}", within=_SILENCE_SECONDS)
                if report["problems"]:
                    self._health.failed(f"process {number}", "; ".join(report["problems"].values()))
