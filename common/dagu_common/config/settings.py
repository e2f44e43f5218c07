"""Every setting. Durations are milliseconds once read."""

import os
from collections.abc import Mapping
from typing import Any

from dagu_common.config.calendars import CALENDARS
from dagu_common.config.fleet_settings import FleetSettings
from dagu_common.config.kinds import (
    BOOLEAN,
    BUCKET,
    DURATION,
    ENDPOINT,
    INTERVAL,
    PATH,
    PORT,
    QUEUES,
    SIZE,
    TEXT,
    WORDS,
    ZONE,
    choice,
    integer,
)
from dagu_common.config.limits import POOLS, RATES
from dagu_common.config.service_links import is_service_variable
from dagu_common.config.setting import Setting
from dagu_common.config.web_settings import WebSettings
from dagu_common.errors import InvalidError

# All but the first two are there inside a step.
_OTHER_VARIABLES = ("DAGU_HOME", "DAGU_CONFIG", "DAGU_OUTPUT_FILE", "DAGU_STEP_MARKS", "DAGU_PARAMS_JSON")


class Config(FleetSettings, WebSettings):
    dags_dir = Setting(
        "paths.dags_dir",
        PATH,
        "{config}/dags",
        "The folder of DAG files.",
        variables=("DAGU_DAGS_DIR", "DAGU_DAGS"),
        flags=("--dags", "-d"),
        older_keys=("dags_dir", "dags"),
    )
    base_config = Setting(
        "paths.base_config",
        PATH,
        "{config}/base.yaml",
        "Defaults that every DAG inherits.",
        variables=("DAGU_BASE_CONFIG",),
        older_keys=("base_config",),
    )
    data_dir = Setting(
        "paths.data_dir",
        PATH,
        "{state}/data",
        "Holds the SQLite store, process locks and the directories of local runs.",
        variables=("DAGU_DATA_DIR",),
        older_keys=("data_dir",),
    )
    log_dir = Setting(
        "paths.log_dir",
        PATH,
        "{state}/logs",
        "Holds step logs, unless the store is PostgreSQL.",
        variables=("DAGU_LOG_DIR",),
        older_keys=("log_dir",),
    )
    artifact_dir = Setting(
        "paths.artifact_dir",
        PATH,
        "",
        "Holds the blobs of a SQLite store. Default: `blobs` in `paths.data_dir`.",
        variables=("DAGU_ARTIFACT_DIR",),
    )
    recursive = Setting("dag_discovery.recursive", BOOLEAN, "false", "Find DAG files in subfolders too.")
    store_url = Setting("store.url", TEXT, "", "A PostgreSQL DSN to use in place of SQLite.", secret=True)
    zone = Setting("tz", ZONE, "", "The time zone of schedules that name none. Default: the host's.")
    calendars = Setting(
        "calendars", CALENDARS, "", "Named calendars, each with `holidays`, `file`, `dates` or `weekends`."
    )
    log_format = Setting("log_format", choice("text", "json"), "text", "The program's log: logfmt or JSON.")
    debug = Setting(
        "debug",
        BOOLEAN,
        "false",
        "Also log the settings given and each slot that joins a backlog.",
    )

    default_shell = Setting("default_shell", TEXT, "", "The shell for steps. Default: $SHELL, then sh.")
    env_passthrough = Setting("env_passthrough", WORDS, "", "Further variables that steps inherit.")
    env_passthrough_prefixes = Setting(
        "env_passthrough_prefixes", WORDS, "", "Prefixes of further variables that steps inherit."
    )
    blobs_url = Setting(
        "blobs.url", BUCKET, "", "`s3://bucket/prefix`, to keep files there and not beside or in the store."
    )
    blobs_endpoint = Setting(
        "blobs.endpoint", ENDPOINT, "", "The address of an S3 service other than Amazon's."
    )
    blobs_region = Setting(
        "blobs.region", TEXT, "", "The bucket's region. Default: $AWS_REGION, then us-east-1."
    )
    blobs_key_id = Setting(
        "blobs.access_key_id", TEXT, "", "Default: the usual AWS variables, then the machine's role."
    )
    blobs_secret = Setting("blobs.secret_access_key", TEXT, "", "The secret of that key.", secret=True)
    archive_logs = Setting(
        "blobs.archive_logs", BOOLEAN, "false", "Move the logs of finished runs into the blob store."
    )
    blobs_patience = Setting(
        "blobs.retry_window", DURATION, "5m", "How long a run waits for a failing blob store before it fails."
    )
    max_dependencies_size = Setting(
        "blobs.max_dependencies_size", SIZE, "256MiB", "The most that a run's dependencies may hold."
    )
    max_dependencies_entries = Setting(
        "blobs.max_dependencies_entries", integer(1), "10000", "The most files and folders among them."
    )
    max_artifacts_size = Setting(
        "blobs.max_artifacts_size", SIZE, "10GiB", "The most that a run's artifacts and checkpoints may hold."
    )
    max_artifacts_entries = Setting(
        "blobs.max_artifacts_entries", integer(1), "100000", "The most files and folders among them."
    )

    execution_mode = Setting(
        "default_execution_mode",
        choice("local", "distributed", ""),
        "",
        "Where a DAG without a selector runs. Default: distributed under `dagu coordinator`, else local.",
    )
    queues_enabled = Setting(
        "queues.enabled",
        BOOLEAN,
        "true",
        "When false, no run waits for a queue and `catchup_window` has no effect.",
        variables=("DAGU_QUEUE_ENABLED", "DAGU_QUEUES_ENABLED"),
    )
    queues = Setting(
        "queues.config",
        QUEUES,
        "",
        "Named queues: a list of `name` and `max_concurrency`, or `batch=2,mail=5`.",
    )

    pools = Setting("pools", POOLS, "", "The size of each [pool](limits.md) that steps can name.")
    rate_limits = Setting(
        "rate_limits",
        RATES,
        "",
        "Each [rate limit](limits.md) that steps can name, such as `partner: 100/1m`.",
    )

    scheduler_port = Setting(
        "scheduler.port", PORT, "8090", "The /health port of `dagu scheduler`; 0 is off."
    )
    lease_stale = Setting(
        "scheduler.lock_stale_threshold",
        INTERVAL,
        "30s",
        "A standby takes over a lease this old. The holder renews it every 7/30 of this.",
    )
    lease_retry = Setting(
        "scheduler.lock_retry_interval", INTERVAL, "1s", "How often a standby checks the lease."
    )
    retry_window = Setting(
        "scheduler.retry_failure_window",
        DURATION,
        "24h",
        "How long after its latest failure a run may be retried automatically; 0 turns that off.",
    )
    zombie_interval = Setting(
        "scheduler.zombie_detection_interval",
        DURATION,
        "45s",
        "How often to look for dead local runs; 0 is only on becoming active.",
    )
    zombie_checks = Setting(
        "scheduler.failure_threshold", integer(1), "3", "Stale checks in a row before a local run is failed."
    )
    proc_heartbeat = Setting(
        "proc.heartbeat_interval",
        INTERVAL,
        "5s",
        "How often a process with local runs records a heartbeat.",
        deprecated_key="scheduler.heartbeat_interval",
    )
    proc_sync = Setting(
        "proc.heartbeat_sync_interval",
        INTERVAL,
        "10s",
        "The longest time between heartbeats on disk. Each one is synced, so the shorter interval applies.",
        deprecated_key="scheduler.heartbeat_sync_interval",
    )
    proc_stale = Setting(
        "proc.stale_threshold",
        INTERVAL,
        "90s",
        "The age at which a local heartbeat is stale.",
        deprecated_key="scheduler.stale_threshold",
    )

    def __init__(self, homes: dict[str, str]) -> None:
        self.homes = homes
        self.file = ""
        self.values: dict[str, Any] = {}
        self.origins: dict[str, str] = {}  # Where each value that is not a default came from.
        self.warnings: list[str] = []

    @classmethod
    def settings(cls) -> list[Setting[Any]]:
        return [
            setting
            for owner in cls.__mro__
            for setting in vars(owner).values()
            if isinstance(setting, Setting)
        ]

    def is_set(self, setting: Setting[Any]) -> bool:
        return setting.key in self.origins

    def source_of(self, setting: Setting[Any]) -> str:
        return self.origins.get(setting.key, "default").removesuffix(f": {setting.key}")

    @property
    def work_dir(self) -> str:
        return os.path.join(self.data_dir, "dag-run-work")

    @property
    def blob_dir(self) -> str:
        return self.artifact_dir or os.path.join(self.data_dir, "blobs")

    def lock_file(self, instance: str) -> str:
        return os.path.join(self.data_dir, "proc", f"{instance}.lock")

    @property
    def peer_files(self) -> tuple[str, str, str]:
        return self.peer_cert_file, self.peer_key_file, self.peer_ca_file

    @property
    def peer_tls(self) -> bool:
        """Whether gRPC uses TLS. A contradiction is an error, never a fall back to plaintext."""
        files = any(self.peer_files)
        if files and self.peer_insecure and self.is_set(Config.peer_insecure):
            raise InvalidError("peer.insecure is true, but TLS files are given too; remove one or the other")
        if bool(self.peer_cert_file) != bool(self.peer_key_file):
            raise InvalidError("peer.cert_file and peer.key_file must be given together")
        return files or not self.peer_insecure


def unread_variables(environ: Mapping[str, str], *, only_misspelt: bool = False) -> list[str]:
    """A warning for each variable that looks like a setting and is none."""
    known = {*_OTHER_VARIABLES, *(name for setting in Config.settings() for name in setting.variables)}
    warnings = []
    for name in sorted(environ):
        is_unread = name.startswith("DAGU_") and environ[name] and name not in known
        if is_unread and not is_service_variable(name, environ):
            hint = _nearest(name, known)
            if hint or not only_misspelt:
                warnings.append(f"the variable {name} is not a setting, so dagu ignores it{hint}")
    return warnings


def _nearest(name: str, known: set[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(name[:100], known, n=1, cutoff=0.9)
    return f"; did you mean {close[0]}?" if close else ""
