"""A real PgBouncer of the tests' own, on a loopback port."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.postgres import PASSWORD
from tests.support.waiting import free_port, is_listening, wait_for


class PgBouncer:
    """It leads to every database of a `Postgres`. It has its own defaults, apart from the settings given."""

    def __init__(self, postgres, settings="pool_mode = transaction"):
        self._program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
        assert self._program, "PgBouncer is not installed; on Debian, the package is pgbouncer"
        self.directory, self.port = Path(tempfile.mkdtemp(prefix="dagu-test-pgbouncer-")), free_port()
        self.log = self.directory / "log"
        (self.directory / "users").write_text(f'"dagu" "{PASSWORD}"\n')
        (self.directory / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = md5\nauth_file = users\n{settings}\n"
        )
        # PgBouncer refuses to run as root.
        self._user = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
        for path in (self.directory, *self.directory.iterdir()) if self._user else ():
            os.chown(path, 65534, 65534)
        try:
            self.start()
        except BaseException:
            self.close()
            raise

    @property
    def pid(self):
        return self.process.pid

    def start(self):
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(
                [self._program, "pgbouncer.ini"],
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **self._user,
            )
        wait_for(self._accepts, what="PgBouncer to start")

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        self.process.kill()
        self.process.wait(60)

    def close(self):
        self.kill()
        shutil.rmtree(self.directory, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accepts(self):
        assert self.process.poll() is None, self.log.read_text()
        return is_listening(self.port)


def by_way_of(relay, url):
    """A database's URL, with the port of a pooler or a proxy that leads to its server."""
    server, _, database = url.rpartition("/")
    return f"{server.rpartition(':')[0]}:{relay.port}/{database}"
