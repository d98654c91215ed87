"""Letting a thread that has run HiGHS come to an end.

HiGHS starts a task scheduler for each thread that calls it. On Windows, a thread that ends while
its scheduler is alive can deadlock, so highspy stops the scheduler in the threads that it starts.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import highspy


@contextmanager
def releasing_highs() -> Iterator[None]:
    """Stop this thread's scheduler as the block ends. The main thread keeps its own."""
    try:
        yield
    finally:
        if threading.current_thread() is not threading.main_thread():
            # Older releases have only the second name, which also acts on this thread alone.
            reset = getattr(highspy.Highs, "resetThreadScheduler", None)
            (reset or highspy.Highs.resetGlobalScheduler)(False)
