"""How long a question may take, and how its searches share that time."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from capacity.model import values
from capacity.support.deadlines import Deadline

# Seconds for a question whose bounds need not meet, unless the caller says otherwise.
DEFAULT_TIME_LIMIT = 60.0


class Budget:
    """A question's time, which starts now. With no limit given, only inexact methods have one.

    Attributes:
        inexact: Whether any of the time has gone to a method whose bounds need not meet.
    """

    def __init__(self, time_limit: float | None) -> None:
        seconds = None if time_limit is None else values.positive(time_limit, "the time limit")
        self._exact_until = Deadline.after(seconds)
        self._inexact_until = Deadline.after(seconds or DEFAULT_TIME_LIMIT)
        self._whole: Budget | None = None
        self._cut_short = False
        self.inexact = False

    def part(self, share: float) -> "Budget":
        """Return a budget in which inexact methods, which may use all they get, get a share."""
        part = copy(self)
        part._inexact_until = self._inexact_until.share(share)
        part._whole, part._cut_short, part.inexact = self, False, False
        return part

    @contextmanager
    def spending(self, exact: bool, share: float = 1.0) -> Iterator[Deadline]:
        """Yield the deadline of one search, and note afterwards whether it passed."""
        deadline = self._exact_until if exact else self.part(share)._inexact_until
        self._note(inexact=not exact, cut_short=False)
        yield deadline
        self._note(inexact=not exact, cut_short=deadline.expired)

    @property
    def spent(self) -> bool:
        """Whether it is too late to start another search."""
        return (self._inexact_until if self.inexact else self._exact_until).expired

    @property
    def ran_out(self) -> bool:
        """Whether time, or the share of it that some search had, ran out."""
        return self._cut_short or self.spent

    def _note(self, inexact: bool, cut_short: bool) -> None:
        self.inexact |= inexact
        self._cut_short |= cut_short
        if self._whole is not None:
            self._whole._note(inexact, cut_short)
