"""Commands that run until they are told to stop."""

from dagu_cli.options import command, settings_under
from dagu_common.config import Config
from dagu_coordinator.service.installation import Installation

_LOGGING = (Config.log_format, Config.debug)
_STEPS = settings_under(
    "default_shell", "env_passthrough", "worker.max_", "worker.cache", "worker.drain", "worker.postgres_pool."
)
_STORE = settings_under("paths.", "dag_discovery.", "store.", "blobs.", "tz", "proc.stale")
_SCHEDULING = settings_under("default_execution_mode", "queues.", "scheduler.", "proc.heartbeat")
_SCHEDULER = [*(each for each in _SCHEDULING if each is not Config.scheduler_port), *_STORE, *_STEPS]
_LISTENING = settings_under(
    "coordinator.host", "coordinator.port", "coordinator.advertise", "coordinator.stale"
)
_GRPC = [*_LISTENING, *(each for each in settings_under("peer.") if each is not Config.peer_server_name)]
_WEB = settings_under(
    "host", "port", "base_path", "public_url", "trusted_proxies", "headless", "tls.", "auth.", "permissions."
)
_WORKER = settings_under("worker.", "peer.", "health_host", "default_shell", "env_passthrough")


@command(*_WEB, Config.coordinator_enabled, *_GRPC, *_SCHEDULER, *_LOGGING, service=True)
def start_all(installation: Installation) -> None:
    """Run the scheduler, the web UI and the coordinator in one process."""
    from dagu_cli import coordinator_process, processes

    parts = coordinator_process.Parts(grpc=installation.config.coordinator_enabled, web=True)
    processes.run(coordinator_process.serve_scheduler(installation, parts))


@command(*_GRPC, Config.coordinator_health_port, Config.health_host, *_SCHEDULER, *_LOGGING, service=True)
def coordinator(installation: Installation) -> None:
    """Run the scheduler, and hand runs to workers over gRPC."""
    from dagu_cli import coordinator_process, processes

    config = installation.config
    parts = coordinator_process.Parts(
        grpc=True,
        health_port=config.coordinator_health_port,
        health_required=config.is_set(Config.coordinator_health_port),
        default_mode="distributed",
    )
    processes.run(coordinator_process.serve_scheduler(installation, parts))


@command(Config.scheduler_port, Config.health_host, *_SCHEDULER, *_LOGGING, service=True)
def scheduler(installation: Installation) -> None:
    """Run the scheduler and its runs on this machine, or stand by if another is active."""
    from dagu_cli import coordinator_process, processes

    config = installation.config
    parts = coordinator_process.Parts(
        health_port=config.scheduler_port, health_required=config.is_set(Config.scheduler_port)
    )
    processes.run(coordinator_process.serve_scheduler(installation, parts))


@command(*_WEB, *_STORE, *_LOGGING, service=True)
def server(installation: Installation) -> None:
    """Serve the web UI and the REST API. Runs need a scheduler on the same store."""
    from dagu_cli import coordinator_process, processes

    processes.run(coordinator_process.serve_web_only(installation))


@command(*_WORKER, *_LOGGING, service=True)
def worker(installation: Installation) -> None:
    """Take runs from coordinators. SIGTERM drains it, and a second signal stops it at once."""
    from dagu_cli import processes, worker_process, worker_supervisor

    config = installation.config
    alone = config.worker_processes == 1
    processes.run(worker_process.serve_alone(config) if alone else worker_supervisor.Supervisor(config).run())
