"""Which servers a step believes to be who they say they are."""

from functools import cache
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import ssl


@cache
def client_context(protocol: Literal["http", "smtp"], *, verify: bool = True) -> "ssl.SSLContext":
    """The system's authorities, or those in `SSL_CERT_FILE`. Loading them is slow: call it in a thread.

    Each protocol gets its own: httpx makes a context announce HTTP, for which a mail server may hang up.
    """
    import ssl

    if verify:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def root_cause(error: BaseException) -> str:
    """Why a connection failed, from under the layers that wrap the system's own error."""
    import os
    import ssl

    while not isinstance(error, ssl.SSLError) and (inner := error.__cause__ or error.__context__):
        if not isinstance(inner, Exception) or isinstance(inner, ssl.SSLWantReadError):
            break
        error = inner
    while isinstance(error, ExceptionGroup):  # One for each address of the host.
        error = error.exceptions[0]
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or 'the connection was closed').lower().replace('_', ' ')}"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
    return "timed out" if isinstance(error, TimeoutError) else str(error) or "the connection was closed"
