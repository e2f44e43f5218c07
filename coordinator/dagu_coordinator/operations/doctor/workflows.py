"""Checks of the DAG files, and of the pools, calendars and channels that they name."""

import os
from collections.abc import Callable, Iterator
from functools import partial

from dagu_common.config import Config
from dagu_common.errors import DaguError
from dagu_common.protocol.resources import POOL, RATE, describe_resource
from dagu_common.text import did_you_mean
from dagu_common.workflow.step import Step
from dagu_coordinator.events import senders
from dagu_coordinator.fleet.claim_calls import limits_of
from dagu_coordinator.operations.doctor.findings import Findings, Problem, Subject
from dagu_coordinator.schedule import calendar_lookup
from dagu_coordinator.schedule.triggers import completions
from dagu_coordinator.store import claims, lease
from dagu_coordinator.store.catalog_state import Kind

_VALIDATE = "correct the file; `dagu validate` lists all of its errors"
_FILE_REMEDIES = {
    Kind.BASE_CONFIG: _VALIDATE,
    Kind.DAG_FOLDER: "create the folder and let dagu read it, or change paths.dags_dir",
    Kind.IGNORED_SUBFOLDER: "move its DAGs to where they are found, or move it out of the DAG folder",
    Kind.DUPLICATE_NAME: "rename or remove one of the two",
    Kind.TRIGGER_CIRCLE: "remove one of those triggers",
}
_CHANNEL_REMEDIES = {
    Kind.CHANNELS: "mend the receiver and try `dagu notify test`, or move on with `dagu notify skip`",
    Kind.HEARTBEAT: "check notifications.heartbeat_url, and its receiver",
}
_IN_CONFIG = "add it to {} in config.yaml and restart the scheduler, or correct the name"


def files(subject: Subject) -> Findings:
    config, catalog, dags = subject.config, subject.catalog, subject.dags
    if not config.is_set(Config.dags_dir) and not os.path.lexists(config.dags_dir):
        yield from subject.troubles({**_FILE_REMEDIES, Kind.INVALID_DAGS: _VALIDATE})
        return f"none yet in {config.dags_dir}"
    yield from (Problem(each.message, _FILE_REMEDIES.get(each.kind, _VALIDATE)) for each in catalog.troubles)
    broken = [file for file in catalog.files if file.error and not file.is_copy]
    if all(each.kind is not Kind.BASE_CONFIG for each in catalog.troubles):  # It breaks every file.
        yield from (Problem(file.error.partition("\n")[0], _VALIDATE) for file in broken)
    for circle in completions.circles(each for dag in dags for each in completions.sources_of(dag)):
        yield Problem(completions.describe(circle), _FILE_REMEDIES[Kind.TRIGGER_CIRCLE])
    # The scheduler may see other files than these.
    yield from subject.troubles(
        _FILE_REMEDIES if broken else {**_FILE_REMEDIES, Kind.INVALID_DAGS: _VALIDATE}
    )
    return f"{len(catalog.files):,} in {config.dags_dir}"


def pools(subject: Subject) -> Findings:
    subject.need_store()
    store = subject.store if subject.scheduler else None
    limits = store.read(claims.read).limits if store else limits_of(subject.config)
    for dag in subject.dags:
        for step in dag.every_step():
            for key, units in _shares(step):
                asks = f'step "{step.name}" of {dag.name} asks for'
                if key not in limits:
                    kind, _, name = key.partition(":")
                    hint = did_you_mean(
                        name, [each.partition(":")[2] for each in limits if each.startswith(kind)]
                    )
                    remedy = _IN_CONFIG.format("pools" if key.startswith(POOL) else "rate_limits")
                    yield Problem(f"{asks} {describe_resource(key)}, which is not configured{hint}", remedy)
                elif units > limits[key].size:
                    message = (
                        f"{asks} {units} units of {describe_resource(key)}, which has {limits[key].size}"
                    )
                    yield Problem(message, "ask for fewer, or enlarge the pool")
    return f"{len(limits):,} configured, with rate limits"


def calendars(subject: Subject) -> Findings:
    subject.need_store()
    config, named = subject.config, calendar_lookup.names_in(subject.dags)
    names, remedy = {*named, *config.calendars}, "correct it under calendars in config.yaml, or its file"
    if subject.store and subject.scheduler:
        known = subject.store.read(partial(calendar_lookup.published, names=names))
    else:
        known = calendar_lookup.configured(config, names)
    if errors := [each.error for each in known.values() if each.error]:
        yield from (Problem(error, remedy) for error in errors)
    else:
        yield from subject.troubles({Kind.CALENDARS: remedy})
    for dag in subject.dags:
        for name in sorted(calendar_lookup.names_in([dag]) - known.keys()):
            message = f'{dag.name} skips every slot that needs the calendar "{name}", which is not configured'
            yield Problem(message + did_you_mean(name, known), _IN_CONFIG.format("calendars"))
    return f"{len(known):,} in force"


def channels(subject: Subject) -> Findings:
    """Each sender is set up, which checks its address, and is not used."""
    config = subject.config
    for name, channel in config.channels.items():
        sender = senders.Webhook if channel.webhook else senders.Service
        yield from _unusable(f"the channel {name}", partial(sender, channel))
    if config.heartbeat_url:
        yield from _unusable("notifications.heartbeat_url", partial(senders.Endpoint, config.heartbeat_url))
    yield from subject.troubles(_CHANNEL_REMEDIES)
    store = subject.store if subject.scheduler else None
    known = store.read(lease.policy).channels if store else list(config.channels)
    for dag in subject.dags:
        for name in (each.to for each in dag.notify if each.to not in known):
            message = f'{dag.name} notifies "{name}", which is not a channel{did_you_mean(name, known)}'
            yield Problem(message, _IN_CONFIG.format("notifications.channels"))
    return f"{len(known):,} configured" + ("; nothing was sent" if known else "")


def _shares(step: Step) -> list[tuple[str, int]]:
    """A name with a variable is known only once the step runs."""
    shares = [(POOL + each.name, each.units) for each in step.pool] + [
        (RATE + each, 1) for each in step.rate_limit
    ]
    return [each for each in shares if "$" not in each[0]]


def _unusable(what: str, set_up: Callable[[], object]) -> Iterator[Problem]:
    try:
        set_up()
    except DaguError as error:
        remedy = "correct it in config.yaml, or check with the variables that the scheduler has"
        yield Problem(f"{what} cannot be used: {error}", remedy)
