"""How a question shares out its `Deadline` among its searches."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy

from capacity.model import values
from capacity.support.deadlines import Deadline, enforcing

# Seconds for a question whose bounds need not meet, unless the caller says otherwise.
DEFAULT_TIME_LIMIT = 60.0


class Budget:
    """A question's time, which starts now.

    An *exact* method's bounds meet, so it ends by itself, and may run until the caller's limit. An
    *inexact* one uses all the time that it gets. So it gets only a share of what is left, and has
    `DEFAULT_TIME_LIMIT` if the caller gave none.

    Attributes:
        inexact: Whether any of the time has gone to an inexact method.
    """

    def __init__(self, time_limit: float | None) -> None:
        seconds = None if time_limit is None else values.positive(time_limit, "the time limit")
        self._exact_until = Deadline.after(seconds)
        self._inexact_until = Deadline.after(seconds or DEFAULT_TIME_LIMIT)
        self._whole: Budget | None = None
        self._cut_short = False
        self.inexact = False

    def part(self, share: float) -> "Budget":
        """Return the budget of a step whose inexact methods get `share` of the time left."""
        part = copy(self)
        part._inexact_until = self._inexact_until.share(share)
        part._whole, part._cut_short, part.inexact = self, False, False
        return part

    @contextmanager
    def spending(self, exact: bool, share: float = 1.0) -> Iterator[Deadline]:
        """Yield the deadline of one search, and note afterwards whether it passed.

        Only a search that is not `exact` is held to its `share` of the time left.
        """
        deadline = self._exact_until if exact else self.part(share)._inexact_until
        self._note(inexact=not exact, cut_short=False)
        with self.enforced():
            yield deadline
        self._note(inexact=not exact, cut_short=deadline.expired)

    def enforced(self) -> AbstractContextManager[None]:
        """Hold work that has no deadline of its own, such as making a solver, to the time limit."""
        return enforcing(self._exact_until)

    @property
    def spent(self) -> bool:
        """Whether it is too late to start another search."""
        return (self._inexact_until if self.inexact else self._exact_until).expired

    @property
    def ran_out(self) -> bool:
        """Whether time, or the share of it that some search had, ran out."""
        return self._cut_short or self.spent

    def _note(self, inexact: bool, cut_short: bool) -> None:
        """Record what a search did, here and in each budget that this is a part of."""
        self.inexact |= inexact
        self._cut_short |= cut_short
        if self._whole is not None:
            self._whole._note(inexact, cut_short)
