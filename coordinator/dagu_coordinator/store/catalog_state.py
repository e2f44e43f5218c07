"""What the active scheduler found in its DAG folder and base.yaml, for processes that see other files."""

import json
from enum import StrEnum
from typing import NamedTuple

from dagu_coordinator.store.transaction import Tx


class Kind(StrEnum):
    BASE_CONFIG = "base_config"
    DAG_FOLDER = "dag_folder"
    LOGS = "logs"
    BLOBS = "blobs"
    CALENDARS = "calendars"
    IGNORED_SUBFOLDER = "ignored_subfolder"
    DUPLICATE_NAME = "duplicate_name"
    INVALID_DAGS = "invalid_dags"
    OPEN_BREAKERS = "open_breakers"
    CHANNELS = "channels"
    UNKNOWN_CHANNELS = "unknown_channels"
    HEARTBEAT = "heartbeat"
    OVERDUE_DAGS = "overdue_dags"
    TRIGGER_CIRCLE = "trigger_circle"
    FILE_TRIGGERS = "file_triggers"
    PAUSED = "paused"


class Trouble(NamedTuple):
    kind: Kind
    message: str

    @property
    def is_general(self) -> bool:
        """Whether it touches every DAG."""
        return self.kind in (Kind.BASE_CONFIG, Kind.DAG_FOLDER, Kind.LOGS, Kind.BLOBS, Kind.CHANNELS)


class Base(NamedTuple):
    path: str
    text: str


class CatalogState(NamedTuple):
    base: Base
    troubles: tuple[Trouble, ...]
    copies: tuple[str, ...]


def save(tx: Tx, state: CatalogState) -> None:
    tx.run("DELETE FROM catalog")
    tx.run("INSERT INTO catalog VALUES (?, ?, ?, ?)", *state.base, *map(json.dumps, state[1:]))


def base(tx: Tx) -> Base | None:
    row = tx.row("SELECT base_path, base FROM catalog")
    return Base._make(row) if row else None


def troubles(tx: Tx) -> list[Trouble]:
    stored = json.loads(tx.value("SELECT troubles FROM catalog") or "[]")
    return [Trouble(Kind(kind), message) for kind, message in stored]


def copies(tx: Tx) -> set[str]:
    return set(json.loads(tx.value("SELECT copies FROM catalog") or "[]"))
