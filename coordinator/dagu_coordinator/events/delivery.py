"""Taking each channel through the events, from its stored position.

A position moves only after the receiver has answered, so a crash repeats and never loses. Each channel has a
thread of its own, so one that hangs holds up no other.
"""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial

from google.protobuf.message import DecodeError

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.config import Config
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.protocol.event_types import EventType
from dagu_coordinator.events import messages, routing
from dagu_coordinator.events.messages import Failure, Note, Site
from dagu_coordinator.events.storms import Memory, Message
from dagu_coordinator.store import channels, events, lease, records, statuses
from dagu_coordinator.store.channels import ChannelRow
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.lease import FencedError
from dagu_coordinator.store.logs import LogKey, Logs
from dagu_coordinator.store.migrate import store_id
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Topic, Tx

PAGE = 1000
_BREATHER_SECONDS = 0.1  # Between passes, so that a flood of events is read in few.
_IDLE_SECONDS, _LONGEST_RETRY_SECONDS = 30.0, 30.0
_SAVE_SECONDS = 2.0  # The most work that a crash repeats.
_LOG_BYTES = 2048


class Courier:
    """One channel's deliveries. `once` does what is due, and returns the seconds until more may be."""

    def __init__(self, name: str, config: Config, store: Store, term: int) -> None:
        self.name, self.is_stopped = name, False
        self._config, self._store, self._term = config, store, term
        self._channel = config.channels[name]
        self._has_more = False
        self._passed, self._saved_at = 0, float("-inf")  # What is not for it is not stored each time.

    def once(self) -> float:
        raise NotImplementedError

    @cached_property
    def _site(self) -> Site:
        return Site(self._store.read(store_id), self._config.public_url)

    def _next(self) -> tuple[ChannelRow, int, list[Event], int]:
        """Its row, the time, some events for it, and how far that has looked."""

        def read(tx: Tx) -> tuple[ChannelRow, int, list[Event]]:
            [row] = channels.named(tx, [self.name])
            return row, tx.now, events.after(tx, max(row.position, self._passed), events.Wanted(), PAGE)

        row, now, found = self._store.read(read)
        own = [each for each in found if routing.is_for(self.name, each, self._config.routes)]
        seen = found[-1].id if found else max(row.position, self._passed)
        self._has_more, self._passed = len(found) == PAGE, own[0].id - 1 if own else seen
        return row, now, own, seen

    def _pass_over(self, row: ChannelRow, seen: int) -> float:
        """Store in time that it is past others' events, or a route added later would be sent old news."""
        if seen > row.position and time.monotonic() < self._saved_at + _SAVE_SECONDS:
            return _SAVE_SECONDS
        if seen > row.position:
            self._save(row, seen, row.memory)
        return _IDLE_SECONDS

    def _save(
        self, row: ChannelRow, position: int, memory: str = "", delivered: int = 0
    ) -> ChannelRow | None:
        def save(tx: Tx) -> bool:
            lease.check(tx, self._term)
            return channels.advance(tx, row, position, memory, delivered)

        self._saved_at = time.monotonic()
        if row.fault and delivered:
            logfmt.info("A channel works again", channel=self.name)
        return row._replace(position=position, memory=memory) if self._store.write(save) else None

    def note_fault(self, fault: str) -> None:
        def save(tx: Tx) -> None:
            lease.check(tx, self._term)
            channels.set_fault(tx, self.name, fault)

        if self._store.read(lambda tx: channels.named(tx, [self.name]))[0].fault != fault:
            self._store.write(save)
            if fault:
                logfmt.error("A channel is failing; its events are kept", channel=self.name, reason=fault)


class WebhookCourier(Courier):
    """Every event, one at a time and in order."""

    @cached_property
    def _send(self) -> Callable[[str, bytes], None]:
        from dagu_coordinator.events.senders import Webhook

        return Webhook(self._channel).send

    def once(self) -> float:
        send, (row, _, own, seen) = self._send, self._next()
        sent, until = 0, time.monotonic() + _SAVE_SECONDS
        try:
            while sent < len(own) and time.monotonic() < until and not self.is_stopped:
                record = messages.event_record(own[sent], self._site)
                send(record["id"], json.dumps(record).encode())
                sent += 1
        finally:
            if sent:
                self._save(row, own[sent].id - 1 if sent < len(own) else seen, delivered=sent)
        if not own and row.fault:  # It was in the settings, which have been mended.
            self.note_fault("")
        idle = _IDLE_SECONDS if own else self._pass_over(row, seen)
        return 0 if self._has_more or sent < len(own) else idle


class PersonsCourier(Courier):
    """As few messages as say everything."""

    def __init__(self, name: str, config: Config, store: Store, term: int, logs: Logs) -> None:
        super().__init__(name, config, store, term)
        self._logs = logs

    @cached_property
    def _send(self) -> Callable[[Note], None]:
        from dagu_coordinator.events.senders import Service

        return Service(self._channel).send

    def once(self) -> float:
        send, (row, now, own, seen) = self._send, self._next()
        memory, saved = Memory.load(row.memory), row
        for event in own:
            memory.hear(event)
        if not self._has_more:
            memory.compose(now)
        if (text := memory.dump()) != row.memory or own:
            if not (stored := self._save(row, seen, text)):
                return 0
            saved = stored
        if memory.outgoing and not self._has_more:
            send(self._note(memory.outgoing))
            memory.outgoing = None
            self._save(saved, saved.position, memory.dump(), delivered=1)
            return 0
        if row.fault and not memory.outgoing:
            self.note_fault("")
        wake_at = now if self._has_more else memory.wake_at(now)
        idle = self._pass_over(saved, seen)
        return idle if wake_at is None else min((wake_at - now) / SECOND, idle)

    def _note(self, message: Message) -> Note:
        listed = self._store.read(partial(events.by_ids, ids=message.events))
        failure = next((each for each in listed if each.type == EventType.RUN_FAILED), None)
        return messages.note_of(message, listed, self._site, self._failure(failure) if failure else None)

    def _failure(self, event: Event) -> Failure | None:
        with suppress(DecodeError):  # A damaged row must not stop the channel.
            run, status = self._store.read(
                lambda tx: (records.by_id(tx, event.attempt), statuses.read(tx, event.attempt))
            )
            if run and (step := messages.failed_step(status, run)):
                return Failure(run.dag, step.name, step.log_tail or self._log_tail(run, step.name))
        return None

    def _log_tail(self, run: Attempt, step: str) -> str:
        """For a step whose worker was lost before it could put one in the status."""
        with suppress(DaguError, OSError):  # The message matters more.
            for key in (LogKey(run, step, stream) for stream in ("stderr", "stdout")):
                if size := self._logs.size(key):
                    tail = self._logs.read(key, max(0, size - _LOG_BYTES), _LOG_BYTES)
                    return tail.decode(errors="replace")
        return ""


class Deliveries:
    """The threads of every channel, for as long as this process is the active scheduler."""

    def __init__(self, config: Config, store: Store, logs: Logs) -> None:
        self._config, self._store, self._logs = config, store, logs
        self._wakes: list[threading.Event] = []
        if config.channels:
            store.listen(Topic.EVENT, self._wake)

    def courier(self, name: str, term: int) -> Courier:
        if self._config.channels[name].webhook:
            return WebhookCourier(name, self._config, self._store, term)
        return PersonsCourier(name, self._config, self._store, term, self._logs)

    @contextmanager
    def running(self, term: int) -> Iterator[None]:
        couriers = [self.courier(name, term) for name in self._config.channels]
        self._wakes = [threading.Event() for _ in couriers]
        for courier, wake in zip(couriers, self._wakes, strict=True):
            threading.Thread(target=_deliver, args=(courier, wake), name="channel", daemon=True).start()
        try:
            yield
        finally:
            for courier in couriers:
                courier.is_stopped = True
            self._wake()

    def _wake(self) -> None:
        for wake in self._wakes:
            wake.set()


def _deliver(courier: Courier, wake: threading.Event) -> None:
    pause = 0.0
    while not courier.is_stopped:
        wake.clear()
        try:
            seconds, pause = courier.once(), 0.0
        except FencedError:
            return
        except Exception as error:  # noqa: BLE001 - the supervision boundary
            _report(courier, error)
            time.sleep(pause := min(2 * pause or 0.5, _LONGEST_RETRY_SECONDS))
            continue
        if seconds > 0:
            time.sleep(_BREATHER_SECONDS)
            wake.wait(seconds)


def _report(courier: Courier, error: Exception) -> None:
    """An outage of the store is no fault of the channel's, and other duties report it."""
    if courier.is_stopped or isinstance(error, UnavailableError):
        return
    if not isinstance(error, DaguError):
        logfmt.bug("A delivery raised an unexpected error; it keeps trying", channel=courier.name)
    with suppress(DaguError):
        courier.note_fault(
            str(error) if isinstance(error, DaguError) else f"internal error: {type(error).__name__}"
        )
