"""Making containers, and seeing to it that none is left behind."""

import asyncio
import math
import os
import stat
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from aiodocker import DockerError
from aiodocker.containers import DockerContainer

from dagu_common.workflow.targets import Container
from dagu_worker.errors import StartError
from dagu_worker.runtimes.containers import daemon, images, requests
from dagu_worker.runtimes.containers.daemon import KEEP_LABEL, OWNER_LABEL, TOKEN_LABEL, explained
from dagu_worker.runtimes.containers.guard import ContainerGuard, sweep
from dagu_worker.runtimes.containers.requests import SHELL, Plan
from dagu_worker.runtimes.guard import Deadline

T = TypeVar("T")
Warn = Callable[[str], None]
Process = Callable[[Sequence[str]], Mapping[str, Any]]  # What a container runs, given the paths that it sees.
_REMOVAL_SECONDS = 30
_GIVE_BACK = 'for path; do chown -hR "$(stat -c %u:%g "$path")" "$path"; done'


@dataclass(frozen=True)
class Made:
    handle: DockerContainer
    shared: Sequence[str]  # The paths of the worker's that it really sees.


class Containers:
    """Those of one worker process."""

    def __init__(self, _: object = None) -> None:
        self.docker, self._guard = daemon.connect(), ContainerGuard()
        self._tokens: set[str] = set()  # Of those that may exist.
        self._has_swept = False
        self._unenforced: list[str] | None = None
        self._cores = 0

    async def close(self) -> None:
        self._guard.close(is_clean=not self._tokens)
        await self.docker.close()

    async def image(self, plan: Plan, warn: Warn) -> dict[str, Any]:
        container = plan.container
        if not self._has_swept:
            with explained("list containers"):
                await sweep(self.docker)
            self._has_swept = True
        return await images.obtain(
            self.docker, container.image, container.pull_policy, container.platform, plan.auths, warn
        )

    @asynccontextmanager
    async def made(
        self, plan: Plan, process: Process, keep: str, deadline: Deadline | None, warn: Warn
    ) -> AsyncIterator[Made]:
        """A container that has not started. `keep` is the state to leave it in, if its file keeps it."""
        self._tokens.add(token := os.urandom(12).hex())
        self._guard.keep_running()
        labels = {**plan.labels, OWNER_LABEL: self._guard.owner, TOKEN_LABEL: token}
        labels |= {KEEP_LABEL: keep} if plan.container.keep_container else {}
        made = None
        with deadline.followed_by(partial(self._guard.extend, token)) if deadline else nullcontext():
            try:
                plan = await self._within_means(plan, warn)
                made = await _seen_through(self._create(plan, process, labels, warn))
                yield made
            finally:
                await _seen_through(self._remove(token, plan, made, warn))
                self._guard.extend(token, math.inf)

    async def _within_means(self, plan: Plan, warn: Warn) -> Plan:
        """Without the limits that the daemon would refuse, or take and not enforce."""
        if not plan.limits:
            return plan
        if self._unenforced is None:
            with explained("ask the container daemon about itself"):
                info = await self.docker.system.info()
            is_rootless = info.get("Rootless") or "name=rootless" in (info.get("SecurityOptions") or ())
            is_able = info.get("CgroupDriver") != "none" and not (
                is_rootless and info.get("CgroupVersion") == "1"
            )
            self._cores = info.get("NCPU") or 0
            flags = {"cpu": "CpuCfsQuota", "memory": "MemoryLimit"}
            self._unenforced = [name for name, flag in flags.items() if not (is_able and info.get(flag))]
        for name in (each for each in self._unenforced if getattr(plan.limits, each)):
            warn(f"the {name} limit is not enforced in containers: their daemon has no control group for it")
        limits = plan.limits.model_copy(update=dict.fromkeys(self._unenforced, 0))
        return replace(plan, limits=requests.acceptable(limits, self._cores))

    async def _create(self, plan: Plan, process: Process, labels: Mapping[str, str], warn: Warn) -> Made:
        async def seeing(shared: Sequence[str]) -> Made:
            request = requests.creation(plan, {**process(shared), "Labels": labels}, shared)
            return Made(await self._post(plan, request), shared)

        shared = plan.shared if daemon.address().startswith("unix://") or plan.needs_shared else ()
        with explained(f"create a container of {plan.container.image}"):
            try:
                return await seeing(shared)
            except DockerError as error:
                if not any(path in error.message for path in shared):
                    raise
                if plan.needs_shared:
                    raise StartError(
                        f"the container daemon cannot see the run's files ({error.message.strip()}); "
                        "give the worker a TMPDIR and a data folder that it sees under the same paths"
                    ) from None
            warn("the container daemon cannot see the run's directory, so DAG_RUN_WORK_DIR is not set inside")
            return await seeing(())

    async def _post(self, plan: Plan, request: dict[str, Any]) -> DockerContainer:
        """The library's own `create` has no way to name the platform."""
        request["HostConfig"] = requests.merged(request["HostConfig"], {"AutoRemove": False})
        params = {"name": plan.name} | (
            {"platform": plan.container.platform} if plan.container.platform else {}
        )
        answer = await self.docker._query_json("containers/create", "POST", params=params, data=request)
        return self.docker.containers.container(answer["Id"])

    async def _remove(self, token: str, plan: Plan, made: Made | None, warn: Warn) -> None:
        """It is found by its label, since the answer to its creation may never have come."""
        try:
            async with asyncio.timeout(_REMOVAL_SECONDS):
                for container in await daemon.labelled(self.docker, f"{TOKEN_LABEL}={token}"):
                    await daemon.dispose(container)
                self._tokens.discard(token)
                if made and os.getuid() and await asyncio.to_thread(_holds_others_files, made.shared):
                    await self._give_back(plan, made.shared)
        except (*daemon.FAULTS, StartError):
            if made and token in self._tokens:
                warn(f"the container {plan.name} could not be removed, and will be when the worker ends")

    async def _give_back(self, plan: Plan, paths: Sequence[str]) -> None:
        """What another user wrote in the run's folders, the worker could neither read nor remove."""
        container = Container(image=plan.container.image, platform=plan.container.platform, network="none")
        process = {"User": "0", "Entrypoint": [SHELL], "Cmd": ["-c", _GIVE_BACK, "sh", *paths]}
        self._tokens.add(token := os.urandom(12).hex())
        helper = Plan(container, f"dagu-{token}", shared=paths)
        labels = {OWNER_LABEL: self._guard.owner, TOKEN_LABEL: token}
        try:
            handle = await self._post(helper, requests.creation(helper, {**process, "Labels": labels}, paths))
            await handle.start()
            await handle.wait()
        finally:
            await self._remove(token, helper, None, lambda _: None)


def open_to_others(paths: Sequence[str]) -> None:
    """For a container whose user is not root, and so is neither the worker's nor above permissions."""
    for path in paths:
        with suppress(OSError):
            os.chmod(path, 0o777 if os.path.isdir(path) else 0o666)


def _holds_others_files(paths: Sequence[str]) -> bool:
    pending = list(paths)
    for path in pending:
        with suppress(OSError):
            if (found := os.lstat(path)).st_uid != os.getuid():
                return True
            if stat.S_ISDIR(found.st_mode):
                pending += (os.path.join(path, name) for name in os.listdir(path))
    return False


async def _seen_through(work: Coroutine[Any, Any, T]) -> T:
    """A stop waits for this to end, so that it is known whether there is a container."""
    task, stop = asyncio.create_task(work), None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            stop = error
    if stop:
        task.exception()
        raise stop
    return task.result()
