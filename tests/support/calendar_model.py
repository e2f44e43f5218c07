"""What calendars and `shift` do to slots, written from docs/scheduling.md and sharing no code with them."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from tests.support.slot_model import EntryModel

BERLIN = ZoneInfo("Europe/Berlin")


def wall(slot):
    return datetime.fromtimestamp(slot // 1000, BERLIN)


@dataclass
class Closures:
    days: frozenset | None = None  # As the scheduler last saw them; None while the calendar is broken.

    def verdict(self, slot):
        if self.days is None:
            return "calendar_error"
        return "calendar_excluded" if wall(slot).date() in self.days else None


@dataclass
class ShiftedModel(EntryModel):
    """For cron entries in Berlin, and calendars of whole days that are never closed for a month."""

    closures: Closures | None = None
    step: int = 1
    weekdays: tuple = ()  # Those that have slots.
    expected: int | None = None  # When it last thought that it would next decide a slot.
    came_due: dict = field(default_factory=dict)
    too_late: dict = field(default_factory=dict)

    def next_time(self):
        return min(filter(None, [self.expected, *self._patience()]), default=None)

    def _fate(self, slot):
        """The time at which it fires, or why it does not."""
        if (verdict := self.closures.verdict(slot)) != "calendar_excluded":
            return verdict or slot
        moment = wall(slot)
        while moment.date() in self.closures.days:
            moment += timedelta(self.step)
            if moment.weekday() in self.weekdays:
                return "calendar_merged"
        return round(moment.timestamp() * 1000)

    def _objection(self, slot):
        return fate if isinstance(fate := self._fate(slot), str) else self.too_late.get(slot)

    def _moved(self, slot):
        """A slot in the backlog is where the calendar puts it now, merged or not."""
        moment = wall(slot)
        while moment.date() in (self.closures.days or ()):
            moment += timedelta(self.step)
        return round(moment.timestamp() * 1000)

    def _due_since(self, slot):
        return self.came_due[slot]

    _age = _due_since

    def _take_due(self):
        now, is_new = self._now, self.expected is None
        if self.closures.days is None and not is_new and self.expected > now:
            return [], []
        since, count, timed = min(self.expected or self.to_come[0], now), 0, 0
        for number, slot in enumerate(self.to_come, 1):
            fate = self._fate(slot)
            if isinstance(fate, str):
                count = number if slot <= now else count
            elif fate > now:
                break
            elif is_new or (fate < since and self.closures.verdict(since)):
                self.too_late[slot], count = "already_past" if is_new else "calendar_excluded", number
            else:
                self.came_due |= dict.fromkeys(self.to_come[timed:number], max(fate, since))
                count = timed = number
            if slot > now + 31 * 86_400_000:
                break
        due, self.to_come = self.to_come[:count], self.to_come[count:]
        fates = [self._fate(slot) for slot in self.to_come[:20]]
        self.expected = min([each for each in fates if not isinstance(each, str)][:1] or self.to_come[:1])
        if isinstance(fates[0], str):
            self.expected = min(self.expected, self.to_come[0])
        return due[:timed], due[timed:]
