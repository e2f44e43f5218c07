"""Whether `continue_on` covers a failure."""

import asyncio
from collections.abc import Iterator

from dagu_common.text import from_bytes
from dagu_common.workflow.patterns import matcher
from dagu_common.workflow.policies import ContinueOn
from dagu_worker.link.spool import LogStream


async def forgives(rule: ContinueOn, exit_code: int, stdout: LogStream, start: int) -> bool:
    """`start` is where in the log the failed execution began."""
    if rule.failure or exit_code in rule.exit_code:
        return True
    return bool(rule.output) and await asyncio.to_thread(_printed, rule.output, _lines(stdout, start))


def _printed(texts: tuple[str, ...], lines: Iterator[str]) -> bool:
    return any(
        matcher(text[3:])(line) if text.startswith("re:") else text in line
        for line in lines
        for text in texts
    )


def _lines(log: LogStream, start: int) -> Iterator[str]:
    if log.size:
        with open(log.existing_path(), "rb") as file:
            file.seek(start)
            while line := file.readline(1 << 20):
                yield from_bytes(line).rstrip("\r\n")
