"""A step's commands, from its lock to their result."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from dagu_common.text import from_bytes
from dagu_worker.errors import StepError
from dagu_worker.steps.redis.client import Client
from dagu_worker.steps.redis.commands import SCANS, Command, command
from dagu_worker.steps.redis.options import Options
from dagu_worker.steps.redis.replies import shape
from dagu_worker.steps.redis.servers import Address, Refusal

_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0"
_RELEASE_SECONDS = 3
# One node of a cluster would answer these for its own keys alone. Each has a way to join the answers.
_FOR_EVERY_NODE: dict[str, Callable[[list[Any]], Any]] = {
    **dict.fromkeys(("KEYS", "SCAN"), lambda lists: [key for keys in lists for key in keys]),
    **dict.fromkeys(("FLUSHDB", "FLUSHALL"), lambda replies: replies[0]),
    "DBSIZE": sum,
}


async def run_one(client: Client, wanted: Command) -> Any:
    if client.is_cluster and (join := _FOR_EVERY_NODE.get(wanted.name)):
        reply = join([await _whole_reply(client, wanted, node) for node in await client.masters()])
    else:
        reply = await _whole_reply(client, wanted, None)
    return await asyncio.to_thread(shape, wanted, reply)


async def _whole_reply(client: Client, wanted: Command, node: Address | None) -> Any:
    """A scan is followed to its end, since a step has nowhere to keep its cursor."""
    [reply] = await client.send([wanted], node)
    _check(wanted.name, reply)
    if wanted.name not in SCANS:
        return reply
    cursor, found = reply
    while cursor != b"0":
        [reply] = await client.send([wanted.at_cursor(from_bytes(cursor))], node)
        _check(wanted.name, reply)
        cursor = reply[0]
        found += reply[1]
    return list(dict.fromkeys(found)) if wanted.name in ("SCAN", "SSCAN") else found


async def run_pipeline(client: Client, commands: Sequence[Command], *, atomic: bool) -> list[Any]:
    if scan := next((each.name for each in commands if each.name in SCANS), None):
        raise StepError(f"{scan} takes many round trips, and so cannot be in a pipeline")
    if atomic:
        begun, *queued, replies = await client.send([command("MULTI"), *commands, command("EXEC")])
        _check("MULTI", begun)
        _check_each(commands, queued, "none ran")
        _check("EXEC", replies)
    elif client.is_cluster:
        replies = [(await client.send([each]))[0] for each in commands]
    else:
        replies = await client.send(commands)
    _check_each(commands, replies, "Redis does not undo the others")
    return await asyncio.to_thread(lambda: list(map(shape, commands, replies)))


def _check_each(commands: Sequence[Command], replies: Sequence[Any], consequence: str) -> None:
    for number, (each, reply) in enumerate(zip(commands, replies, strict=True), 1):
        _check(f"command {number} of the pipeline, {each.name},", reply, f" ({consequence})")


def _check(subject: str, reply: Any, consequence: str = "") -> None:
    if isinstance(reply, Refusal):
        hint = '; this is a cluster, so set "mode: cluster"' * (reply.code == "MOVED")
        raise StepError(f"{subject} failed: {reply.text}{hint}{consequence}")
    for each in reply if isinstance(reply, list) else ():
        if not isinstance(each, bytes):
            _check(subject, each, consequence)


@asynccontextmanager
async def holding_lock(client: Client, options: Options, warn: Callable[[str], None]) -> AsyncIterator[None]:
    """Its value is a token of this execution's, so that a lock that has passed to another is not freed."""
    if not options.lock:
        yield
        return
    token = secrets.token_hex(16)
    take = command("SET", options.lock, token, "NX", "PX", str(round(options.lock_timeout * 1000)))
    for tries in range(options.lock_retry + 1):
        await asyncio.sleep(options.lock_wait / 1000 if tries else 0)
        if await client.ask(take):
            break
    else:
        raise StepError(f'the lock "{options.lock}" is still held after {options.lock_retry} more tries')
    try:
        yield
    finally:
        await _release(client, options.lock, token, warn)


async def _release(client: Client, lock: str, token: str, warn: Callable[[str], None]) -> None:
    try:
        async with asyncio.timeout(_RELEASE_SECONDS):
            if not await client.ask(command("EVAL", _RELEASE, "1", lock, token)):
                warn(f'the lock "{lock}" expired before its step ended; "lock_timeout" sets its time')
    except (StepError, TimeoutError):
        warn(f'the lock "{lock}" could not be freed, and stays until it expires')
