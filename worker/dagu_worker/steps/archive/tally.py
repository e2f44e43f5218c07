"""What an archive action has done so far, and what it let pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dagu_worker.errors import StepError
from dagu_worker.steps.archive.reading import EntryError

_MAX_ERRORS = 1000


@dataclass
class Tally:
    continue_on_error: bool
    files: int = 0
    bytes: int = 0
    skipped: int = 0
    errors: list[str] = field(default_factory=list)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        try:
            yield
        except EntryError as error:
            if not self.continue_on_error:
                raise
            self.skipped += 1
            if len(self.errors) < _MAX_ERRORS:
                self.errors.append(str(error))


def check_entries(count: int, limit: int) -> None:
    if 0 < limit < count:
        raise StepError(f'the archive has more than {limit:,} entries; "max_entries" raises this limit')
