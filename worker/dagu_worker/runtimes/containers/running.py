"""A container that is running, and that commands are run in."""

import asyncio
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiodocker import DockerError
from aiodocker.containers import DockerContainer

from dagu_common.text import shorten
from dagu_common.workflow.patterns import matcher
from dagu_worker.errors import StartError
from dagu_worker.runtimes.containers import requests
from dagu_worker.runtimes.containers.daemon import Channel, channel_over, explained
from dagu_worker.runtimes.containers.lifecycle import Containers, Warn
from dagu_worker.runtimes.containers.requests import SHELL, Plan
from dagu_worker.runtimes.guard import Deadline

READY_SECONDS = 120
_POLL_SECONDS = 0.2
_NAME = re.compile(r"/?[A-Za-z0-9][\w.-]{0,254}", re.ASCII)  # It goes into the path of a request.


@dataclass(frozen=True)
class Running:
    handle: DockerContainer
    name: str
    user: str = ""
    shared: Sequence[str] = ()

    @asynccontextmanager
    async def shell(self) -> AsyncIterator[Channel]:
        with explained(doing := f"run {SHELL} in the container {self.name}"):
            process = await self.handle.exec([SHELL], stdin=True, user=self.user)
        async with channel_over(process.start(), doing) as channel:
            yield channel


@asynccontextmanager
async def started(
    containers: Containers, plan: Plan, deadline: Deadline | None, warn: Warn
) -> AsyncIterator[Running]:
    container = plan.container
    process = requests.long_running(container)
    async with containers.made(plan, lambda _: process, "running", deadline, warn) as made:
        with explained(f"start a container of {container.image}"):
            await made.handle.start()
            try:
                await _until_ready(made.handle, plan.name, container.wait_for, container.log_pattern, warn)
            except StartError as error:
                hint = f"; its image must have {SHELL}" if container.startup == "keepalive" else ""
                raise StartError(f"{error}{hint}") from None
        yield Running(made.handle, plan.name, shared=made.shared)


async def is_running(containers: Containers, name: str) -> bool:
    with explained(f"inspect the container {name}"):
        try:
            return bool((await _handle(containers, name).show())["State"]["Running"])
        except DockerError as error:
            if error.status != 404:
                raise
    return False


async def existing(containers: Containers, name: str, user: str, warn: Warn) -> Running:
    with explained(f"use the container {name}"):
        await _until_ready(handle := _handle(containers, name), name, "started by others", "", warn)
    return Running(handle, name, user)


def _handle(containers: Containers, name: str) -> DockerContainer:
    if not _NAME.fullmatch(name):
        raise StartError(f'"{shorten(name, 200)}" is not the name of a container')
    return containers.docker.containers.container(name.removeprefix("/"))


async def _until_ready(handle: DockerContainer, name: str, wanted: str, pattern: str, warn: Warn) -> None:
    lacking = "has not answered"
    try:
        async with asyncio.timeout(READY_SECONDS):
            while lacking := _lacking(details := await handle.show(), wanted, warn):
                if details["State"]["Status"] in ("exited", "dead") and wanted != "started by others":
                    raise StartError(f"the container {name} {lacking}{await _last_words(handle)}")
                await asyncio.sleep(_POLL_SECONDS)
            lacking = f'has logged nothing that matches "{pattern}"'
            if pattern and not await _logs(handle, pattern):
                raise StartError(f"the container {name} ended, and {lacking}{await _last_words(handle)}")
    except TimeoutError:
        raise StartError(f"after {READY_SECONDS}s the container {name} {lacking}") from None


def _lacking(details: dict[str, Any], wanted: str, warn: Warn) -> str:
    state = details["State"]
    if not state["Running"]:
        has_exited = state["Status"] == "exited"
        return f"has ended, with exit code {state['ExitCode']}" if has_exited else f"is {state['Status']}"
    if wanted != "healthy":
        return ""
    if (details["Config"].get("Healthcheck") or {}).get("Test", ["NONE"]) == ["NONE"]:
        warn('"wait_for: healthy" waited only for the container to run, since its image has no health check')
        return ""
    health = (state.get("Health") or {}).get("Status") or "starting"
    return "" if health == "healthy" else f"is {health}"


async def _logs(handle: DockerContainer, pattern: str) -> bool:
    matches, unfinished = matcher(pattern), ""
    pieces: Any = handle.log(stdout=True, stderr=True, follow=True)
    async with aclosing(pieces):
        async for piece in pieces:
            lines = (unfinished + piece).split("\n")
            if any(map(matches, lines)):
                return True
            unfinished = lines[-1][-65_536:]
    return False


async def _last_words(handle: DockerContainer) -> str:
    text = " ".join("".join(await handle.log(stdout=True, stderr=True, tail=3)).split())
    return f": {text[-300:]}" if text else ""
