"""Keeping Ctrl-C out of code that it would leave broken."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C until the block ends. A second one goes through at once.

    Every use of a future or an executor needs this. They take locks in Python code, so
    KeyboardInterrupt can leave one taken, and the threads that need it then never finish.
    """
    usual, heard = signal.getsignal(signal.SIGINT), False

    def hold(*_: object) -> None:
        nonlocal heard
        heard = True
        signal.signal(signal.SIGINT, usual)

    try:
        holding = callable(usual) and signal.signal(signal.SIGINT, hold)
    except ValueError:  # This is not the main thread, and only that hears signals.
        holding = False
    try:
        yield
    finally:
        if holding:
            signal.signal(signal.SIGINT, usual)
        if heard and callable(usual):
            usual(signal.SIGINT, None)
