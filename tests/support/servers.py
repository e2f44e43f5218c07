"""Web and mail servers on loopback, and a site whose steps can reach and trust them."""

import email
import email.policy
import ssl
import threading
from collections import namedtuple
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.site import Site
from tests.support.waiting import free_port

Request = namedtuple("Request", "method path headers body")
Received = namedtuple("Received", "sender recipients message encrypted login")
_numbers = count(1)


def server_context(authority, name="127.0.0.1"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    return context


class Stage(Site):
    """A site with a scheduler, which trusts `.authority`."""

    def __init__(self, root):
        self.authority = trustme.CA()
        self.authority.cert_pem.write_to_path(root / "ca.pem")
        super().__init__(root, SSL_CERT_FILE=str(root / "ca.pem"), TOKEN="s3cr3t/+ value")
        self.configure("scheduler: {zombie_detection_interval: 1s}")
        self.service = self.scheduler()

    def launch(self, text, /, **params):
        name = f"dag{next(_numbers)}"
        self.write(name, text)
        self.enqueue(name, **params)
        return name

    def play(self, text, /, **params):
        """Run a DAG to its end, and give its name and status."""
        name = self.launch(text, **params)
        return name, self.finished(name).status


class WebServer:
    """`routes` maps a path to (status, headers, body), or to a function of the handler."""

    def __init__(self, tls=None):
        self.requests, self.routes = [], {}
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                if len(body) < int(self.headers.get("Content-Length", 0)):
                    return  # Its sender was killed halfway, so this is no request.
                outer.requests.append(Request(self.command, self.path, self.headers, body))
                route = outer.routes.get(self.path.partition("?")[0], (200, {}, b"ok"))
                if callable(route):
                    route(self)
                else:
                    self.begin(route[0], {"Content-Length": len(route[2]), **route[1]})
                    with suppress(ConnectionError):  # A step hangs up on an answer that is too large.
                        self.wfile.write(route[2])

            def begin(self, status, headers):
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, str(value))
                self.end_headers()

            def log_message(self, *_):
                pass

            do_GET = do_POST = do_PUT = answer

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class MailServer:
    """It refuses recipients named `nobody`, and any password but `password`."""

    def __init__(self, password="", **options):
        self.received, self.logins, self.port = [], [], free_port()
        self._password = password.encode()
        self._controller = Controller(
            self,
            hostname="127.0.0.1",
            port=self.port,
            server_hostname="mail.test",
            ready_timeout=60,
            authenticator=self._authenticate,
            **{"auth_require_tls": False, **options},
        )
        self.settings = f"smtp: {{host: 127.0.0.1, port: {self.port}}}"

    def _authenticate(self, _server, _session, _envelope, mechanism, given):
        self.logins.append(mechanism)
        return AuthResult(success=given.password == self._password, handled=False, auth_data=given.login)

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address.startswith("nobody@"):
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.received.append(
            Received(envelope.mail_from, envelope.rcpt_tos, message, bool(session.ssl), session.auth_data)
        )
        return "250 OK"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()
