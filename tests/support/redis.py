"""Real Redis servers of the tests' own, on loopback ports."""

import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import redis

from tests.support.waiting import free_port, is_listening, wait_for

PASSWORD = "r3dis/pass@word"


class Redis:
    """`settings` are lines of redis.conf, in which PORT is a second free port."""

    def __init__(self, *settings, password=PASSWORD, sentinel=False):
        program = shutil.which("redis-server")
        assert program, "Redis is not installed; on Debian, the package is redis-server"
        self.directory = Path(tempfile.mkdtemp(prefix="dagu-test-redis-"))
        self.port, self.second_port = free_port(), free_port()
        self.address = f"127.0.0.1:{self.port}"
        lines = ["bind 127.0.0.1", f"port {self.port}", *settings]
        lines += [] if sentinel else ['save ""', "repl-diskless-sync-delay 0", f"masterauth {PASSWORD}"]
        lines += [f"requirepass {password}"] if password else []
        (self.directory / "redis.conf").write_text("\n".join(lines).replace("PORT", str(self.second_port)))
        with open(self.directory / "log", "wb") as log:
            arguments = [program, "redis.conf", *["--sentinel"] * sentinel]
            self.process = subprocess.Popen(arguments, cwd=self.directory, stdout=log, stderr=log)
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, protocol=2, decode_responses=True
        )
        try:
            wait_for(self._accepts, what="Redis to start")
        except BaseException:
            self.close()
            raise

    def options(self, port=None):
        """The `redis` of a DAG, as the inside of a YAML map."""
        return f"host: 127.0.0.1, port: {port or self.port}, password: '{PASSWORD}'"

    def ask(self, *words):
        """The server's own reply, which the library would reshape."""
        self.client.response_callbacks.clear()
        return self.client.execute_command(*words)

    def close(self):
        with suppress(redis.RedisError):
            self.client.close()
        self.process.kill()
        self.process.wait(60)
        shutil.rmtree(self.directory, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accepts(self):
        assert self.process.poll() is None, (self.directory / "log").read_text()
        return is_listening(self.port)


def cluster_node():
    return Redis("cluster-enabled yes", "cluster-port PORT")


def join(first, second):
    """Make one cluster of two nodes, each with half of the slots."""
    first.ask("CLUSTER", "ADDSLOTSRANGE", 0, 8191)
    second.ask("CLUSTER", "ADDSLOTSRANGE", 8192, 16383)
    first.ask("CLUSTER", "MEET", "127.0.0.1", second.port, second.second_port)
    wait_for(lambda: all("cluster_state:ok" in node.ask("CLUSTER", "INFO") for node in (first, second)))
