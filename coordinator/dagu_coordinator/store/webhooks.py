"""Each DAG's webhook. Only a hash of its token is kept, but an HMAC secret is needed as it is."""

from typing import NamedTuple

from dagu_coordinator.store.transaction import Tx


class Webhook(NamedTuple):
    dag: str
    id: str
    token_hash: str
    token_prefix: str
    enabled: int
    auth_mode: str  # token_only, token_and_hmac or hmac_only
    enforcement: str  # strict or observe
    hmac_secret: str
    created_at: int
    updated_at: int
    created_by: str
    last_used_at: int | None


_SELECT = f"SELECT {', '.join(Webhook._fields)} FROM webhooks"


def of_dag(tx: Tx, dag: str) -> Webhook | None:
    row = tx.row(f"{_SELECT} WHERE dag = ?", dag)
    return Webhook._make(row) if row else None


def every(tx: Tx) -> list[Webhook]:
    return list(map(Webhook._make, tx.rows(f"{_SELECT} ORDER BY dag")))


def paths(tx: Tx) -> list[tuple[str, str]]:
    """Each DAG that has one, with where a scheduler last saw its file."""
    return tx.rows("SELECT dag, path FROM webhooks JOIN dags ON name = dag ORDER BY dag")


def save(tx: Tx, webhook: Webhook) -> None:
    remove(tx, webhook.dag)
    tx.insert("webhooks", webhook._asdict())


def remove(tx: Tx, dag: str) -> None:
    tx.defer("DELETE FROM webhooks WHERE dag = ?", dag)


def note_use(tx: Tx, dag: str) -> None:
    tx.defer("UPDATE webhooks SET last_used_at = ? WHERE dag = ?", tx.now, dag)
