"""Errors whose message is written for the user. Anything else that is raised is a bug."""

import os


class DaguError(Exception):
    """Shown as its message alone, with no traceback."""


class InvalidError(DaguError):
    """A value, file or request is wrong, and repeating it cannot help."""


class NotFoundError(DaguError):
    """The DAG, run or step does not exist."""


class ConflictError(DaguError):
    """The request is sound but the present state forbids it."""

    def __init__(self, message: str, code: str = "conflict") -> None:
        super().__init__(message)
        self.code = code  # For the API, whose clients tell some conflicts apart.


class UnauthenticatedError(DaguError):
    """The caller has not shown who they are."""


class DeniedError(DaguError):
    """The caller is known, and may not do this."""


class UnavailableError(DaguError):
    """The store or a peer cannot be reached now. The same request may succeed later."""


def explain(error: OSError) -> str:
    """An operating system error without Python's `[Errno 13]`."""
    reason = error.strerror or str(error)
    name = os.fsdecode(error.filename) if isinstance(error.filename, bytes) else error.filename
    return f"{name}: {reason}" if name else reason
