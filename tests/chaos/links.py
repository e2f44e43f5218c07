"""A proxy whose connections can hang for good."""

import threading

from tests.support.proxy import Proxy


class Link(Proxy):
    def __init__(self, target_port):
        self._stranded = []
        super().__init__(target_port)

    def strand(self):
        """As a firewall that forgets them: those now open pass nothing and never close, and new ones work."""
        self.black_hole()
        self._stranded += [self._up, self._down]
        self._up, self._down = threading.Event(), threading.Event()
        self.mend()

    def close(self):
        super().close()
        for gate in self._stranded:
            gate.set()
