"""What a hardware model supplies: a pricing oracle, and an LP written out in full to check it.

Column generation knows the capacity region Λ only through *pricing*. Given weights w ≥ 0, the
oracle looks for the policy whose service maximises w·λ over Λ, and bounds that maximum, h(w), from
above. Lower bounds come only from its policies and upper bounds only from its cuts, so an oracle
may be heuristic: its bounds then need not meet, but they are still true.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from capacity.lp.bounds import Cut, Outcome, Policy, PolicyMixture, SingleClass
from capacity.lp.groups import Group
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# A weight that breaks ties, as a share of all the weights. It is well under `bounds.ROUNDING`.
_TIE_BREAK = 1e-13


class Priced(NamedTuple):
    """The result of pricing: a policy that is good for the weights, and a cut at or near them."""

    policy: Policy
    cut: Cut


class Oracle(Protocol):
    """Solves one group's pricing problem. It owns work arrays, so it serves one thread at a time.

    Attributes:
        single_class: What each type can be served alone.
        exact: Whether, once `refine` has no more to give, its policies and cuts both reach h(w).
        iterative: Whether it prices by an iteration, such as policy iteration. Its results are
            then good to about 1e-8 and not to rounding, and Λ may have too many vertices to list.
        size: How many states it keeps work arrays for.
        microseconds: The rough cost of pricing once. It follows from the group alone, never from a
            clock, so that answers do not depend on the machine.
    """

    group: Group
    single_class: SingleClass
    exact: bool
    iterative: bool = False
    size: int
    microseconds: float

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Maximise weights·λ over Λ. To be quicker, the result may be off by `tolerance`."""

    def price_without_idling(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Price so that types of weight 0 are served with whatever pairs the others leave.

        Each is given a tiny weight. When links are seldom up, the leftover pairs are nearly all
        that a type could have, so the policies then differ only where types really compete.
        """
        rate_alone = self.single_class.rates
        # With this weight, a type at its single-class capacity adds a tiny share of the total.
        least = _TIE_BREAK * (weights @ rate_alone) / rate_alone
        policy, cut = self.price(np.maximum(weights, least), tolerance)
        # Take the tiny weights out of the cut again. Lowering weights keeps a cut valid.
        contributions = cut.weights * rate_alone
        # The factor 2 is a margin, so that rounding cannot let a tiny weight pass.
        asked_for = contributions > 2 * _TIE_BREAK * contributions.sum()
        return Priced(policy, Cut(np.where(asked_for, cut.weights, 0.0), cut.bound, cut.witness))

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Make later pricing tighter and more expensive, or return False if it can be no tighter.

        Any search for the best way to do so ends soon after `deadline`.
        """
        return False

    def estimate(self, lower: float, margin_by: Callable[["Oracle"], float]) -> float | None:
        """Estimate a margin whose proved lower bound is `lower`, or return None if it cannot.

        `margin_by` finds the lower bound on the same margin under another oracle.
        """
        return None

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return the derivative of h(weights) in each link's chance that one try succeeds.

        `mixture` reaches h(weights). By the envelope theorem, its policies can be held fixed.
        """

    def slopes_of(self, cut: Cut, mixture: PolicyMixture) -> Floats:
        """Return the derivative of a cut's bound in each link's chance that one try succeeds.

        `cut` is one of this oracle's, and `mixture` is best at its weights. By default the bound is
        taken to be h(cut.weights). An oracle whose bounds may be above h overrides this.
        """
        return self.slopes(cut.weights, mixture)


class Method(Protocol):
    """A way to find margins in one group: column generation, or an LP written out in full."""

    @property
    def single_class(self) -> SingleClass:
        """What each type can be served alone."""

    @property
    def size(self) -> int:
        """How many states it keeps arrays for."""

    @property
    def exact(self) -> bool:
        """Whether its bounds meet, given time."""

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in Λ. `base` must be in Λ."""

    def cut(self, weights: Floats) -> Cut:
        """Return a cut at these weights, or as near them as the method can."""

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> float | None:
        """Estimate the ρ that `shoot_ray` bounded below by `lower`, or return None if it cannot."""
