"""What a store can say of its own health, by reading alone."""

from dagu_coordinator.store.transaction import Tx

MAX_VERIFIED_BYTES = 256 << 20


def damage(tx: Tx) -> str | None:
    """The first fault in a SQLite file's pages, or None if there are too many to read quickly."""
    if tx.value("PRAGMA page_count") * tx.value("PRAGMA page_size") > MAX_VERIFIED_BYTES:
        return None
    verdict = " ".join(tx.value("PRAGMA quick_check(1)").split())
    return "" if verdict == "ok" else verdict


def is_read_only(tx: Tx) -> bool:
    """For PostgreSQL: a standby, or a user who may not write."""
    sql = (
        "SELECT current_setting('transaction_read_only') = 'on' OR NOT has_table_privilege('runs', 'INSERT')"
    )
    return bool(tx.value(sql))


def latest_instant(tx: Tx) -> int:
    """The latest time that its clock is known to have shown."""
    return max(
        tx.value("SELECT max(created_at) FROM runs") or 0, int(tx.value("SELECT renewed_at FROM lease"))
    )
