"""What all the attempts in one worker process share."""

import os
import resource
import shlex
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from dagu_common.config import Config
from dagu_common.workflow.loader import Loader
from dagu_worker.link.spool import Spool
from dagu_worker.runtimes.fd_watcher import Readers
from dagu_worker.runtimes.guard import Guard
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.runtimes.login_shell import usable_shell
from dagu_worker.runtimes.stopper import Stopper
from dagu_worker.runtimes.work_dirs import WorkDirs

if TYPE_CHECKING:
    from dagu_worker.steps import Registry

_INHERITED = frozenset(
    {
        *("PATH", "HOME", "USER", "SHELL", "TMPDIR", "LD_LIBRARY_PATH"),
        *("TERM", "EDITOR", "VISUAL", "LANG", "TZ"),
        *("XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_CACHE_HOME"),
        *("DOCKER_HOST", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH", "DOCKER_API_VERSION"),
    }
)
_INHERITED_PREFIXES = ("DAGU_", "DAG_", "LC_", "KUBERNETES_")
_CREDENTIALS = ("DAGU_STORE_URL", "DAGU_PEER_TOKEN", "DAGU_AUTH_")
# Set when a step started this process.
_ANOTHER_RUNS = ("DAG_RUN_", "DAG_SCHEDULE_", "DAG_PARAMS_JSON", "DAGU_PARAMS_JSON")


class Closable(Protocol):
    async def close(self) -> None: ...


C = TypeVar("C", bound=Closable)


class Host:
    """`local` marks a worker inside a coordinator's or the CLI's process, which has its disk.

    `service` marks one that outlives its runs, so that it can pool connections and keep logs for later.
    """

    def __init__(
        self, config: Config, actions: "Registry", loader: Loader, *, local: bool, service: bool
    ) -> None:
        self.config, self.actions, self.loader, self.local = config, actions, loader, local
        self.service = service
        self.environ = {**os.environ, "SHELL": usable_shell(os.environ.get("SHELL", ""))}
        names = _INHERITED.union(config.env_passthrough)
        prefixes = _INHERITED_PREFIXES + config.env_passthrough_prefixes
        # What `exec` arguments and the `eval` of a condition may fall back on.
        self.readable = {
            name: value
            for name, value in self.environ.items()
            if not name.startswith(_CREDENTIALS + _ANOTHER_RUNS)
        }
        self.inherited = {
            name: value for name, value in self.readable.items() if name in names or name.startswith(prefixes)
        }
        _allow_many_files()
        self.spool = Spool(config.max_log_size, config.max_spool_size)
        self.work_dirs = WorkDirs(self.spool)
        self.guard = Guard(self.spool.directory)
        self.stopper = Stopper()
        self.readers = Readers()
        self.empty_input = os.open(os.devnull, os.O_RDONLY)
        program, *options = shlex.split(config.default_shell) or [self.environ["SHELL"]]
        # Found once, since searching PATH is a good part of what a short step costs.
        self.shell = Shell((shutil.which(program) or program, *options), fail_fast=True)
        self._shared: dict[Callable[[Config], Any], Any] = {}

    def shared(self, make: Callable[[Config], C]) -> C:
        """The one object of a kind, such as a connection pool, for every step in this process."""
        if make not in self._shared:
            self._shared[make] = make(self.config)
        made: C = self._shared[make]
        return made

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for made in self._shared.values():
            await made.close()
        await self.work_dirs.close()
        self.readers.close()
        os.close(self.empty_input)
        self.stopper.close()
        self.guard.close()
        self.spool.close()


def _allow_many_files() -> None:
    """A running step holds up to five descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
