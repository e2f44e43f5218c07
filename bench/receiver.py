"""A webhook's receiver that costs next to nothing, since it shares the cores with what is measured."""

import socket
import sys
from contextlib import suppress


def serve(port: int) -> None:
    with socket.create_server(("127.0.0.1", port)) as server:
        while True:
            with suppress(ConnectionError), server.accept()[0] as peer, peer.makefile("rb") as lines:
                length = 0
                for line in lines:
                    if line.lower().startswith(b"content-length:"):
                        length = int(line[15:])
                    elif line == b"\r\n":
                        lines.read(length)
                        peer.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")


if __name__ == "__main__":
    serve(int(sys.argv[1]))
