"""A receiver of notifications that can be down or hang, and channels on a virtual clock."""

import json
import threading
from contextlib import suppress

from dagu_common.config import load_config
from dagu_coordinator.events.delivery import Deliveries
from dagu_coordinator.store import channels, events
from tests.support.servers import WebServer


class Receiver(WebServer):
    """Any path will do. One in `down` is refused, and one in `hung` gets no answer while it is."""

    def __init__(self, tls=None):
        super().__init__(tls)
        self.routes, self.address = self, self.url.partition("://")[2]
        self.down, self.hung, self._taken, self._closed = set(), set(), [], threading.Event()

    def get(self, path, _default):
        def answer(handler):
            request = next(each for each in self.requests[::-1] if each.headers is handler.headers)
            if path in self.hung:
                while path in self.hung and not self._closed.wait(0.02):
                    pass
                return
            if is_taken := path not in self.down:
                self._taken.append(request)
            with suppress(ConnectionError):
                handler.begin(200 if is_taken else 503, {"Content-Length": 2})
                handler.wfile.write(b"ok")

        return answer

    def tried(self, path):
        return [each for each in self.requests if each.path == path]

    def taken(self, path):
        """The bodies of those that it has accepted."""
        return [json.loads(each.body) for each in self._taken if each.path == path]

    def __exit__(self, *_):
        self._closed.set()
        super().__exit__()


def courier_of(world, channel, route=None):
    """A new process's courier of the channel `ops`, in the world's present term."""
    routes = [{"to": "ops", **(route or {})}]
    variables = {
        "DAGU_HOME": world.installation.config.dags_dir,
        "DAGU_PUBLIC_URL": "https://dagu.example.test",
        "DAGU_NOTIFICATIONS_CHANNELS": json.dumps({"ops": channel}),
        "DAGU_NOTIFICATIONS_ROUTES": json.dumps(routes),
    }
    world.write(channels.register, ["ops"])
    deliveries = Deliveries(load_config({}, variables), world.installation.store, world.installation.logs)
    return deliveries.courier("ops", world.term)


def deliver(courier):
    while not courier.once():
        pass


def recorded(world, *types):
    return world.read(events.after, 0, events.Wanted(types), 10**6)


def kinds(world, *types):
    return [each.type for each in recorded(world, *types)]
