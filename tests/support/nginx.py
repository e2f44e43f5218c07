"""A real nginx of the tests' own, on a loopback port."""

import os
import shutil
import subprocess
from pathlib import Path

from tests.support.waiting import free_port, is_listening, wait_for

_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class Nginx:
    """Its own defaults, apart from the directives given. `listen` adds words such as `http2` or `ssl`."""

    def __init__(self, folder, server, http="", listen=""):
        program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
        assert program, "nginx is not installed; on Debian, the package is nginx-light"
        self.port = free_port()
        self.directory = Path(os.path.abspath(folder), f"nginx-{self.port}")
        self.directory.mkdir(parents=True)
        self.log, settings = self.directory / "log", self.directory / "nginx.conf"
        paths = " ".join(f"{kind}_temp_path {kind};" for kind in _TEMPORARY)
        # One process, so that it keeps our user, who can read the folder, and leaves no child behind.
        settings.write_text(
            "daemon off; master_process off; pid pid; error_log stderr; events {}\n"
            f"http {{\naccess_log off; {paths}\n{http}\n"
            f"server {{\nlisten 127.0.0.1:{self.port} {listen};\n{server}\n}}\n}}\n"
        )
        with open(self.log, "ab") as log:
            command = [program, "-e", "stderr", "-p", self.directory, "-c", settings]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            wait_for(self._accepts, what="nginx to start")
        except BaseException:
            self.close()
            raise

    def close(self):
        self.process.kill()
        self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accepts(self):
        assert self.process.poll() is None, self.log.read_text()
        return is_listening(self.port)


def grpc_proxy(folder, *ports):
    """`grpc_pass` and nothing else. With several ports, each call goes to the next in turn."""
    servers = " ".join(f"server 127.0.0.1:{port};" for port in ports)
    upstream = f"upstream coordinators {{ {servers} }}"
    return Nginx(folder, "location / { grpc_pass grpc://coordinators; }", upstream, "http2")
