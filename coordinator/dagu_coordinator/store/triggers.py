"""What each DAG's triggers have seen so far: other DAGs' runs, and files."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.store import events
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks

_ENDINGS = ", ".join(
    f"'{each}'" for each in (EventType.RUN_SUCCEEDED, EventType.RUN_FAILED, EventType.RUN_ABORTED)
)


class Source(NamedTuple):
    dag: str
    name: str  # The trigger's.
    source: str
    outcomes: str
    position: int = 0
    counted: str = ""


class Watch(NamedTuple):
    id: int
    dag: str
    name: str
    first_seen_at: int
    has_baseline: int
    fault: str


def configure(tx: Tx, dag: str, sources: Collection[Source], watched: Collection[str]) -> None:
    """What is new starts from now, and what is the same keeps its place."""
    names = {source.name for source in sources}
    for name in {each.name for each in sources_of(tx, dag)} - names:
        tx.defer("DELETE FROM trigger_sources WHERE dag = ? AND name = ?", dag, name)
    rows = [each._replace(position=events.last_id(tx))._asdict() for each in sources]
    tx.insert_all("trigger_sources", rows, "ON CONFLICT DO NOTHING")
    for watch in (each for each in watches(tx, dag) if each.name not in watched):
        tx.defer("DELETE FROM watched_files WHERE watch = ?", watch.id)
        tx.defer("DELETE FROM watches WHERE id = ?", watch.id)
    rows = [{"dag": dag, "name": name, "first_seen_at": tx.now} for name in watched]
    tx.insert_all("watches", rows, "ON CONFLICT DO NOTHING")
    tx.notify(Topic.FIRING)


def sources_of(tx: Tx, dag: str) -> list[Source]:
    return _sources(tx, "dag = ?", dag)


def started_by(tx: Tx, source: str) -> list[Source]:
    return _sources(tx, "source = ?", source)


def all_sources(tx: Tx) -> list[Source]:
    """Of the DAGs that have a file."""
    return _sources(tx, "dag IN (SELECT name FROM dags WHERE gone_at IS NULL)")


def endings(tx: Tx, after: int, limit: int) -> list[Event]:
    """The ends of runs that some trigger has yet to count."""
    wanted = "EXISTS (SELECT 1 FROM trigger_sources s WHERE s.source = e.dag AND s.position < e.id)"
    return events.select(
        tx, f"e.id > ? AND e.type || '' IN ({_ENDINGS}) AND {wanted} ORDER BY e.id LIMIT ?", after, limit
    )


def has_uncounted(tx: Tx, before: int) -> bool:
    """Whether a run that ended before then has yet to be counted."""
    sql = f"""SELECT 1 FROM trigger_sources s WHERE EXISTS (
                SELECT 1 FROM events e WHERE e.dag = s.source AND e.id > s.position
                AND e.type || '' IN ({_ENDINGS}) AND e.happened_at < ?) LIMIT 1"""
    return bool(tx.value(sql, before))


def save_source(tx: Tx, source: Source) -> None:
    sql = "UPDATE trigger_sources SET position = ?, counted = ? WHERE dag = ? AND name = ? AND source = ?"
    tx.defer(sql, source.position, source.counted, *source[:3])


def watches(tx: Tx, dag: str = "") -> list[Watch]:
    sql = f"SELECT {', '.join(Watch._fields)} FROM watches"
    return list(map(Watch._make, tx.rows(f"{sql} WHERE dag = ?", dag) if dag else tx.rows(sql)))


def failing_watches(tx: Tx) -> list[tuple[str, str]]:
    """Nothing looks for a DAG whose file is broken or gone, so its last fault would never clear."""
    valid = "SELECT name FROM dags WHERE gone_at IS NULL AND error = ''"
    return tx.rows(
        f"SELECT dag, fault FROM watches WHERE fault <> '' AND dag IN ({valid}) ORDER BY dag LIMIT 5"
    )


def update_watch(tx: Tx, watch: int, *, has_baseline: bool, fault: str) -> None:
    tx.defer(
        "UPDATE watches SET has_baseline = ?, fault = ? WHERE id = ?",
        has_baseline,
        shorten(fault, 500),
        watch,
    )


def dag_of(tx: Tx, watch: int) -> str:
    return str(tx.value("SELECT dag FROM watches WHERE id = ?", watch) or "")


def known_files(tx: Tx, watch: int) -> dict[str, str]:
    """The stamp of each, by the digest of its path."""
    return dict(tx.rows("SELECT digest, stamp FROM watched_files WHERE watch = ?", watch))


def note_files(tx: Tx, watch: int, stamps: Mapping[str, str]) -> set[str]:
    """Returns those that were new or had another stamp. It takes no more than an IN list does."""
    if not tx.value("SELECT 1 FROM watches WHERE id = ?", watch):
        return set()
    sql = f"SELECT digest, stamp FROM watched_files WHERE watch = ? AND digest IN ({marks(stamps)})"
    changed = dict(stamps.items() - set(tx.rows(sql, watch, *stamps)))
    rows = [{"watch": watch, "digest": digest, "stamp": stamp} for digest, stamp in changed.items()]
    tx.insert_all("watched_files", rows, "ON CONFLICT (watch, digest) DO UPDATE SET stamp = excluded.stamp")
    return set(changed)


def forget_files(tx: Tx, watch: int, digests: list[str]) -> None:
    for some in batched(digests):
        tx.defer(f"DELETE FROM watched_files WHERE watch = ? AND digest IN ({marks(some)})", watch, *some)


def _sources(tx: Tx, where: str, *arguments: object) -> list[Source]:
    sql = f"SELECT {', '.join(Source._fields)} FROM trigger_sources WHERE {where} ORDER BY dag, name, source"
    return list(map(Source._make, tx.rows(sql, *arguments)))
