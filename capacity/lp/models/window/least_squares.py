"""The mixture of some policies that falls least short of a target, by least squares.

    minimise ½‖max(r, floor)‖²  over shares x ≥ 0 with Σ x = 1,
    where the residual is r = scale·A·(target − Σ_k x_k·service_k).

A row's floor is 0 if a surplus there is free, and −∞ if it counts as an error. A has a row for each
type. Near the boundary, the region is thin across the best cut and across each busy bundle, which
would slow a gradient method to a crawl. So A also has a row for the cut's total, and for each
bundle's.

The solver is accelerated projected gradient (FISTA: Beck and Teboulle 2009), with adaptive restart
(O'Donoghue and Candès 2015). Unlike the master LP it factors no matrix, so a step costs only
policies × types. No proof rests on it.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from capacity.lp.bounds import Policy
from capacity.lp.models.window.bundles import BundledGroup
from capacity.support.arrays import Floats
from capacity.support.compiled import kernel

# A step's time goes on reading every policy's residual, so those are stored in single precision.
Singles = NDArray[np.float32]

# The residuals that may be stored: 100 MB, and four times that again in the policies themselves.
_MOST_ENTRIES = 25_000_000

# Few enough that the sum of their services stays within `bounds.ROUNDING`.
_MOST_POLICIES = 4_000

# How much a total counts, beside the same relative error in each of its types. Measured on the
# benchmark's switches: without these, pairs-20 stalls at a gap of 1e-3.
_CUT_EMPHASIS, _BUNDLE_EMPHASIS = 10.0, 2.0

# A type that wants less than this share of its capacity alone is scaled as if it wanted that much.
_LEAST_SHARE = 1e-4

# Reordering sums lets them use vector instructions.
_vectorised = partial(kernel, fastmath={"reassoc", "contract"})


class LeastSquaresMixture:
    """Policies with shares of the time, moved so that their service comes nearest to a target.

    The rows of a residual are the types, then the cut's total, then each bundle's total swaps.

    Attributes:
        most_policies: How many policies it can hold.
    """

    def __init__(
        self,
        bundled: BundledGroup,
        rate_alone: Floats,
        target: Floats,
        cut_weights: Floats,
        target_on_cut: bool,
    ) -> None:
        """Set up the residual's rows and their scales, for a mixture with no policies yet.

        The rows are the types, their sum by `cut_weights`, and the swaps on each bundle (links that
        the same types use). `rate_alone` has the single-class capacities. A row's residual is its
        shortfall, clipped below at a floor, which is 0 if a surplus is free. If the target is on
        the cut, a surplus of the cut's types counts as an error, so their floor is −∞.
        """
        self._incidence, self._q = bundled.incidence, bundled.group.q
        self._bundles, self._types = len(bundled.bundles), len(target)
        self._cut_weights = cut_weights
        # A policy's service of a type strays from the target by about this much.
        spread = rate_alone * np.sqrt(np.maximum(target / rate_alone, _LEAST_SHARE))
        self._target = self._with_totals(target)
        # Each row is divided by its spread. The rows that are totals get theirs from the types'.
        self._scale = np.append(1 / spread, self._scale_of_totals(target / spread))
        self._floor = np.zeros(len(self._target))
        self._floor[: self._types][(cut_weights > 0) & target_on_cut] = -np.inf

        self.policies: list[Policy] = []
        self.most_policies = min(_MOST_POLICIES, _MOST_ENTRIES // len(self._target))
        self._policy_residuals = np.empty((self.most_policies, len(self._target)), np.float32)
        self._shares = np.zeros(self.most_policies)
        self._residual = self._target * self._scale
        self._lipschitz = 1.0

    @property
    def shares(self) -> Floats:
        """Each policy's share of the time."""
        return self._shares[: len(self.policies)]

    @property
    def service(self) -> Floats:
        """What the mixture serves, recovered from the residual to within rounding of the target.

        The residual is (target − service)·scale, and its first rows are the types.
        """
        return np.maximum(self._target - self._residual / self._scale, 0.0)[: self._types]

    @property
    def error(self) -> float:
        """The Euclidean length of the residual, leaving out any surplus that is free.

        The residual is target − service, scaled row by row. Most rows count only a shortfall.
        """
        return _length(self._shortfall)

    @property
    def prices(self) -> Floats:
        """The negative gradient of ½·error² in each type's service: what more of it is worth.

        The error is the norm of the scaled shortfall. By the chain rule, a type collects from its
        own row, from the row of the cut's total, and from that of each bundle of links it uses.
        """
        rows, incidence = self._shortfall * self._scale, self._incidence
        own, of_cut, of_bundles = rows[: self._types], rows[self._types], rows[self._types + 1 :]
        by_bundles = np.add.reduceat(of_bundles[incidence.bundle], incidence.first_entry[:-1])
        prices: Floats = own + of_cut * self._cut_weights + by_bundles / self._q
        return prices

    def start_from(self, policies: list[Policy], shares: Floats) -> None:
        """Start again from the policies with the largest shares, filling at most ¾ of the room."""
        largest = np.argsort(shares, kind="stable")[-self.most_policies * 3 // 4 :].tolist()
        self.policies = [policies[k] for k in largest]
        for row, policy in enumerate(self.policies):
            self._policy_residuals[row] = self._residual_of(policy.service)
        self.shares[:] = shares[largest]
        self._renormalise()

    def add(self, policy: Policy) -> float:
        """Take a Frank–Wolfe step: give a new policy the share that leaves the least error.

        Returns the cosine between that step and the shortfall, which says how good the policy was.
        The error is the norm of the residual, the scaled target − service, clipped below at
        `_floor`.
        """
        own_residual, shortfall = self._residual_of(policy.service), self._shortfall
        step = self._residual - own_residual
        lengths = _length(step[shortfall != 0]) * _length(shortfall)
        cosine = (step * shortfall).sum() / (lengths or 1.0)
        share = _line_search(self._residual, step, self._floor) if self.policies else 1.0

        self.shares[:] *= 1 - share
        row = len(self.policies)
        self._policy_residuals[row], self._shares[row] = own_residual, share
        self.policies.append(policy)
        self._residual = (1 - share) * self._residual + share * own_residual
        return float(cosine)

    def reoptimise(self, steps: int) -> None:
        """Move all the shares toward the best ones, by `steps` of projected gradient.

        The best shares minimise the squared shortfall. The estimate of the gradient's Lipschitz
        constant, which sets the step size, is kept for the next call.
        """
        residuals = self._policy_residuals[: len(self.policies)]
        self._lipschitz = _accelerated_projected_gradient(
            residuals, self._residual, self._floor, self.shares, steps, self._lipschitz
        )
        self._renormalise()

    def prune(self, most: int) -> None:
        """Keep only the `most` policies with the largest shares; of unused ones, the latest."""
        if len(self.policies) <= most:
            return
        staying = np.sort(np.argsort(self.shares, kind="stable")[-most:]).tolist()
        self.policies = [self.policies[k] for k in staying]
        for row, k in enumerate(staying):
            self._policy_residuals[row] = self._policy_residuals[k]
            self._shares[row] = self._shares[k]
        self._renormalise()

    @property
    def _shortfall(self) -> Floats:
        """The scaled target − service, with 0 for a surplus in any row where one does no harm."""
        return np.maximum(self._residual, self._floor)

    def _renormalise(self) -> None:
        """Make the shares add up to 1, and recompute the residual in double precision."""
        self.shares[:] /= self.shares.sum()
        service = np.zeros(self._types)
        for k in np.flatnonzero(self.shares).tolist():
            _add_multiple(service, self._shares[k], self.policies[k].service)
        self._residual = self._residual_of(service)

    def _residual_of(self, service: Floats) -> Floats:
        """Return target − service in every row, the totals included, times the row's scale.

        The rows are the types, then their weighted sum in the cut, then the swaps on each bundle
        (links that the same types use).
        """
        return (self._target - self._with_totals(service)) * self._scale

    def _with_totals(self, rates: Floats) -> Floats:
        """Append to the types' rates their weighted sum in the cut, and each bundle's swaps.

        A bundle is a set of links that the same types use. A rate takes rate/q swaps.
        """
        in_cut = (self._cut_weights * rates).sum()
        return np.concatenate([rates, [in_cut], self._sum_by_bundle(rates / self._q)])

    def _sum_by_bundle(self, of_types: Floats) -> Floats:
        """Given a number for each type, return for each bundle the sum over the types on it.

        A bundle is a set of links that the same types use.
        """
        incidence = self._incidence
        sums = np.bincount(incidence.bundle, of_types[incidence.request], self._bundles)
        return sums.astype(np.float64, copy=False)

    def _scale_of_totals(self, scaled_target: Floats) -> Floats:
        """Return the scales of the rows of totals, given each type's target times its own scale.

        A relative error in a total then counts as the same one in all its types, times an emphasis.
        The totals are the cut's weighted sum, and then the swaps on each bundle of links.
        """
        of_cut = _CUT_EMPHASIS * _length(scaled_target[self._cut_weights > 0])
        of_bundles = _BUNDLE_EMPHASIS * np.sqrt(self._sum_by_bundle(scaled_target**2))
        totals = self._target[self._types :]
        scale: Floats = np.append(of_cut, of_bundles) / np.where(totals > 0, totals, 1.0)
        # Never 0, because `service` divides by the scales.
        return np.maximum(scale, 1e-100)


def _length(vector: Floats) -> float:
    """Return the Euclidean norm, without BLAS, whose sums depend on the number of threads."""
    return float(np.sqrt(np.square(vector).sum()))


@_vectorised
def _line_search(residual: Floats, step: Floats, floor: Floats) -> float:
    """Minimise ‖max(residual − t·step, floor)‖² over 0 ≤ t ≤ 1, by a few Newton iterations."""
    t = 0.0
    for _ in range(5):
        slope = curvature = 0.0
        for row in range(len(residual)):
            left = residual[row] - t * step[row]
            active = step[row] if left > floor[row] else 0.0
            slope += left * active
            curvature += active * active
        if curvature == 0:
            break
        t = min(max(t + slope / curvature, 0.0), 1.0)
    return t


@_vectorised
def _accelerated_projected_gradient(
    residuals: Singles,
    residual: Floats,
    floor: Floats,
    shares: Floats,
    steps: int,
    lipschitz: float,
) -> float:
    """Take `steps` of FISTA on ½‖max(shares·residuals, floor)‖² over the simplex, in place.

    `residuals` has a row for each policy, and `residual` is shares·residuals at the start. Each
    share is preconditioned by its row's squared norm. `lipschitz` estimates the gradient's
    Lipschitz constant; it is adapted by backtracking, and returned for the next call.
    """
    policies, rows = residuals.shape
    norms, gradient = np.empty(policies), np.empty(policies)
    for policy in range(policies):
        norms[policy] = _dot(residuals[policy], residuals[policy]) + 1e-30
    ahead, residual_ahead = shares.copy(), residual.copy()  # The extrapolated point.
    shortfall, since_restart = np.empty(rows, np.float32), 0
    for _ in range(steps):
        for row in range(rows):
            shortfall[row] = max(residual_ahead[row], floor[row])
        for policy in range(policies):
            gradient[policy] = _dot(residuals[policy], shortfall) / norms[policy]

        lipschitz = max(0.9 * lipschitz, 1e-6)
        while True:  # Halve the step until the curvature along it is within the estimate.
            new = _projected_step(ahead, gradient, lipschitz, norms)
            residual_new = _shifted_residual(residual, residuals, new - shares)
            step_squared = curvature = uphill = 0.0
            for policy in range(policies):
                move = new[policy] - ahead[policy]
                step_squared += norms[policy] * move * move
                uphill -= norms[policy] * move * (new[policy] - shares[policy])
            for row in range(rows):
                change = residual_new[row] - residual_ahead[row]
                counted = max(residual_new[row], floor[row]) - max(residual_ahead[row], floor[row])
                curvature += counted * change
            if curvature <= lipschitz * step_squared:
                break
            lipschitz *= 2
            if lipschitz > 4 * policies:  # No true constant is so large, so only rounding is left.
                return 1.0  # The next call starts its estimate afresh.

        # Adaptive restart: drop the momentum if the step went against the projected gradient.
        since_restart = 0 if uphill > 0 else since_restart + 1
        momentum = since_restart / (since_restart + 3)
        for policy in range(policies):
            ahead[policy] = new[policy] + momentum * (new[policy] - shares[policy])
            shares[policy] = new[policy]
        for row in range(rows):
            residual_ahead[row] = residual_new[row] + momentum * (residual_new[row] - residual[row])
        residual = residual_new
    return lipschitz


@_vectorised
def _projected_step(start: Floats, gradient: Floats, lipschitz: float, norms: Floats) -> Floats:
    """Project start − gradient/lipschitz onto the simplex, in the metric Σ_k norms[k]·x_k².

    The projection is max(point − multiplier/norms, 0). Michelot's (1986) method finds the
    multiplier that makes it add up to 1, by solving for it on the entries still positive.
    """
    point = np.empty(len(start))
    for policy in range(len(start)):
        point[policy] = start[policy] - gradient[policy] / lipschitz
    multiplier = -1e300
    while True:
        total = slope = 0.0
        for policy in range(len(point)):
            positive = point[policy] * norms[policy] > multiplier
            total += point[policy] if positive else 0.0
            slope += 1 / norms[policy] if positive else 0.0
        if not slope or not (total - 1) / slope > multiplier:
            break
        multiplier = (total - 1) / slope
    for policy in range(len(point)):
        point[policy] = max(point[policy] - multiplier / norms[policy], 0.0)
    return point


@_vectorised
def _shifted_residual(residual: Floats, residuals: Singles, moves: Floats) -> Floats:
    """Return residual + moves·residuals: the mixture's residual once its shares have moved.

    Only the change is summed in single precision, so its rounding is small beside the moves.
    `residuals` has a row of target − service for each policy, and `moves` the change in each share.
    """
    change = np.zeros(len(residual), np.float32)
    for policy in range(len(moves)):
        move = np.float32(moves[policy])
        if move:
            for row in range(len(change)):
                change[row] += move * residuals[policy, row]
    return residual + change


@_vectorised
def _add_multiple(total: Floats, factor: float, terms: Floats) -> None:
    """Add factor·terms to `total`, with no array in between."""
    for k in range(len(total)):
        total[k] += factor * terms[k]


@_vectorised
def _dot(a: Singles, b: Singles) -> float:
    """Return a·b, summed in single precision."""
    total = np.float32(0.0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return float(total)
