import fcntl
import os
import random
import socket
import tempfile
import time
from pathlib import Path

_claimed_ports = []


def wait_for(condition, timeout=60, what=""):
    """Poll until `condition` gives something true, and return it. The timeout only ends a failure."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what or condition}")
        time.sleep(0.03)
    return result


def free_port():
    """A loopback port below the ephemeral range, which no other test process will be given."""
    claims = Path(tempfile.gettempdir(), f"dagu-test-ports-{os.getuid()}")
    claims.mkdir(exist_ok=True)
    while True:
        port = random.SystemRandom().randrange(15000, 30000)
        claim = os.open(claims / str(port), os.O_CREAT | os.O_RDONLY)
        try:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            os.close(claim)
        else:
            _claimed_ports.append(claim)
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_alive(pid):
    """A zombie does not count."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
