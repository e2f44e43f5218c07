"""What is suspicious in a DAG file that loads."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from dagu_common import clock
from dagu_common.config import Config
from dagu_common.errors import InvalidError, UnavailableError
from dagu_common.text import did_you_mean
from dagu_common.workflow.notices import notices_of
from dagu_coordinator.catalog import lookup
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.runs import inputs
from dagu_coordinator.schedule import calendar_lookup
from dagu_coordinator.schedule.calendars import Calendar
from dagu_coordinator.schedule.rules import STOP, rules_of
from dagu_coordinator.schedule.slot_inputs import slot_run
from dagu_coordinator.store.slot_records import Slot


def warnings_of(catalog: Catalog, file: DagFile, *, unresolved: bool = False) -> Iterator[str]:
    """Lines such as `path: warning: ...`. `unresolved` adds the references that only a run can settle."""
    if file.error or not file.documents:
        return
    yield from file.documents.warnings
    yield from (f"{file.path}: warning: {reason}" for reason in _futile_entries(catalog, file))
    yield from (f"{file.path}: warning: {reason}" for reason in _unknown_channels(file, catalog.config))
    for name, dag in file.documents.items():
        where = f'{file.path} (DAG "{name}")' if name else file.path
        for notice in notices_of(dag):
            if notice.defect or unresolved:
                yield f"{where}: {'warning' if notice.defect else 'note'}: {notice}"
        called = (str(step.with_.get("dag")) for step in dag.every_step() if step.action == "dag.run")
        for reference in dict.fromkeys(called):
            child = file.documents.get(reference) or lookup.find_at_once(
                catalog, reference, os.path.dirname(file.path)
            )
            if child and (warning := inputs.queue_warning(child)):
                yield f"{where}: warning: {child.name}: {warning}"


def _calendars(catalog: Catalog, file: DagFile) -> dict[str, Calendar]:
    """A file can be checked with no store, or while it is away."""
    if names := calendar_lookup.names_in([file.dag]):
        with suppress(UnavailableError):
            if store := catalog.store():
                return store.read(partial(calendar_lookup.in_force, config=catalog.config, names=names))
    return calendar_lookup.configured(catalog.config, names)


def _unknown_channels(file: DagFile, config: Config) -> Iterator[str]:
    for name in dict.fromkeys(each.to for each in file.dag.notify if each.to not in config.channels):
        hint = did_you_mean(name, config.channels)
        yield f'notify names "{name}", which is not in notifications.channels of config.yaml{hint}'


def _futile_entries(catalog: Catalog, file: DagFile) -> Iterator[str]:
    """Why an entry of a valid file would never start a run, for each that would not."""
    definition, dag = file.valid()
    for rule in rules_of(dag, catalog.config.zone, calendars=_calendars(catalog, file)):
        entry = rule.entry
        if rule.calendar_error:
            yield f'the schedule entry "{rule.label}" skips every slot: {rule.calendar_error}'
        # The times of `every` and `after` are not known until a scheduler sees them.
        elif (entry.cron or entry.at) and not any(rule.upcoming(clock.now() if entry.cron else 0, 0)):
            keys = "a calendar, only_between or not_on" if entry.calendars else "only_between or not_on"
            yield f'the schedule entry "{rule.label}" never fires: {keys} rules out its slots'
        try:
            if rule.key != STOP:
                slot_run(definition, dag, rule, Slot(0, rule.key))
        except InvalidError as error:
            yield f'the schedule entry "{rule.label}" can start no run: {error}'
