"""A webhook channel's receiver that notes the order in which events arrive."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from dagu_coordinator.events import messages
from dagu_coordinator.store import events
from dagu_coordinator.store.migrate import store_id


class EventSink(ThreadingHTTPServer):
    """`behave` says for each call whether the event is kept, and what is answered."""

    def __init__(self, behave=lambda: (True, 204)):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.behave, self.ids = behave, []
        channels = {"sink": {"webhook": f"http://127.0.0.1:{self.server_port}/"}}
        self.settings = {
            "DAGU_NOTIFICATIONS_CHANNELS": json.dumps(channels),
            "DAGU_NOTIFICATIONS_ROUTES": json.dumps([{"to": "sink", "events": "*"}]),
        }
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def first_arrivals(self):
        return list(dict.fromkeys(self.ids[:]))

    def handle_error(self, *_):
        """A sender that is killed hangs up."""

    def close(self):
        self.shutdown()
        self.server_close()


def stored_ids(tx):
    site = messages.Site(store_id(tx), "")
    return [messages.event_record(each, site)["id"] for each in events.after(tx, 0, events.Wanted(), 10**6)]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        record = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        is_kept, status = self.server.behave()
        if is_kept:
            self.server.ids.append(record["id"])
        self.wfile.write(f"HTTP/1.1 {status} Said\r\nContent-Length: 0\r\n\r\n".encode())
