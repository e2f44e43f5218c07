"""Storing Dagu's runs and their logs, a small batch at a time, each in its place in time."""

import heapq
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dagu_common import clock
from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_common.workflow.definition import freeze
from dagu_common.workflow.schedule import DEFAULT_COMMAND
from dagu_coordinator.operations.imports.dagu_files import Snapshot, UnreadableError, opened, read_record
from dagu_coordinator.operations.imports.dagu_home import attempt_folders, child_folders, stamp_of
from dagu_coordinator.operations.imports.dagu_runs import Log, SourceRun, read_run
from dagu_coordinator.operations.imports.dagu_schedules import entry_of
from dagu_coordinator.operations.imports.dagu_survey import Count, Move, Seen
from dagu_coordinator.runs import inputs
from dagu_coordinator.store import imports, run_order
from dagu_coordinator.store.imports import PastRun
from dagu_coordinator.store.logs import LogDiskError, LogKey, Piece
from dagu_coordinator.store.records import ANYWHERE, Attempt
from dagu_coordinator.store.retention import Keep
from dagu_coordinator.store.runs import NewRun
from dagu_coordinator.store.transaction import batched

BATCH = 100  # Runs in one transaction, so that a scheduler's writes get their turn.
_PIECE_BYTES = 1 << 20
_NO_DEFINITION = "# Dagu kept no definition with this run.\n"


class _Place(NamedTuple):
    key: int
    created_at: int


class _Ready(NamedTuple):
    run: PastRun
    source: SourceRun
    logs: list[Log]


def store_history(move: Move, new: Sequence[Seen]) -> None:
    """`new` is oldest first, so that after an interruption what was stored need not move."""
    families = [list(_family(move, run)) for run in new]
    places = _make_room(move, sorted((at, folder) for family in families for at, folder in family))
    waiting: list[_Ready] = []
    for done, family in enumerate(families, 1):
        waiting += _read_family(move, {folder: places[folder] for _, folder in family})
        if len(waiting) >= BATCH or done == len(families):
            _store(move, waiting)
            waiting = []
            move.report("Runs and logs", done, len(families))


def _family(move: Move, root: Seen) -> Iterator[tuple[int, str]]:
    """When a run and each one below it were created, and their folders."""
    yield root.created_at, root.folder
    try:
        for folder in child_folders(root.folder):
            for first in attempt_folders(folder)[:1]:
                yield max(min(stamp_of(first), clock.now()), root.created_at), folder
    except UnreadableError as error:
        move.complain(str(error))


def _make_room(move: Move, newcomers: Sequence[tuple[int, str]]) -> dict[str, _Place]:
    if not newcomers:
        return {}
    store = move.installation.store
    room = store.write(partial(run_order.reserve, oldest=newcomers[0][0], newcomers=len(newcomers)))
    ours = store.read(partial(run_order.in_the_way, room=room))
    everyone: Iterator[tuple[int, int | str]] = heapq.merge(newcomers, ours, key=lambda each: each[0])
    places, moves = {}, []
    for key, (created_at, which) in enumerate(everyone, room.start):
        if isinstance(which, str):
            places[which] = _Place(key, created_at)
        else:
            moves.append((which, key))
    done = 0
    for some in batched(moves[::-1], BATCH):
        store.write(partial(run_order.move, moves=some))
        move.report("Making room", done := done + len(some), len(moves))
    return places


def _read_family(move: Move, places: Mapping[str, _Place]) -> list[_Ready]:
    """The first of `places` is the root's."""
    sources = list(filter(None, (read_run(folder, move.complain) for folder in places)))
    if not sources or sources[0].folder != next(iter(places)):
        return []  # Dagu has removed it since.
    root, *children = sources
    family = {root.status.dag_run_id: _ready(move, root, places[root.folder])}
    top, callers = family[root.status.dag_run_id].run, {each.folder: each.callers() for each in sources}
    for child in sorted(children, key=lambda each: places[each.folder]):
        parent = family.get(child.status.parent.id, family[root.status.dag_run_id])
        ready = _ready(move, child, places[child.folder])
        step = callers[parent.source.folder].get(child.status.dag_run_id, "")
        run = replace(ready.run, parent=parent.run.key, root=top.key, depth=parent.run.depth + 1)
        run = replace(run, inputs=replace(run.inputs, parent_step=step, entry=None))
        family.setdefault(child.status.dag_run_id, ready._replace(run=run))
    return list(family.values())


def _ready(move: Move, source: SourceRun, place: _Place) -> _Ready:
    attempts, logs = source.converted()
    name, at = shorten(source.status.name, 512), source.scheduled_at
    frozen = replace(
        _frozen_inputs(move, source, name),
        run_id=source.status.dag_run_id,
        params=source.params,
        labels=source.labels,
        trigger=source.trigger,
        scheduled_at=at,
        entry=entry_of(move.files.get(name), at),
    )
    run = PastRun(place.key, frozen, place.created_at, attempts, has_children=bool(source.callers()))
    return _Ready(run, source, logs)


def _frozen_inputs(move: Move, source: SourceRun, name: str) -> NewRun:
    """A definition that does not load here is kept all the same, to be read."""
    try:
        then = read_record(os.path.join(source.attempts[-1].folder, "dag.json"), Snapshot)
    except UnreadableError as error:
        move.complain(f"the definition of run {source.status.dag_run_id} of {name}: {error}")
        then = Snapshot()
    file = move.files.get(name)
    path = file.path if file else then.source_file or os.path.join(move.home.path, "dags", f"{name}.yaml")
    text, is_child = then.yaml_data or _NO_DEFINITION, bool(source.status.parent.id)
    definition = freeze(path, text, then.base_config_data, name=name, child=is_child)
    if definition.hash not in move.unloadable:
        try:
            dag = move.installation.loader.load(definition)
        except InvalidError:
            move.unloadable.add(definition.hash)
        else:
            with suppress(InvalidError):
                return inputs.new_run(definition, dag, source.params)
    return NewRun(name, "", definition, {}, name, 1, ANYWHERE, "", False, (), Keep(), DEFAULT_COMMAND)


def _store(move: Move, batch: Sequence[_Ready]) -> None:
    store, whole = move.installation.store, set[int]()
    for some in batched(batch, BATCH):
        wanted = [each.run for each in some]
        attempts = {(a.run, a.number): a for a in store.write(partial(imports.add, runs=wanted))}
        pieces: list[Piece] = []
        for run, source, logs in some:
            if (run.key, 1) not in attempts:
                move.complain(f"{source.folder}: another run of {run.inputs.dag} has its id")
                continue
            move.counts[Count.CHILDREN if run.root else Count.IMPORTED] += 1
            whole.add(run.key)
            for log in logs:
                if not _copy_log(move, source, log, attempts[run.key, log.number], pieces):
                    whole.discard(run.root or run.key)  # The next import tries again.
        _append(move, pieces)
    versions = {run.key: source.version for run, source, _ in batch if run.key in whole and not run.root}
    store.write(partial(imports.seal, versions=versions))


def _copy_log(move: Move, source: SourceRun, log: Log, attempt: Attempt, pieces: list[Piece]) -> bool:
    """A small log only joins `pieces`, so that many share a write. Returns whether it could be read."""
    key = LogKey(attempt, log.step, log.stream)
    try:
        path = move.home.log_file(log.path, attempt.run_id, source.attempts[log.number - 1].folder)
        if path is None:
            return True
        with opened(path) as file:
            size, offset = os.fstat(file.fileno()).st_size, 0
            while data := os.pread(file.fileno(), min(_PIECE_BYTES, size - offset), offset):
                pieces.append(Piece(key, offset, data, final=offset + len(data) == size))
                offset += len(data)
                is_full = len(pieces) >= BATCH or sum(len(each.data) for each in pieces) >= _PIECE_BYTES
                if is_full or size > _PIECE_BYTES:
                    # It is less if the log was archived half-way, and must then be given again.
                    offset = min(size, _append(move, pieces))
    except UnreadableError as error:
        move.complain(f"a log of run {attempt.run_id} of {attempt.dag}: {error}")
        return False
    return True


def _append(move: Move, pieces: list[Piece]) -> int:
    """Empties `pieces`, and returns the size that the last one's log now has."""
    size = 0
    for answer in move.installation.logs.live.append("import", pieces) if pieces else ():
        if isinstance(answer, LogDiskError):
            raise answer
        size = answer
    pieces.clear()
    return size
