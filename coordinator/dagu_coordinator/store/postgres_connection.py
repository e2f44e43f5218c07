"""A connection that sends many statements in one round trip, and never waits on a silent server for long."""

import re
import time
from collections.abc import Sequence
from functools import lru_cache
from itertools import count, groupby
from operator import itemgetter
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen

from dagu_coordinator.store.transaction import Result, Statement

T = TypeVar("T")
_LONGEST_COUNTED = 1.0  # Of one wait. Any more was this process standing still, and not the server.


class Connection(psycopg.Connection[Any]):
    patience = 10.0  # Seconds of silence. TCP's own limits do not notice a pooler that has hung.
    is_spoilt = False  # It still works, but should not be used again.

    def send(self, deferred: list[Statement], asked: list[Statement]) -> list[Result]:
        if not deferred and len(asked) == 1:
            return [_result(self._start(*asked[0]))]
        try:
            return self._send_in_pipeline(deferred, asked)
        except BaseException:
            # psycopg believes that it prepared the statements which the server then passed over.
            self.is_spoilt = self.is_spoilt or self.prepare_threshold is not None
            self.prepare_threshold = None
            raise

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        """All of psycopg's I/O goes through here."""
        return super().wait(self._within_patience(gen), *arguments, **options)

    def _send_in_pipeline(self, deferred: list[Statement], asked: list[Statement]) -> list[Result]:
        with self.pipeline():
            for sql, alike in groupby(deferred, itemgetter(0)):
                first, *others = (arguments for _, arguments in alike)
                if others:
                    self.cursor().executemany(_numbered(sql), map(_values, [first, *others]))
                else:
                    self._start(sql, first)
            cursors = [self._start(*each) for each in asked]
        return list(map(_result, cursors))

    def _start(self, sql: str, arguments: Sequence[Any]) -> psycopg.Cursor[Any]:
        return self.execute(_numbered(sql), _values(arguments))

    def _within_patience(self, steps: PQGen[T]) -> PQGen[T]:
        silence = 0.0
        try:
            wanted = next(steps)
            while silence < self.patience:
                began = time.monotonic()
                ready = yield wanted
                silence = 0 if ready else silence + min(time.monotonic() - began, _LONGEST_COUNTED)
                wanted = steps.send(ready)
        except StopIteration as done:
            result: T = done.value
            return result
        steps.close()
        self.pgconn.finish()
        raise psycopg.OperationalError(f"it has not answered for {self.patience:g} seconds")


def _result(cursor: psycopg.Cursor[Any]) -> Result:
    return Result(cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else [], cursor.rowcount)


def _values(arguments: Sequence[Any]) -> list[Any]:
    return [int(each) if each is True or each is False else each for each in arguments]


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> bytes:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql).encode()
