"""`redis.<operation>`: one command, a pipeline or a Lua script."""

import asyncio
import importlib
import re
from contextlib import aclosing
from typing import Any

from dagu_common.text import decode_within
from dagu_worker.errors import StepError
from dagu_worker.file_access import read_file
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.given_values import hiding, require_values
from dagu_worker.steps.redis.commands import Command, build, given_in
from dagu_worker.steps.redis.options import Options
from dagu_worker.steps.redis.replies import as_data, render
from dagu_worker.steps.redis.servers import Servers, servers_of
from dagu_worker.steps.step_thread import time_limit
from dagu_worker.steps.user_files import absolute

_SCRIPT_BYTES = 1 << 20
_PRINTED_AT_ONCE = 1 << 20


@action("redis.*", extra="redis")
async def run(context: StepContext, options: Options) -> None:
    """Run the [Redis](git-s3-redis.md#redis) command that the action names, such as `redis.get`. With
    `redis.command`, the options say what to run."""
    require_values(context, options, "url", "host", "username", "password", "key", "lock")
    commands = await asyncio.to_thread(_commands, context, options)
    for each in commands:
        for key in each.unused:
            context.run.warn(f'step "{context.step.name}": "{key}" has no effect on {each.name}')
    servers = await asyncio.to_thread(servers_of, context, options)
    with hiding(servers.password):
        result = await _result(context, options, servers, commands)
    printed, null = b"", "null" if options.null_value is None else options.null_value
    if result is not None or options.null_value is not None:
        printed = await asyncio.to_thread(render, result, options.output_format, null)
    for start in range(0, len(printed), _PRINTED_AT_ONCE):
        context.stdout.write(printed[start : start + _PRINTED_AT_ONCE])
        await asyncio.sleep(0)
    _offer(context, result, len(printed))


def _commands(context: StepContext, options: Options) -> list[Command]:
    operation = context.step.action.partition(".")[2].upper()
    named = "" if operation == "COMMAND" else operation
    if named and options.command and options.command.upper() != named:
        raise StepError(f'{context.step.action} cannot have "command: {options.command}"; use redis.command')
    name = named or (options.command or "").upper()
    if options.pipeline:
        if name not in ("", "PIPELINE"):
            raise StepError(f'{name} cannot have a "pipeline"; use redis.command, with no "command"')
        return [build(each.command, each) for each in options.pipeline]
    if options.script or options.script_file:
        if name not in ("", "EVAL", "EVAL_RO", "SCRIPT"):
            raise StepError(f"{name} cannot have a script; use redis.eval")
        keys, verb = options.script_keys, "EVAL_RO" if name == "EVAL_RO" else "EVAL"
        words = (
            verb,
            options.script or _script(context, options),
            str(len(keys)),
            *keys,
            *options.script_args,
        )
        return [Command(words, unused=tuple(given_in(options)))]
    if not name:
        raise StepError('redis.command needs "command", "pipeline", "script" or "script_file"')
    return [build(name, options)]


def _script(context: StepContext, options: Options) -> str:
    path = absolute(context, options.script_file, "script_file")
    return decode_within(read_file(path, _SCRIPT_BYTES + 1, "read the script"), path, _SCRIPT_BYTES)


async def _result(context: StepContext, options: Options, servers: Servers, commands: list[Command]) -> Any:
    await asyncio.to_thread(importlib.import_module, f"{__package__}.running")
    from dagu_worker.steps.redis.client import Client
    from dagu_worker.steps.redis.running import holding_lock, run_one, run_pipeline

    async with (
        aclosing(Client(servers, options.max_result_size)) as client,
        time_limit(options.timeout),
        holding_lock(client, options, context.run.warn),
    ):
        if options.pipeline:
            return await run_pipeline(client, commands, atomic=options.multi)
        return await run_one(client, commands[0])


def _offer(context: StepContext, result: Any, size: int) -> None:
    """It becomes an output only if the file refers to it, since outputs are stored."""
    definition, limit = context.run.task.definition, context.run.dag.max_output_size
    if context.step.id and re.search(rf"\b{context.step.id}\.outputs\b", definition.source + definition.base):
        if size > limit:
            raise StepError(f"the result is larger than max_output_size ({limit} bytes)")
        context.publish("result", as_data(result))
