"""Signals that this process was started with ignored, as under `nohup` or a script's `&`.

An ignored signal stays ignored in every child, where a shell cannot even trap it, so `signal_on_stop` would
do nothing. A handler that does nothing protects this process just as well, and children start without it.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

# Python ignores the first two itself, and undoes that in children. With a handler for the other two, a
# background process that touches its terminal would be interrupted for ever.
_LEFT_ALONE = {signal.SIGPIPE, signal.SIGXFSZ, signal.SIGTTIN, signal.SIGTTOU}


def is_ignored(number: int) -> bool:
    return signal.getsignal(number) in (signal.SIG_IGN, _do_nothing)


@contextmanager
def kept_from_children() -> Iterator[None]:
    ignored = [number for number in set(signal.Signals) - _LEFT_ALONE if is_ignored(number)]
    for number in ignored:
        signal.signal(number, _do_nothing)
        signal.siginterrupt(number, False)
    try:
        yield
    finally:
        for number in ignored:  # Python drops its handlers when it begins to exit.
            signal.signal(number, signal.SIG_IGN)


def _do_nothing(*_: object) -> None:
    pass
