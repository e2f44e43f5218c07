"""The baseline for step output: 32 KB messages over one gRPC stream into a file.

Run as a module, this is the receiver.
"""

import asyncio
import sys
import time
from collections.abc import AsyncIterator

import grpc

from bench.rig import BenchError, Rig
from dagu_common.protocol.connection import CHUNK_BYTES
from tests.support.waiting import free_port


def seconds_to_send(size: int) -> float:
    with Rig() as rig:
        rig.spawn_module(__name__, port := free_port())
        rig.wait_for_port(port)
        return asyncio.run(_send(port, size))


async def _send(port: int, size: int) -> float:
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        await channel.channel_ready()
        chunk, began = bytes(CHUNK_BYTES), time.perf_counter()
        call = channel.stream_unary("/bare/Write")()
        for sent in range(0, size, CHUNK_BYTES):
            await call.write(chunk[: size - sent])
        await call.done_writing()
        if int(await call) != size:
            raise BenchError("the bare stream lost data")
        return time.perf_counter() - began


async def _receive(port: int) -> None:
    async def write(chunks: AsyncIterator[bytes], _: object) -> bytes:
        with open("received", "wb") as file:
            async for chunk in chunks:
                file.write(chunk)
            return b"%d" % file.tell()

    handler = grpc.method_handlers_generic_handler(
        "bare", {"Write": grpc.stream_unary_rpc_method_handler(write)}
    )
    server = grpc.aio.server(handlers=[handler])
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(_receive(int(sys.argv[1])))
