"""What all the attempts in one worker process share, opened and closed together."""

from typing import Self

from dagu_common.config import Config
from dagu_common.workflow.loader import Loader
from dagu_worker.files.cache import Cache
from dagu_worker.files.disk import Disk
from dagu_worker.link.spool import Spool
from dagu_worker.process_semaphore import ProcessSemaphore
from dagu_worker.runtimes.local import LocalRuntime
from dagu_worker.runtimes.work_dirs import WorkDirs
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.values.host_environment import HostEnvironment


class Resources:
    """`local` marks a worker inside a coordinator's or the CLI's process, which has its disk.

    `service` marks one that outlives its runs, so that it can pool connections and keep logs for later.
    """

    def __init__(
        self,
        config: Config,
        loader: Loader,
        *,
        local: bool,
        service: bool,
        connections: ProcessSemaphore | None = None,
        life: int | None = None,
    ) -> None:
        self.config, self.loader, self.local, self.service = config, loader, local, service
        self.host = HostEnvironment(config)
        self.spool = Spool(config.max_log_size, config.max_spool_size)
        self.work_dirs = WorkDirs(self.spool)
        self.disk = Disk()
        self.cache = Cache(self.spool, self.disk, config.cache_size)
        self.runtime = LocalRuntime(self.spool, life)
        self.shared = SharedObjects(config, lasting=service, connections=connections)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.shared.close()
        await self.work_dirs.close()
        self.disk.close()
        self.runtime.close()
        self.spool.close()
