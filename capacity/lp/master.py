"""The restricted master problem of column generation.

    maximise objective·x  such that  base + demands·x ≤ Σ_k shares[k]·columns[k]
                          and        Σ_k shares[k] ≤ 1,   x ≥ 0,   shares ≥ 0

Column k is the service of a policy, and shares[k] is the share of the time that it runs. The dual
has a price for each type's service, and one for time. A policy can improve the master only if its
service at those prices is worth more than the price of time: its reduced cost is then positive.
"""

from typing import NamedTuple

import numpy as np

from capacity.lp.highs import LinearProgram, Options, Solved
from capacity.support.arrays import Floats

_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1
_UNSCALED, _EQUILIBRATED = 0, 2
_OPTIONS: Options = {
    "presolve": "off",
    "simplex_scale_strategy": _UNSCALED,  # The caller's scaling gives the tolerances their meaning.
    "simplex_strategy": _PRIMAL_SIMPLEX,  # A new column leaves the last basis primal feasible.
}

# A basis can go bad on nearly parallel columns. A fresh start with these rarely meets it again.
_RETRIES: tuple[Options, ...] = (
    {"simplex_strategy": _DUAL_SIMPLEX},
    {"simplex_scale_strategy": _EQUILIBRATED},
)

# A solve takes a few pivots for each row. One that takes this many is cycling.
_MOST_PIVOTS_A_ROW = 200

# Differences from an origin are magnified this much, which tightens HiGHS's tolerances on them.
_ZOOM = 2.0**7

# Services that are this near are the same but for rounding.
_SAME = 4e-15


class Solution(NamedTuple):
    """The master's x (`amounts`) and shares, with the dual prices of the types and of time.

    Unless it is `optimal`, it is whatever HiGHS had reached, and may break the constraints.
    """

    amounts: Floats
    shares: Floats
    prices: Floats
    time_price: float
    optimal: bool


class Master:
    """Maximise objective·x such that columns·shares ≥ base + demands·x and Σ shares ≤ 1.

    Every entry should lie between 0 and 1. `origin` is a service of at least `base`, which fills
    the time that the shares leave. HiGHS then sees only differences from it. When links are seldom
    up, all good columns agree to several digits, and that is what keeps them apart.
    """

    def __init__(self, base: Floats, demands: Floats, origin: Floats | None = None) -> None:
        """Build the LP with a row for each type and one for time, and with only x as variables.

        `demands[i, k]` is the rate that a unit of x_k adds to type i's `base`. `origin` is a
        service of at least `base` that fills the time left by the shares; None stands for idling. A
        type's row is demands·x + Σ_k shares[k]·(origin − columns[k]) ≤ origin − base, magnified by
        `_zoom`.
        """
        types, self._amounts = demands.shape
        self._origin = np.zeros(types) if origin is None else origin
        self._zoom = 1.0 if origin is None else _ZOOM
        self._column_scales = np.empty(0)  # What HiGHS calls a share of 1, for each column.

        pivots = _MOST_PIVOTS_A_ROW * (types + 10)
        self._program = LinearProgram({**_OPTIONS, "simplex_iteration_limit": pivots})
        spare = -base if origin is None else self._zoom * np.maximum(origin - base, 0.0)
        empty_row = np.empty(0, dtype=np.int64), np.empty(0)
        self._program.add_rows([empty_row] * (types + 1), np.append(spare, 1.0))
        self._program.add_columns(np.column_stack([demands.T, np.zeros(self._amounts)]))

    def set_objective(self, objective: Floats) -> None:
        """Set the worth of each entry of x."""
        self._program.set_objective(objective)

    def add(self, columns: Floats) -> None:
        """Add the services of more policies, given one to a row.

        A column holds what the policy serves less than the origin (the service that fills unused
        time), magnified by `_zoom`, and then a 1 for the time row. It is scaled to a largest entry
        of 1.
        """
        losses = self._origin - columns
        losses[np.abs(losses) < _SAME] = 0.0
        entries = np.column_stack([self._zoom * losses, np.ones(len(columns))])
        scales = np.abs(entries).max(axis=1)
        self._column_scales = np.append(self._column_scales, scales)
        self._program.add_columns(entries / scales[:, None])

    def solve(self) -> Solution:
        """Solve from the last basis. No status is an error: the caller rechecks what it gets.

        A failed solve is retried with other options. The result is in the caller's units: the
        magnification `_zoom` and the columns' scales are undone.
        """
        solved = self._program.solve()
        for options in _RETRIES:
            if not solved.optimal:
                solved = self._solve_afresh(options)
        type_prices, time_price = solved.prices[:-1], solved.prices[-1]
        return Solution(
            amounts=solved.x[: self._amounts] / self._zoom,
            shares=solved.x[self._amounts :] / self._column_scales,
            prices=type_prices,
            # HiGHS's columns are differences from the origin, so add the origin's worth back.
            time_price=float(time_price / self._zoom + type_prices @ self._origin),
            optimal=solved.optimal,
        )

    def _solve_afresh(self, options: Options) -> Solved:
        """Solve from no basis with other options, and then restore the usual ones."""
        self._program.forget_basis()
        self._program.set_options(options)
        solved = self._program.solve()
        self._program.set_options({option: _OPTIONS[option] for option in options})
        return solved
