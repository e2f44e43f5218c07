"""The seam between the blob store and where its bytes lie."""

from collections.abc import Sequence
from typing import Protocol

from dagu_common.errors import UnavailableError


class BlobStoreError(UnavailableError):
    """Blobs cannot be written or read, though the store itself may be well."""


class Place(Protocol):
    """Each name is written once. The methods raise UnavailableError, and none waits without an end."""

    def write(self, name: str, data: bytes) -> None:
        """When it returns, the bytes would outlast a crash."""

    def read(self, name: str) -> bytes | None: ...

    def remove(self, names: Sequence[str]) -> None:
        """Some may not exist."""
