"""The one interface through which the capacity region is known.

Let h(w) be the most that w·λ can be over the region. Given weights w ≥ 0, an oracle replies with a
rule, whose service shows how much can be had, and a cut, which shows how much cannot. Lower bounds
come only from rules and upper bounds only from cuts, so the two need not meet.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from capacity.lp.bounds import Cut, Plan, Solos
from capacity.lp.groups import Group
from capacity.lp.rules import Rule
from capacity.support.arrays import Floats


class Reply(NamedTuple):
    """A rule that is good for the weights asked about, and a cut at or near those weights."""

    rule: Rule
    cut: Cut


class Oracle(Protocol):
    """One group's region. An oracle may own work arrays, so it serves one thread at a time.

    Attributes:
        solos: What each type can have alone.
        exact: Whether, once `sharpen` has no more to give, each rule's service reaches h at the
            weights asked about, and each cut is h there.
        iterative: Whether its replies come from an iteration over policies. They are then good to
            about 1e-8 and not to rounding, and its region may have vertices past counting.
        size: How many states it keeps work arrays for.
        microseconds: The rough cost of a reply. It follows from the group alone, never from a
            clock, so that answers do not depend on the machine.
        lanes: How many queries `replies` works on at once.
    """

    group: Group
    solos: Solos
    exact: bool
    iterative: bool = False
    size: int
    microseconds: float
    lanes: int = 1

    def reply(self, weights: Floats, leeway: float = 0.0) -> Reply:
        """Answer one query. To be quicker, its rule and cut may be worse by up to `leeway`."""

    def replies(self, queries: Sequence[Floats], leeway: float = 0.0) -> list[Reply]:
        """Answer several queries."""
        return [self.reply(weights, leeway) for weights in queries]

    def sharpen(self, deadline: float = math.inf) -> bool:
        """Make later replies tighter and dearer, or return False if they can be no tighter.

        Any search for the best way to do so ends soon after `deadline`.
        """
        return False

    def estimate(self, lower: float, margin_by: Callable[["Oracle"], float]) -> float | None:
        """Guess a margin that these rules bound by `lower`, or return None to offer no guess.

        `margin_by` finds the lower bound on the same margin under another oracle.
        """
        return None

    def slopes(self, weights: Floats, plan: Plan) -> Floats:
        """Return the derivative of h(weights) in each link's chance that one try succeeds.

        `plan` reaches h(weights). Where several ways to reach it tie, it says which to hold.
        """

    def slopes_of(self, cut: Cut, plan: Plan) -> Floats:
        """Return the same derivative of one of its cuts' bounds, which may be above h."""
        return self.slopes(cut.weights, plan)
