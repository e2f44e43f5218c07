"""Work that may never end, such as a jq filter, done in a Python process of its own.

No thread can be killed, and one that runs jq holds up all the others. The process is one of its step's
commands, so it is stopped and guarded as they are.
"""

import asyncio
import json
import os
import sys
from collections.abc import Mapping
from typing import Any

from dagu_common.text import format_size, from_bytes
from dagu_worker.errors import StepError, check_exit
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.steps.action import StepContext

MEMORY_BYTES = 2 << 30
_MAX_ERROR_BYTES = 1 << 20
# Python is told to ignore the step's variables and directory, and is given the worker's own import path.
_START = """
import importlib, json, resource, signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
_, module, request, memory, *sys.path = sys.argv
for limit, most in ((resource.RLIMIT_AS, int(memory)), (resource.RLIMIT_CORE, 0)):
    try:
        resource.setrlimit(limit, (most, most))
    except (OSError, ValueError):
        pass  # It is lower already, or this system has no such limit.
sys.stdout.reconfigure(errors="surrogateescape")
sys.stderr.reconfigure(errors="replace")
try:
    with open(request) as file:
        importlib.import_module(module).main(**json.load(file))
except MemoryError:
    sys.exit("cannot allocate memory")
"""


async def run_in_child(context: StepContext, module: str, request: Mapping[str, Any], stdout: Writer) -> None:
    """Call a module's `main` with the request as its arguments. It fails the step by `sys.exit(reason)`."""
    environment, errors = context.environment, bytearray()
    if libraries := os.environ.get("LD_LIBRARY_PATH"):  # Some builds of Python cannot start without it.
        environment = environment.seeing({**environment.scope.variables, "LD_LIBRARY_PATH": libraries})

    def keep(data: bytes) -> None:
        errors.extend(data[: _MAX_ERROR_BYTES - len(errors)])

    with environment.runtime.temporary_file(await asyncio.to_thread(json.dumps, request), "json") as path:
        python = [sys.executable, "-I", "-X", "utf8", "-c", _START]
        arguments = [module, path, str(MEMORY_BYTES), *map(os.path.abspath, sys.path)]
        status = await environment.execute([*python, *arguments], stdout, keep)
    if status and (reason := from_bytes(bytes(errors)).strip()):
        if reason.endswith("cannot allocate memory"):
            reason = f"it needs more memory than the limit of {format_size(MEMORY_BYTES)}"
        context.stderr.print(reason)
        raise StepError(reason.partition("\n")[0].removesuffix(":"))
    check_exit(status)
