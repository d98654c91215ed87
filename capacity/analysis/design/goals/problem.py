"""One group's allocation problem, which every goal is given, and the answer that it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

from capacity.analysis.margins.bracket import InteriorPoint
from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Rates whose value is proved to be within this share of the best count as the best.
CONVERGED = 1e-6


@dataclass(frozen=True, eq=False)
class AllocationProblem:
    """Maximise some goal over the rates λ in one group's region with λ ≥ floor.

    Attributes:
        interior: A mixture that serves the floor, unless that is all zero.
        weights: Each type's, in the goal. The largest is 1. A type of weight 0 gets its floor.
    """

    solver: GroupSolver
    floor: Floats
    interior: InteriorPoint | None
    weights: Floats
    deadline: Deadline


@dataclass(frozen=True, eq=False)
class GroupAllocation:
    """Rates for one group, the mixture that serves them, and how good they are.

    Attributes:
        rates: They may be above what `mixture` serves by an LP solver's tolerance.
        gap: The goal's best value is proved to be at most 1 + gap times its value at `rates`.
        converged: Whether they are the best, as nearly as the arithmetic can tell.
    """

    rates: Floats
    mixture: PolicyMixture
    gap: float
    converged: bool

    @classmethod
    def within(cls, rates: Floats, mixture: PolicyMixture, gap: float) -> "GroupAllocation":
        """Return an allocation that has converged exactly if its gap is small."""
        return cls(rates, mixture, gap, converged=gap <= CONVERGED)


Allocator = Callable[[AllocationProblem], GroupAllocation]
