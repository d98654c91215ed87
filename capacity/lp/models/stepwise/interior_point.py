"""Mehrotra's (1992) predictor–corrector method, for a restricted flow LP of many stores.

    maximise worths·z  such that  A·z = limits,  z ≥ 0          (with a slack for each resource)
    minimise limits·y  such that  s = Aᵀ·y − worths ≥ 0

It can stop at any accuracy, and start from the answer to the last LP. Its prices are central, which
keeps column generation from swinging between extremes (Gondzio, González-Brevis and Munari 2013).

It can stall where most links are far from full and rates span many orders. Those LPs have few
binding resources, and are easy for the simplex method.
"""

import numpy as np

from capacity.lp.models.stepwise.normal_equations import FlowMatrix, NormalEquations
from capacity.lp.models.stepwise.restricted import RestrictedLP, Solution
from capacity.lp.models.stepwise.stores import Costs
from capacity.lp.stopping import TailingOff
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline, overdue

_IDLE_ITERATIONS = 7

# How far inside the boundary to start, as a share of the distance from the optimum.
_SPREAD = 0.1

# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.88

# The error allowed in solving for a step, in units of √μ, for the predictor and the corrector.
# At 2 and above, steps were cut short and the method stalled.
_ROUGH, _FINE = 0.9, 0.3

# A step aims at no less than this share of μ, the mean of the products z·s.
_LEAST_CENTRING = 0.02


class InteriorPoint:
    """The iterates z, y and s for one LP."""

    def __init__(
        self,
        program: RestrictedLP,
        start: Floats,
        costs: Costs,
        distance: float,
        spending: Floats | None = None,
    ) -> None:
        """Start near some values of the LP's variables, in natural units, and some costs.

        They are thought to be within about the share `distance` of the optimum. The costs may be
        in any unit. With `spending`, which adds up to 1, the objective is Σ spending·log x instead.
        Each x then has that as the goal of its product z·s, and not 0.
        """
        from scipy import sparse

        self._program, rows = program, program.rows
        self._resources = resources = program.stores.resources
        slacks = sparse.eye_array(len(program.limits), resources, format="csc")
        self._matrix = matrix = sparse.hstack([program.matrix, slacks], format="csc")
        self._flow_matrix = FlowMatrix(matrix, len(program.steps.made), resources)
        self._worths = worths = np.append(program.worths, np.zeros(resources))

        y = costs.of_store[rows.rows] / rows.times
        self._goals = np.zeros(len(worths))
        if spending is None:
            y *= (worths[worths > 0] / (matrix.T @ y)[worths > 0]).max()  # Now no s is negative.
        else:
            self._goals[len(program.steps.made) : -resources] = spending
            worths[:] = 0.0
            y /= y[:resources].sum()
        self._vanishing = self._goals == 0
        column_costs = abs(matrix.copy()).T @ y / 2  # abs() would reorder the entries.
        s = np.maximum(matrix.T @ y - worths, 0.0)
        s += _SPREAD * distance * (column_costs + _SPREAD * y[:resources].mean())
        z = start / program.units
        z = np.append(z, np.maximum(program.limits - program.matrix @ z, 0.0)[:resources])
        self._first = z + self._mean(z * s) / s, y, s

    def solve(self, accuracy: float, deadline: Deadline) -> tuple[Solution, float]:
        """Iterate until the relative gap and the infeasibility are under `accuracy`, or stall.

        Returns the best iterate, and the larger of those two errors.
        """
        program, matrix = self._program, self._matrix
        z, y, s = self._first
        best, least_error = (z, y), np.inf
        stalling = TailingOff(_IDLE_ITERATIONS, least_fall=0.3)
        while not (deadline.expired or overdue()):
            primal = program.limits - matrix @ z
            dual = s + self._worths - matrix.T @ y
            gap = abs(z * s - self._goals).sum() + abs(dual) @ z + abs(primal) @ abs(y)
            error = max(gap / (self._worths @ z + self._goals.sum()), abs(primal).max())
            if error < least_error:
                best, least_error = (z, y), error
            if not accuracy < error < np.inf or stalling.stalled_at(least_error):
                break
            try:
                z, y, s = self._step(z, y, s, primal, dual)
            except np.linalg.LinAlgError:
                break
        return program.solution(best[0][: -self._resources], best[1]), least_error

    def _mean(self, products: Floats) -> float:
        """Return μ, the mean of those products z·s whose goal is 0."""
        return float(products.mean(where=self._vanishing))

    def _step(
        self, z: Floats, y: Floats, s: Floats, primal: Floats, dual: Floats
    ) -> tuple[Floats, Floats, Floats]:
        scales, mean = z / s, self._mean(z * s)
        equations = NormalEquations(self._flow_matrix, scales)

        def direction(change: Floats, guess: Floats, error: float) -> tuple[Floats, Floats, Floats]:
            """Solve Newton's equations for this `change` in each product z·s."""
            free = change / s + scales * dual
            dy, moved = equations.solve(self._matrix @ free - primal, error * mean**0.5, guess)
            return free - moved, dy, self._matrix.T @ dy - dual

        dz, dy, ds = direction(self._goals - z * s, 0 * y, _ROUGH)
        reached = self._mean((z + _reach(z, dz) * dz) * (s + _reach(s, ds) * ds))
        target = self._goals + mean * max(_LEAST_CENTRING, (reached / mean) ** 2)
        dz, dy, ds = direction(target - z * s - dz * ds, dy, _FINE)
        ahead, dual_ahead = _reach(z, dz / _TO_BOUNDARY), _reach(s, ds / _TO_BOUNDARY)
        return z + ahead * dz, y + dual_ahead * dy, s + dual_ahead * ds


def _reach(values: Floats, changes: Floats) -> float:
    """Return the longest step, up to 1, that leaves all the values non-negative."""
    return 1 / max(1.0, float((-changes / values).max()))
