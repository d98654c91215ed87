"""What every goal is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

from capacity.analysis.margins.bracket import Anchor
from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Rates whose value is proved to be this near the best are the answer.
CONVERGED = 1e-6


@dataclass(frozen=True, eq=False)
class Terms:
    """One group's share-out.

    Attributes:
        floor: The least rates.
        anchor: Serves the floor, unless that is all zero.
        weights: The largest is 1. A type of weight 0 gets its floor.
        deadline: When to stop, by `time.monotonic`.
    """

    solver: GroupSolver
    floor: Floats
    anchor: Anchor | None
    weights: Floats
    deadline: Deadline


@dataclass(frozen=True, eq=False)
class Share:
    """Rates, and how good they are.

    Attributes:
        rates: They may overstep the region by a solver's tolerance, which `plan` shows.
        gap: The goal's value is proved to be at most 1 + gap times its value at `rates`.
        converged: Whether they are the best, as nearly as the arithmetic can tell.
    """

    rates: Floats
    mixture: PolicyMixture
    gap: float
    converged: bool

    @classmethod
    def bounded(cls, rates: Floats, mixture: PolicyMixture, gap: float) -> "Share":
        """Return a share whose gap says all there is to say."""
        return cls(rates, mixture, gap, converged=gap <= CONVERGED)


Allocator = Callable[[Terms], Share]
