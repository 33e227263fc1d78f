"""What our own calls into PyMC need from their surroundings."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import pytensor


def double_precision() -> AbstractContextManager[object]:
    """Build and compile graphs in float64, whatever the user's `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


class _Interrupt(BaseException):
    """Ctrl-C, under a name that PyMC does not catch."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C through. PyMC would go on to the next chain, or return what it has so far."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    owner = os.getpid()
    interrupted = False

    def handle(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        # A forked chain inherits this handler, and ends quietly only on the usual exception.
        raise _Interrupt if os.getpid() == owner else KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:  # compiled code may have turned the exception into another
            raise KeyboardInterrupt from None
