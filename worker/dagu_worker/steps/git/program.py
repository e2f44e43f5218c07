"""Running `git` as one of a step's commands, and keeping two steps from changing one repository at once."""

import asyncio
import fcntl
import os
import re
import shutil
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dagu_common.text import from_bytes, shorten
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained
from dagu_worker.values.environment import Environment

HASH = re.compile(r"[0-9a-fA-F]{4,64}")
_STDOUT_BYTES = 8 << 20
_STDERR_BYTES = 64 << 10
_LOCK_POLL_SECONDS = 0.05
# They would point Git at another repository than the one that the step names.
_REDIRECTING = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_OBJECT_DIRECTORY")
# Nobody is there to answer a prompt, and Git's reasons become part of English messages.
_UNATTENDED = {"GIT_TERMINAL_PROMPT": "0", "LANGUAGE": "C"}


class Reply(NamedTuple):
    status: int
    stdout: str
    stderr: str


@dataclass(frozen=True)
class Git:
    environment: Environment
    settings: tuple[str, ...] = ()  # Each is `name=value`, and holds for one command alone.
    variables: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    async def find(cls, environment: Environment) -> "Git":
        if not await asyncio.to_thread(shutil.which, "git", path=environment.scope.variables.get("PATH")):
            raise StepError("the git program is not on this worker's PATH; install Git")
        return cls(environment)

    def at(self, directory: str, **variables: str) -> "Git":
        environment = replace(self.environment, cwd=directory)
        return replace(self, environment=environment, variables={**self.variables, **variables})

    async def attempt(self, *arguments: str) -> Reply:
        stdout, stderr = bytearray(), bytearray()

        def keep_start(data: bytes) -> None:
            stdout.extend(data[: _STDOUT_BYTES - len(stdout)])

        def keep_end(data: bytes) -> None:
            stderr.extend(data)
            del stderr[:-_STDERR_BYTES]

        own = self.environment.scope.variables
        variables = {name: value for name, value in own.items() if name not in _REDIRECTING}
        environment = self.environment.seeing({**variables, **_UNATTENDED, **self.variables})
        argv = ["git", *(word for setting in self.settings for word in ("-c", setting)), *arguments]
        status = await environment.execute(argv, keep_start, keep_end)
        return Reply(status, from_bytes(bytes(stdout)).removesuffix("\n"), from_bytes(bytes(stderr)))

    async def run(self, *arguments: str) -> str:
        reply = await self.attempt(*arguments)
        if reply.status:
            raise StepError(f"git {arguments[0]} failed: {reason_of(reply)}")
        return reply.stdout

    async def commit_of(self, name: str) -> str:
        """Empty if there is none. `name` is HEAD, a hash or a full ref, and so is never an option."""
        return (await self.attempt("rev-parse", "--verify", "--quiet", f"{name}^{{commit}}")).stdout

    async def commit_by_hash(self, text: str) -> str:
        """Git would prefer a branch or tag whose name looks like a hash."""
        commit = await self.commit_of(text) if HASH.fullmatch(text) else ""
        return commit if commit.startswith(text.lower()) else ""

    async def is_name(self, text: str) -> bool:
        """Whether a branch or a tag could be called this."""
        if text.startswith("-") or "\0" in text:
            return False
        return not (await self.attempt("check-ref-format", f"refs/heads/{text}")).status


def reason_of(reply: Reply) -> str:
    """Whole lines only: half of a password would get past its mask."""
    lines = [re.sub("^(fatal|error): ", "", line.strip()) for line in reply.stderr.splitlines()]
    told = [line for line in lines if line and not line.startswith("hint:") and len(line) < 2000]
    return shorten(" ".join(told[-8:]), 1 << 14) or f"exit status {reply.status}"


@asynccontextmanager
async def locked(directory: str) -> AsyncIterator[None]:
    """The lock is on the directory itself, so it leaves no file, and goes with a worker that dies."""
    with explained(directory, "lock"):
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        while not _take(descriptor, directory):
            await asyncio.sleep(_LOCK_POLL_SECONDS)
        yield
    finally:
        os.close(descriptor)


def _take(descriptor: int, directory: str) -> bool:
    with explained(directory, "lock"):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def is_vacant(path: str) -> bool:
    """Whether nothing is there, or an empty directory."""
    if not os.path.isdir(path):
        return not os.path.lexists(path)
    with explained(path, "read"), os.scandir(path) as entries:
        return next(entries, None) is None
