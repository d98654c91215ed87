"""The mixture of given services that maximises Σ weight·log λ, by an interior-point method.

Conic solvers have absolute tolerances and give about six digits of a logarithm's optimum. Newton's
method does not care how large each rate is, and here it works on differences between services, so
it can tell apart rules that agree to seven digits.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Floats

# It usually ends in 15 to 30 steps.
_MOST_STEPS = 100

# How far a step may go toward a bound.
_BOLDNESS = 0.995

# The duality gap at which to stop, as a share of what all the rates are worth at their prices.
_GAP = 1e-14

# Where a rule is only just not worth using, the gap falls as the root of the barrier.
_LEAST_BARRIER = 1e-20


class Mixture(NamedTuple):
    """The share of each service, and the price of each type's rate."""

    shares: Floats
    prices: Floats


def fairest_mixture(services: Floats, floor: Floats, weights: Floats, start: Floats) -> Mixture:
    """Maximise Σ weight·log(shares·services), keeping every rate above its floor.

    The shares `start` are positive, add up to 1, and give each type more than its floor. So do
    all those that follow, which makes any of them a usable answer.
    """
    path = _Path(services, floor, weights, start)
    best, least_gap = path.mixture(), path.gap()
    for _ in range(_MOST_STEPS):
        if least_gap <= _GAP or not path.step():
            break
        if path.gap() < least_gap:
            best, least_gap = path.mixture(), path.gap()
    return best


class _Path:
    """Primal-dual iterates. `room` holds the shares and then each floored rate's surplus."""

    def __init__(self, services: Floats, floor: Floats, weights: Floats, start: Floats) -> None:
        self._services, self._weights = services, weights
        self._floored = np.flatnonzero(floor)
        self._rates = start @ services
        self._room = np.append(start, (self._rates - floor)[self._floored])
        self._duals = 1 / (self._room * len(self._room))
        self._shrink = 0.1

    @property
    def shares(self) -> Floats:
        return self._room[: len(self._services)]

    def mixture(self) -> Mixture:
        return Mixture(self.shares / self.shares.sum(), self._prices())

    def _prices(self) -> Floats:
        return self._with_floors(self._weights / self._rates, self._duals)

    def gap(self) -> float:
        prices = self._prices()
        worth = prices @ self._rates
        unused = (self._services @ prices).max() - worth
        floors = (self._room * self._duals)[len(self._services) :].sum()
        return float((unused + floors) / worth)

    def step(self) -> bool:
        """Move toward the central path at a smaller gap, or return False if rounding forbids."""
        room, duals = self._room, self._duals
        target = self._shrink * (room @ duals) / len(room)
        if target * len(room) < _LEAST_BARRIER:
            return False
        try:
            moves, rises = self._newton(target / room, duals / room)
        except np.linalg.LinAlgError:
            return False
        room_moves = np.append(moves, rises[self._floored])
        dual_moves = target / room - duals - duals / room * room_moves
        # A logarithm's expansion is good only while no rate falls by much.
        length = min(_longest(room, room_moves), _longest(self._rates / 2, rises))
        dual_length = _longest(duals, dual_moves)
        self._room = room + length * room_moves
        self._rates = self.shares @ self._services
        self._duals = duals + dual_length * dual_moves
        growth = float(np.abs(rises / self._rates)[self._weights > 0].max())
        self._shrink = float(np.clip(max(1 - min(length, dual_length), growth) ** 2, 0.01, 0.9))
        return True

    def _newton(self, push: Floats, stiffness: Floats) -> tuple[Floats, Floats]:
        """Return the change in the shares, and in the rates. The largest share makes up the sum."""
        from scipy.linalg import cho_factor, cho_solve

        count, pivot = len(self._services), int(self.shares.argmax())
        others = np.delete(np.arange(count), pivot)
        differences = self._services[others] - self._services[pivot]
        slope = self._with_floors(self._weights / self._rates, push)
        curvature = self._with_floors(self._weights / self._rates**2, stiffness)
        gradient = differences @ slope + push[others] - push[pivot]
        hessian = (differences * curvature) @ differences.T + stiffness[pivot]
        diagonal = np.diag_indices(count - 1)
        hessian[diagonal] = hessian[diagonal] * (1 + 1e-14) + stiffness[others]
        moves = cho_solve(cho_factor(hessian, check_finite=False), gradient, check_finite=False)
        return np.insert(moves, pivot, -moves.sum()), moves @ differences

    def _with_floors(self, by_type: Floats, by_room: Floats) -> Floats:
        by_type[self._floored] += by_room[len(self._services) :]
        return by_type


def _longest(values: Floats, moves: Floats) -> float:
    """Return the longest step, up to 1, that keeps the values positive."""
    steepest = float((-moves / values).max())
    return _BOLDNESS / steepest if steepest > _BOLDNESS else 1.0
