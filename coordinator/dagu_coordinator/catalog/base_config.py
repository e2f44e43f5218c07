"""The base.yaml that runs are built from: always whole, and the scheduler's unless another was asked for."""

import socket
from typing import NamedTuple

from dagu_common.config import Config
from dagu_coordinator.catalog.folder import Signature, signature_of
from dagu_coordinator.catalog.rewrites import read_whole
from dagu_coordinator.store import catalog_state, lease
from dagu_coordinator.store.catalog_state import Base
from dagu_coordinator.store.transaction import Tx


class Published(NamedTuple):
    """The base.yaml of the scheduler that is active, or that last was."""

    base: Base
    active: bool
    is_here: bool  # On this machine, where the file itself is fresher than its copy in the store.


def published(tx: Tx) -> Published | None:
    base, scheduler = catalog_state.base(tx), lease.active(tx)
    is_here = scheduler is not None and scheduler.host == socket.gethostname()
    return base and Published(base, scheduler is not None, is_here)


class BaseConfig:
    def __init__(self, config: Config) -> None:
        self._own, self._is_chosen = config.base_config, config.is_set(Config.base_config)
        self._schedulers: Published | None = None
        self._last: tuple[Signature, Base] | None = None

    def compare_with(self, schedulers: Published | None) -> None:
        self._schedulers = schedulers

    @property
    def path(self) -> str:
        return followed.base.path if (followed := self._followed) else self._own

    @property
    def version(self) -> object:
        """It changes whenever `read` may give something else."""
        return self._followed, signature_of(self.path)

    def read(self) -> str:
        """Raises BeingWrittenError, or InvalidError if it cannot be read."""
        path, followed = self.path, self._followed
        signature = signature_of(path)
        if followed and not (followed.is_here and signature):
            return followed.base.text
        if signature and self._last and (self._last[0], self._last[1].path) == (signature, path):
            return self._last[1].text
        text = read_whole(path, self.last_whole(), optional=True)
        self._last = signature, Base(path, text)
        return text

    def last_whole(self) -> str | None:
        known = (self._last and self._last[1], self._schedulers and self._schedulers.base)
        return next((base.text for base in known if base and base.path == self.path), None)

    def warning(self, text: str) -> str:
        """What to tell someone whose run is built from `text`, if the scheduler's would not be."""
        theirs = self._schedulers
        if not theirs or self._followed or theirs.base.text == text:
            return ""
        if theirs.base.path == self._own and (theirs.is_here or not theirs.active):
            return ""  # The same file, which has been edited.
        uses = "uses" if theirs.active else "last used"
        return (
            f"this run inherits from {self._own}, but the scheduler {uses} {theirs.base.path}, which differs"
        )

    @property
    def _followed(self) -> Published | None:
        theirs = self._schedulers
        return theirs if theirs and theirs.active and not self._is_chosen else None
