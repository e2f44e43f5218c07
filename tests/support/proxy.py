"""A TCP proxy between two loopback ports, whose link can be cut or silenced."""

import socket
import threading
from contextlib import suppress

from tests.support.waiting import free_port


class Proxy:
    def __init__(self, target_port):
        self.port, self._target_port = free_port(), target_port
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets, self._lock, self._is_cut = set(), threading.Lock(), False
        self._up, self._down = threading.Event(), threading.Event()
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """End every connection, losing what was held back, and end new ones as they come."""
        with self._lock:
            self._is_cut = True
            for each in self._sockets:
                _shut(each)
        self._up.set()
        self._down.set()

    def black_hole(self, *, up=True, down=True):
        """Pass nothing on, not even a close. `mend` delivers it all late, as a real network may."""
        for gate, silenced in ((self._up, up), (self._down, down)):
            gate.clear() if silenced else gate.set()

    def mend(self):
        self._is_cut = False
        self.black_hole(up=False, down=False)

    def close(self):
        self.cut()
        _shut(self._listener)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError), socket.create_connection(("127.0.0.1", self._target_port)) as server:
            with self._lock:
                if self._is_cut:
                    return
                self._sockets |= {client, server}
            back = threading.Thread(target=_pump, args=(server, client, self._down), daemon=True)
            back.start()
            _pump(client, server, self._up)
            back.join()
            with self._lock:
                self._sockets -= {client, server}


def _pump(source, sink, gate):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            gate.wait()
            sink.sendall(data)
    gate.wait()
    _shut(sink)


def _shut(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
