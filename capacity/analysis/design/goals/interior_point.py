"""The restricted master problem of proportional fairness, for given services S:

    maximise Σ_i weight_i·log λ_i  such that  λ = shares·S ≥ floor,  Σ shares = 1,  shares ≥ 0

It is solved by a primal-dual interior-point method (Boyd and Vandenberghe 2004, section 11.7).

Conic solvers have absolute tolerances and give about six digits of a logarithm's optimum. Newton's
method does not care how large each rate is, and here it works on differences between services, so
it can tell apart policies that agree to seven digits.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Floats

# It usually ends in 15 to 30 steps.
_MOST_STEPS = 100

# The fraction-to-the-boundary rule: how far a step may go toward a bound.
_TO_BOUNDARY = 0.995

# The duality gap at which to stop, as a share of what all the rates are worth at their prices.
_GAP = 1e-14

# Where a policy is only just not worth using, the gap falls as the root of the barrier.
_LEAST_BARRIER = 1e-20


class FairShares(NamedTuple):
    """The share of the time that each service gets, and the dual price of each type's rate."""

    shares: Floats
    prices: Floats


def fairest_shares(services: Floats, floor: Floats, weights: Floats, start: Floats) -> FairShares:
    """Maximise Σ weight·log(shares·services), keeping every rate above its floor.

    The shares `start` are positive, add up to 1, and give each type more than its floor. So do
    all the iterates, which makes any of them a usable answer. The one of least gap is returned.
    """
    iterate = _Iterate(services, floor, weights, start)
    best, least_gap = iterate.solution(), iterate.gap()
    for _ in range(_MOST_STEPS):
        if least_gap <= _GAP or not iterate.step():
            break
        if iterate.gap() < least_gap:
            best, least_gap = iterate.solution(), iterate.gap()
    return best


class _Iterate:
    """A strictly feasible primal-dual point.

    There is a slack and a dual for each inequality: first each share ≥ 0, and then λ_i ≥ floor_i
    for each type that has a floor.
    """

    def __init__(self, services: Floats, floor: Floats, weights: Floats, start: Floats) -> None:
        self._services, self._weights = services, weights
        self._floored = np.flatnonzero(floor)
        self._rates = start @ services
        self._slacks = np.append(start, (self._rates - floor)[self._floored])
        self._duals = 1 / (self._slacks * len(self._slacks))
        self._centring = 0.1  # σ: a step aims at σ times the present mean of slack × dual.

    @property
    def shares(self) -> Floats:
        return self._slacks[: len(self._services)]

    def solution(self) -> FairShares:
        return FairShares(self.shares / self.shares.sum(), self._prices())

    def _prices(self) -> Floats:
        """Return each type's marginal utility weight/λ, plus the dual of its floor."""
        return self._add_floor_terms(self._weights / self._rates, self._duals)

    def gap(self) -> float:
        """Return the duality gap, as a share of prices·λ.

        It is what the best service would gain at these prices, plus the floors' slack × dual.
        """
        prices = self._prices()
        worth = prices @ self._rates
        best_gain = (self._services @ prices).max() - worth
        floors = (self._slacks * self._duals)[len(self._services) :].sum()
        return float((best_gain + floors) / worth)

    def step(self) -> bool:
        """Take a damped Newton step toward the central path. Return False if rounding forbids."""
        slacks, duals = self._slacks, self._duals
        barrier = self._centring * (slacks @ duals) / len(slacks)
        if barrier * len(slacks) < _LEAST_BARRIER:
            return False
        try:
            share_moves, rate_moves = self._newton_direction(barrier / slacks, duals / slacks)
        except np.linalg.LinAlgError:
            return False
        slack_moves = np.append(share_moves, rate_moves[self._floored])
        dual_moves = barrier / slacks - duals - duals / slacks * slack_moves

        # A logarithm's expansion is good only while no rate falls by much, so none may halve.
        length = min(_step_length(slacks, slack_moves), _step_length(self._rates / 2, rate_moves))
        dual_length = _step_length(duals, dual_moves)
        self._slacks = slacks + length * slack_moves
        self._rates = self.shares @ self._services
        self._duals = duals + dual_length * dual_moves

        # Lower the barrier quickly only after a long step that changed the rates little.
        rate_change = float(np.abs(rate_moves / self._rates)[self._weights > 0].max())
        damping = 1 - min(length, dual_length)
        self._centring = float(np.clip(max(damping, rate_change) ** 2, 0.01, 0.9))
        return True

    def _newton_direction(
        self, barrier_slope: Floats, barrier_curvature: Floats
    ) -> tuple[Floats, Floats]:
        """Solve the Newton system, and return the change in the shares and in the rates.

        The arguments are the barrier's terms for each slack: μ/slack and dual/slack. Σ shares = 1
        is kept by eliminating the largest share, the pivot.
        """
        from scipy.linalg import cho_factor, cho_solve

        count, pivot = len(self._services), int(self.shares.argmax())
        others = np.delete(np.arange(count), pivot)
        differences = self._services[others] - self._services[pivot]
        slope = self._add_floor_terms(self._weights / self._rates, barrier_slope)
        curvature = self._add_floor_terms(self._weights / self._rates**2, barrier_curvature)
        gradient = differences @ slope + barrier_slope[others] - barrier_slope[pivot]
        hessian = (differences * curvature) @ differences.T + barrier_curvature[pivot]
        diagonal = np.diag_indices(count - 1)
        hessian[diagonal] = hessian[diagonal] * (1 + 1e-14) + barrier_curvature[others]
        moves = cho_solve(cho_factor(hessian, check_finite=False), gradient, check_finite=False)
        return np.insert(moves, pivot, -moves.sum()), moves @ differences

    def _add_floor_terms(self, by_type: Floats, by_slack: Floats) -> Floats:
        """Add to `by_type`, in place, the entries of `by_slack` that belong to floors."""
        by_type[self._floored] += by_slack[len(self._services) :]
        return by_type


def _step_length(values: Floats, moves: Floats) -> float:
    """Return the longest step along `moves`, up to 1, that keeps the values safely positive."""
    steepest = float((-moves / values).max())
    return _TO_BOUNDARY / steepest if steepest > _TO_BOUNDARY else 1.0
