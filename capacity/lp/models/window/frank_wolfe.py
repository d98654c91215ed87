"""Ray shooting with no master LP, by the Frank–Wolfe method (Frank and Wolfe 1956).

To show that target = base + ρ·direction is in the region Λ,

    minimise the squared shortfall of λ from the target, over λ in Λ.

Each step prices a policy and mixes it in by a line search. After each batch of steps, all the
shares are reoptimised (`least_squares.py`), as in the fully corrective variant. Every mixture gives
a lower bound on the margin (`step_length.py`).

The first target is on the best cut, which on most switches is the true boundary. Plain Frank–Wolfe
would price at the negative gradient. Here the weights are the cut's, plus a multiple of that, the
*perturbation*, so that the policies stay on the cut. If that stalls, the target is lowered.
"""

import math
from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import Cut, Outcome, Policy, PolicyMixture
from capacity.lp.models.window.counting_cuts import CountingWitness
from capacity.lp.models.window.least_squares import LeastSquaresMixture
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule, TailingOff
from capacity.support.arrays import Floats

# The fewest policies that are priced between two reoptimisations of the shares.
_BATCH = 16

# A reoptimisation reads about this many numbers, within these limits on its gradient steps.
_REOPTIMISING_WORK, _FEWEST_STEPS, _MOST_STEPS = 3e7, 20, 120

# The perturbation, as a multiple of the relative shortfall: its limits, and where it starts when
# the target is inside the cut. Each batch tries it divided and multiplied by the last number.
_LEAST_PERTURBATION, _MOST_PERTURBATION, _INTERIOR_PERTURBATION = 0.01, 1e5, 30.0
_PERTURBATION_RATIO = 3.0

# Steps whose cosine with the shortfall is under this are no good.
_LEAST_COSINE = 0.02

# A weight that only breaks ties, so that spare pairs are not wasted.
_TIE_BREAK = 1e-9

# A target is given up when the error falls too little in this many batches, or in the last third.
_STALL_BATCHES = 5

# A target that would close less than this share of the gap is not worth trying.
_LEAST_RISE = 0.02

# Bounds this near, beyond what a policy takes off for rounding, are as near as they can come.
_CLOSEST = 2e-11


class FrankWolfe:
    """Bounds the largest ρ with base + ρ·direction in Λ, by mixing policies to near a target.

    Attributes:
        cut, upper: The best cut so far, and the bound on ρ that it proves.
    """

    def __init__(
        self,
        oracle: WindowOracle,
        base: Floats,
        direction: Floats,
        stopping: StoppingRule,
        interior: PolicyMixture | None,
    ) -> None:
        """Start from the bounds of serving each type alone in turn, and of the best cheap cut.

        `interior` is a mixture that serves the base, ideally with a surplus. It may be None if the
        base is 0.
        """
        self._oracle, self._stopping = oracle, stopping
        self._base, self._direction = base, direction
        self._incumbent = Incumbent(oracle.single_class, base, direction, interior)
        self.cut = oracle.cut_along(base, direction)
        self.upper = self.cut.step_length(base, direction)
        self._perturbation = _LEAST_PERTURBATION
        self._set_target(self.upper)

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met, or only rounding parts the bounds. It reports them."""
        # The incumbent's bound ignores rounding, so take off a little that its proof may lose.
        lower = self._incumbent.lower * (1 - _CLOSEST / 4)
        # No search can close the share that policies give up for rounding. Allow it twice over.
        closest = _CLOSEST + 2 * self._oracle.rounding
        return self._stopping.stops_at(lower, self.upper) or self.upper <= lower * (1 + closest)

    @property
    def prices(self) -> Floats:
        """Weights on the types that the mixture leaves short: where a cut is likely to be found."""
        return np.maximum(self._mixture.prices, 0.0)

    def outcome(self) -> Outcome:
        """Return the best bounds found, with their evidence."""
        return self._incumbent.outcome(self.cut)

    def start_from(self, mixture: PolicyMixture) -> None:
        """Begin with the policies of an earlier answer."""
        self._mixture.start_from(list(mixture.policies), mixture.shares)
        self._incumbent.offer(mixture.policies, mixture.shares, mixture.service)

    def tighten(self, cuts: Sequence[Cut]) -> bool:
        """Lower the upper bound by these cuts, and tell whether that closed a tenth of the gap."""
        before = self.upper
        for cut in cuts:
            if (upper := cut.step_length(self._base, self._direction)) < self.upper:
                self.cut, self.upper = cut, upper
        return before - self.upper > 0.1 * (before - self._incumbent.lower)

    def aim_at_cut(self, least_fall: float) -> None:
        """Mix in policies to serve the point where the ray meets the best cut.

        It gives up once the norm of the shortfall stops falling by the share `least_fall`. Pricing
        starts from almost exactly the cut's weights, so that the policies lie on the cut.
        """
        self._perturbation = _LEAST_PERTURBATION
        self._approach(self.upper, least_fall)

    def aim_below_cut(self, least_fall: float, until_gap: float) -> None:
        """Raise the lower bound by aiming a little above it, again and again.

        Each attempt mixes policies to shrink the shortfall: the distance from their service to the
        rates at the ρ aimed at. It fails when that stops falling by the share `least_fall`. The
        rise in ρ that is asked for grows after a success and shrinks after a failure. The search
        ends when the relative gap is down to `until_gap`, or the rise would close too little of it.
        """
        # Pricing is at the best cut's weights, plus this multiple of the shortfall. The target is
        # inside the cut, so the shortfall should weigh more.
        self._perturbation = _INTERIOR_PERTURBATION
        rise = (self.upper - self._incumbent.lower) / 4
        while not self.done and self._gap > until_gap:
            if rise / self.upper <= _LEAST_RISE * self._gap:
                break
            start = self._incumbent.lower
            aim = min(start + rise, self.upper)
            # Most of the rise counts as a success. A target on the cut is pursued until it stalls.
            enough = start + 0.8 * rise if aim < self.upper else math.inf
            self._approach(aim, least_fall, enough)
            if self._incumbent.lower >= enough:
                rise *= 1.5
            else:
                rise = max(self._incumbent.lower - start, (aim - start) / 3)

    @property
    def _gap(self) -> float:
        """The gap between the bounds, as a share of the upper."""
        return 1 - self._incumbent.lower / self.upper

    def _set_target(self, aim: float) -> None:
        """Start an empty least-squares problem whose target is base + aim·direction."""
        oracle = self._oracle
        self._target = self._base + aim * self._direction
        # Scaled so that the largest gain of a swap, weight·q, is 1.
        self._cut_weights = self.cut.weights / (self.cut.weights * oracle.group.q).max()
        self._mixture = LeastSquaresMixture(
            oracle.bundled,
            oracle.single_class.rates,
            self._target,
            self._cut_weights,
            target_on_cut=aim == self.upper,
        )

    def _approach(self, aim: float, least_fall: float, enough: float = math.inf) -> None:
        """The main loop: run Frank–Wolfe toward base + aim·direction, from the present mixture.

        It ends once the lower bound is `enough`, or the error (the norm of the shortfall from that
        target) stops falling by the share `least_fall`.
        """
        policies, shares = self._mixture.policies, self._mixture.shares
        self._set_target(aim)
        mixture = self._mixture
        if policies:
            mixture.start_from(policies, shares)
        tailing_off = TailingOff(_STALL_BATCHES, least_fall, last_third=True)
        while not self.done and self._incumbent.lower < enough:
            self._add_batch()
            # A gradient step reads policies × types numbers, so this many fit the budget.
            steps = _REOPTIMISING_WORK / (len(mixture.policies) * len(self._base))
            mixture.reoptimise(int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)))
            self._incumbent.offer(mixture.policies, mixture.shares, mixture.service)
            if tailing_off.stalled_at(mixture.error):
                return

    def _add_batch(self) -> None:
        """Make room for a batch of Frank–Wolfe steps, and take them.

        Pricing is at the cut's weights plus a multiple, the perturbation, of the negative gradient.
        Half the steps use a smaller multiple and half a larger, to learn which is best. A step is
        judged by its cosine with the shortfall.
        """
        mixture = self._mixture
        in_use = int(np.count_nonzero(mixture.shares))
        # Batches grow with the mixture, since reoptimising it after each costs more.
        batch = max(_BATCH, in_use // _BATCH) if in_use else 2
        # Keep some unused policies too, which may get a share again, but leave room for the batch.
        mixture.prune(min(mixture.most_policies - batch - 1, in_use + in_use // 3 + 2 * _BATCH))
        smaller = self._perturbation / _PERTURBATION_RATIO
        larger = self._perturbation * _PERTURBATION_RATIO
        cosines = np.zeros(2)
        for _ in range(0, batch, 2):
            cosines += [mixture.add(policy) for policy in self._price((smaller, larger))]
            if self._stopping.expired or not mixture.error:
                break
        mean_with_smaller, mean_with_larger = 2 * cosines / batch  # Each had half the steps.
        self._adapt_perturbation(mean_with_smaller, mean_with_larger)

    def _adapt_perturbation(self, with_smaller: float, with_larger: float) -> None:
        """Move the perturbation toward the size whose steps pointed better at the shortfall.

        The arguments are those steps' mean cosines. On a near tie the smaller size wins, but if
        neither was any good, a much larger one is tried. The perturbation is how much of the
        negative gradient is added to the cut's weights in pricing.
        """
        alike = abs(with_larger - with_smaller) <= 0.1 * abs(with_smaller)
        larger_won = with_larger > with_smaller and not alike
        if max(with_smaller, with_larger) < _LEAST_COSINE and (alike or larger_won):
            factor = _PERTURBATION_RATIO**3  # Three notches at once, to leave the useless range.
        else:
            factor = _PERTURBATION_RATIO if larger_won else 1 / _PERTURBATION_RATIO
        adapted = self._perturbation * factor
        self._perturbation = float(np.clip(adapted, _LEAST_PERTURBATION, _MOST_PERTURBATION))

    def _price(self, perturbations: Sequence[float]) -> list[Policy]:
        """Return a policy for the cut's weights, perturbed by each of these sizes.

        A size says how much of `prices`, the negative gradient of the squared shortfall, is added.
        `order_by` sets the order in which a policy visits the links; None leaves it to the weights.
        """
        prices = self._mixture.prices
        # A cut that counts swaps is as well met in any order, so the shortfall should choose it.
        counts_swaps = isinstance(self.cut.witness, CountingWitness)
        order_by = prices if counts_swaps and self._oracle.group.memories is None else None
        perturbed = self._perturbed_weights(prices, perturbations)
        return [self._oracle.policy(weights, order_by) for weights in perturbed]

    def _perturbed_weights(self, prices: Floats, perturbations: Sequence[float]) -> list[Floats]:
        """Return cut's weights + size × relative shortfall × prices, for each perturbation size.

        `prices` is the negative gradient of the squared shortfall from the target. Like the cut's
        weights, it is scaled to a largest gain (weight·q) of 1. Negative weights are raised to 0.
        """
        if not prices.any():
            return [self._cut_weights] * len(perturbations)
        prices = prices / np.abs(prices * self._oracle.group.q).max()
        shortfall = np.abs(prices * (self._target - self._mixture.service)).sum()
        shortfall /= (np.abs(prices) * self._target).sum() or 1.0
        rate_alone = self._oracle.single_class.rates
        # A tiny weight on every type, most on the rarest, so that spare pairs are not wasted.
        prices += _TIE_BREAK * rate_alone.min() / rate_alone
        return [
            np.maximum(self._cut_weights + size * shortfall * prices, 0.0) for size in perturbations
        ]
