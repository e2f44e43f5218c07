"""What a service sets up and checks before it starts."""

import os

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError, explain
from dagu_common.file_names import file_name
from dagu_coordinator.store.sqlite import network_file_system

_BASE = """\
# Every DAG inherits the keys in this file, unless it sets them itself.

# Retry a failed run from its failed steps. A DAG turns this off with `retry_policy: {limit: 0}`.
retry_policy:
  limit: 3
  interval_sec: 5
"""


def prepare(config: Config) -> None:
    _check_folder(config.data_dir)
    check_log_folder(config)
    if not config.store_url and (kind := network_file_system(config.data_dir)):
        logfmt.error(
            "The SQLite store is on a network file system, where it can be corrupted; "
            "move paths.data_dir to a local disk or set store.url",
            path=config.data_dir,
            type=kind,
        )
    try:
        if not config.is_set(Config.dags_dir):
            os.makedirs(config.dags_dir, exist_ok=True)
        _write_base(config.base_config)
    except OSError as error:
        logfmt.warning("Cannot create the default DAG folder or base.yaml", reason=explain(error))


def check_log_folder(config: Config, dag: str = "") -> None:
    """With `dag`, the folder of that DAG's logs too, if it has one yet."""
    if not config.store_url:
        _check_folder(config.log_dir)
        if dag and os.path.lexists(own := os.path.join(config.log_dir, file_name(dag))):
            _check_folder(own)


def _check_folder(directory: str) -> None:
    try:
        os.makedirs(directory, exist_ok=True)
    except OSError as error:
        raise DaguError(f"cannot create {directory}: {error.strerror}") from None
    if not os.access(directory, os.W_OK | os.X_OK):
        raise DaguError(f"cannot write to {directory}: permission denied or read-only file system")


def _write_base(path: str) -> None:
    if os.path.lexists(path):
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(draft := f"{path}.{os.getpid()}", "w", encoding="utf-8") as file:
        file.write(_BASE)
    os.rename(draft, path)
    logfmt.info("Created base.yaml: every failed run is retried up to 3 times, 5 seconds apart", path=path)
