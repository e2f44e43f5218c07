"""Running one program as a container's own, as `docker run` does. The image needs no shell."""

import asyncio
import signal
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import Any

from aiodocker.containers import DockerContainer

from dagu_worker.errors import StepError
from dagu_worker.runtimes.containers.daemon import FAULTS, channel_over, explained
from dagu_worker.runtimes.containers.lifecycle import Made
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.runtimes.runtime import Supervision
from dagu_worker.runtimes.usage import Usage


def process(argv: Sequence[str], env: dict[str, str], cwd: str) -> dict[str, Any]:
    """Without `argv`, the image's own command runs."""
    request = {
        "Cmd": list(argv),
        "Env": [f"{name}={value}" for name, value in env.items()],
        "WorkingDir": cwd,
    }
    return {key: value for key, value in request.items() if value}


async def run(made: Made, name: str, stdout: Writer, stderr: Writer, supervision: Supervision) -> int:
    handle, usage = made.handle, Usage()
    async with channel_over(handle.attach(stdout=True, stderr=True), "attach to the container") as channel:
        await supervision.cleared()
        with explained(f"start the container {name}"):
            await handle.start()
        receiving = asyncio.create_task(channel.receive(stdout, stderr))
        measuring = asyncio.create_task(_measure(handle, usage))
        try:
            await asyncio.wait([receiving])
            return int((await handle.wait())["StatusCode"])
        except FAULTS:
            raise StepError(
                f"the connection to the container {name} broke while it was running, so its fate is unknown"
            ) from None
        except asyncio.CancelledError:
            await _stop(handle, receiving, supervision.signal, supervision.grace())
            raise
        finally:
            receiving.cancel()
            measuring.cancel()
            if supervision.usage and usage.cpu_seconds:
                supervision.usage.add(usage.cpu_seconds, usage.peak_bytes)


async def _stop(
    handle: DockerContainer, ending: asyncio.Task[None], number: signal.Signals, grace: float
) -> None:
    """Its removal kills what is left."""
    with suppress(*FAULTS, asyncio.CancelledError):
        async with asyncio.timeout(grace):
            await handle.kill(signal=number.name)
            await asyncio.wait([ending])


async def _measure(handle: DockerContainer, usage: Usage) -> None:
    """The daemon has figures only while the container runs, and only if it has a control group."""
    samples: Any = handle.stats(stream=True)
    with suppress(*FAULTS, KeyError, TypeError, ValueError):
        async with aclosing(samples):
            async for sample in samples:
                memory = sample["memory_stats"]
                cached = (memory.get("stats") or {}).get("inactive_file", 0)
                usage.peak_bytes = max(usage.peak_bytes, memory["usage"] - cached)
                seconds = sample["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9
                usage.cpu_seconds = max(usage.cpu_seconds or 0, seconds)
