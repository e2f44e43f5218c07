"""The settings of coordinators and workers, and of the link between them."""

from dagu_common.config.kinds import (
    BOOLEAN,
    DURATION,
    INTERVAL,
    LABELS,
    PATH,
    PORT,
    SIZE,
    TEXT,
    WORDS,
    integer,
)
from dagu_common.config.setting import Setting


class FleetSettings:
    coordinator_enabled = Setting(
        "coordinator.enabled", BOOLEAN, "true", "Whether `start-all` accepts workers."
    )
    coordinator_host = Setting("coordinator.host", TEXT, "127.0.0.1", "The address that gRPC listens on.")
    coordinator_port = Setting("coordinator.port", integer(1, 65535), "50055", "The gRPC port.")
    coordinator_advertise = Setting(
        "coordinator.advertise", TEXT, "", "The host name that status output tells workers to use."
    )
    coordinator_health_port = Setting(
        "coordinator.health_port", PORT, "8091", "The /health port of `dagu coordinator`; 0 is off."
    )
    worker_stale = Setting(
        "coordinator.stale_threshold", INTERVAL, "30s", "The silence after which a worker's runs are failed."
    )
    health_host = Setting(
        "health_host", TEXT, "127.0.0.1", "The address that the /health ports listen on. Probes need 0.0.0.0."
    )

    worker_id = Setting("worker.id", TEXT, "", "The worker's name. Default: host@pid.")
    worker_coordinators = Setting(
        "worker.coordinators", WORDS, "127.0.0.1:50055", "The host:port addresses of coordinators."
    )
    worker_labels = Setting(
        "worker.labels", LABELS, "", "Labels for `worker_selector` to match.", flags=("--worker.labels", "-l")
    )
    worker_slots = Setting(
        "worker.max_active_runs", integer(1), "100", "How many runs a worker takes at once."
    )
    worker_processes = Setting(
        "worker.processes",
        integer(1, 256),
        "1",
        "How many processes a worker runs its steps from. One uses one core.",
    )
    worker_health_port = Setting("worker.health_port", PORT, "8092", "The worker's /health port; 0 is off.")
    drain_timeout = Setting(
        "worker.drain_timeout",
        DURATION,
        "60s",
        "How long runs may go on after SIGTERM before they are stopped.",
    )
    max_log_size = Setting("worker.max_log_size", SIZE, "1GiB", "The most kept of one stream of one step.")
    max_spool_size = Setting("worker.max_spool_size", SIZE, "10GiB", "The most undelivered log data kept.")
    cache_size = Setting("worker.cache_size", SIZE, "1GiB", "The most of dependencies that a process keeps.")
    pool_max_open = Setting(
        "worker.postgres_pool.max_open_conns", integer(1), "25", "Connections for SQL steps, over all DSNs."
    )
    pool_max_idle = Setting(
        "worker.postgres_pool.max_idle_conns", integer(0), "5", "Idle connections kept for each DSN."
    )
    pool_lifetime = Setting(
        "worker.postgres_pool.conn_max_lifetime",
        DURATION,
        "300",
        "The age at which a connection is retired; 0 is never.",
    )
    pool_idle_time = Setting(
        "worker.postgres_pool.conn_max_idle_time",
        DURATION,
        "60",
        "How long a connection may lie idle; 0 is for ever.",
    )

    peer_insecure = Setting(
        "peer.insecure", BOOLEAN, "true", "Plain gRPC. False, or any TLS file, turns TLS on."
    )
    peer_cert_file = Setting("peer.cert_file", PATH, "", "This process's certificate chain, in PEM.")
    peer_key_file = Setting("peer.key_file", PATH, "", "The key of `peer.cert_file`.")
    peer_ca_file = Setting(
        "peer.client_ca_file", PATH, "", "The CA that signs the other side. On a coordinator: mutual TLS."
    )
    peer_server_name = Setting(
        "peer.server_name", TEXT, "", "The name in the coordinator's certificate, if not the one dialled."
    )
    peer_token = Setting("peer.token", TEXT, "", "A secret that workers must present.", secret=True)
