"""A TCP relay that puts a server at a distance, and counts the round trips that are made to it.

Run as a module with its port, the server's port and the milliseconds that a round trip takes. A signal
makes it print how many round trips each transaction has taken since the last one.
"""

import asyncio
import selectors
import signal
import sys
from collections import deque


class Relay:
    def __init__(self, target: int, seconds: float) -> None:
        self._target, self._seconds = target, seconds
        self._transactions: list[int] = []

    def print_counts(self) -> None:
        print("transactions:", *self._transactions, flush=True)
        self._transactions.clear()

    async def serve(self, near_reader: asyncio.StreamReader, near: asyncio.StreamWriter) -> None:
        far_reader, far = await asyncio.open_connection("127.0.0.1", self._target)
        await asyncio.gather(
            self._requests(near_reader, far), self._replies(far_reader, near), return_exceptions=True
        )

    async def _requests(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        try:
            while data := await source.read(1 << 20):
                sink.write(data)
        finally:
            sink.close()

    async def _replies(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        """The whole delay is on this side. PostgreSQL ends each answer by saying if a transaction is open."""
        loop, trips = asyncio.get_running_loop(), 0
        delayed: deque[bytes] = deque()
        while data := await source.read(1 << 20):
            delayed.append(data)
            if self._seconds:
                loop.call_later(self._seconds, lambda: sink.write(delayed.popleft()))
            else:
                sink.write(delayed.popleft())
            trips += data.count(_READY + b"T")
            if trips and _READY + b"I" in data:
                self._transactions.append(trips + 1)
                trips = 0
        loop.call_later(2 * self._seconds, sink.close)


_READY = b"Z\0\0\0\5"


async def _main(port: int, target: int, milliseconds: float) -> None:
    relay = Relay(target, milliseconds / 1000)
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, relay.print_counts)
    await (await asyncio.start_server(relay.serve, "127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    # select() takes its timeout to the microsecond, where epoll would round it up to a millisecond.
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(_main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
