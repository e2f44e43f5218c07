"""Freezing a service, and looking at what a process shows of itself."""

import json
import os
import resource
import signal
import urllib.error
import urllib.request
from contextlib import nullcontext, suppress
from pathlib import Path

from tests.support.waiting import is_alive, wait_for


def freeze(service, outside_writes_of=None):
    """With a site, this holds its store's write lock meanwhile, so the service cannot freeze holding it."""

    def stopped():
        states = []
        for thread in Path(f"/proc/{service.pid}/task").glob("*/stat"):
            with suppress(OSError):
                states.append(thread.read_text().rpartition(") ")[2][0])
        return all(state in "TZD" for state in states)  # D is a thread that waits in vfork.

    with outside_writes_of.installation.store.driver.writing() if outside_writes_of else nullcontext():
        service.signal(signal.SIGSTOP)
        wait_for(stopped, what="the process to stop")


def thaw(service):
    service.signal(signal.SIGCONT)


def health(port):
    """The status code and the body of /health."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}/health", timeout=60) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def peak_memory(service):
    status = Path(f"/proc/{service.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) << 10


def processes_under(root):
    """Live processes that work in the directory, or that were given a path in it."""
    found = {}
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            command = Path(f"/proc/{pid}/cmdline").read_bytes().decode(errors="replace")
            if f"{root}/" in f"{os.readlink(f'/proc/{pid}/cwd')}/ {command}" and is_alive(pid):
                found[int(pid)] = command
    return found


def limit_file_size(service, size):
    """To the process, a file that reaches the limit is a disk that is full."""
    hard = resource.prlimit(service.pid, resource.RLIMIT_FSIZE)[1]
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (hard if size is None else size, hard))
