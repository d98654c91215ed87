"""Long computations report here; whoever wants to display that listens here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("progress listener", default=None)


def report(text: str, fraction: float | None = None) -> None:
    """Say what is being done and, if it is known, what fraction of it is finished."""
    if listener := _listener.get():
        listener(text, fraction)


@contextmanager
def watch(listener: Listener | None) -> Iterator[None]:
    """Call `listener(text, fraction)` as this thread's work advances. None mutes inner steps."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
