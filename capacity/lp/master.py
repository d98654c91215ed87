"""The master LP of column generation, kept alive in HiGHS from one column to the next."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from capacity.support.arrays import Floats
from capacity.support.errors import SolverError

# The tightest settings that HiGHS accepts.
TOLERANCES = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}

_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1
_UNSCALED, _EQUILIBRATED = 0, 2
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": _UNSCALED,  # The caller's scaling gives the tolerances their meaning.
    "simplex_strategy": _PRIMAL_SIMPLEX,  # A new column leaves the last basis primal feasible.
    **TOLERANCES,
}

# A basis can go bad on nearly parallel columns. A fresh start with these rarely meets it again.
_RETRIES: tuple[dict[str, int], ...] = (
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
    """An x and shares, with the dual price of each type's service and of time.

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
        self._types, self._amounts = demands.shape
        self._origin = np.zeros(self._types) if origin is None else origin
        self._zoom = 1.0 if origin is None else _ZOOM
        self._stretches = np.empty(0)  # What HiGHS calls a share of 1, for each column.
        self._highs = highspy.Highs()
        self._set(_OPTIONS | {"simplex_iteration_limit": _MOST_PIVOTS_A_ROW * (self._types + 10)})
        _require(self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize))
        spare = -base if origin is None else self._zoom * np.maximum(origin - base, 0.0)
        rows, none = self._types + 1, np.empty(0, dtype=np.int32)
        lower, upper = np.full(rows, -highspy.kHighsInf), np.append(spare, 1.0)
        _require(self._highs.addRows(rows, lower, upper, 0, none, none, np.empty(0)))
        self._rows = np.arange(rows, dtype=np.int32)
        self._add(np.column_stack([demands.T, np.zeros(self._amounts)]))

    def aim(self, objective: Floats) -> None:
        """Set the objective."""
        amounts = np.arange(self._amounts, dtype=np.int32)
        _require(self._highs.changeColsCost(self._amounts, amounts, objective))

    def add(self, columns: Floats) -> None:
        """Add columns, given one to a row."""
        losses = self._origin - columns
        losses[np.abs(losses) < _SAME] = 0.0
        entries = np.column_stack([self._zoom * losses, np.ones(len(columns))])
        stretches = np.abs(entries).max(axis=1)
        self._stretches = np.append(self._stretches, stretches)
        self._add(entries / stretches[:, None])

    def solve(self) -> Solution:
        """Solve from the last basis. No status is an error: the caller rechecks what it gets."""
        optimal = self._run() or any(map(self._run_afresh, _RETRIES))
        found = self._highs.getSolution()
        values = non_negative(found.col_value, self._amounts + len(self._stretches))
        duals = non_negative(found.row_dual, self._types + 1)
        return Solution(
            amounts=values[: self._amounts] / self._zoom,
            shares=values[self._amounts :] / self._stretches,
            prices=duals[:-1],
            time_price=float(duals[-1] / self._zoom + duals[:-1] @ self._origin),
            optimal=optimal,
        )

    def _run(self) -> bool:
        ran = self._highs.run() != highspy.HighsStatus.kError
        return ran and self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def _run_afresh(self, options: Mapping[str, int]) -> bool:
        self._highs.clearSolver()
        self._set(options)
        optimal = self._run()
        self._set({option: _OPTIONS[option] for option in options})
        return optimal

    def _set(self, options: Mapping[str, bool | int | float | str]) -> None:
        for option, value in options.items():
            _require(self._highs.setOptionValue(option, value))

    def _add(self, entries: Floats) -> None:
        columns, rows = np.nonzero(np.abs(entries) > TOLERANCES["small_matrix_value"])
        new = len(entries)
        starts = np.searchsorted(columns, np.arange(new)).astype(np.int32)
        zeros, unbounded = np.zeros(new), np.full(new, highspy.kHighsInf)
        matrix = len(rows), starts, self._rows[rows], entries[columns, rows]
        _require(self._highs.addCols(new, zeros, zeros, unbounded, *matrix))


def non_negative(values: Sequence[float], size: int) -> Floats:
    """Read HiGHS's numbers. After a failure there may be none, or some that are not finite."""
    array = np.maximum(values, 0.0)
    return array if len(array) == size and np.isfinite(array).all() else np.zeros(size)


def _require(status: highspy.HighsStatus) -> None:
    if status != highspy.HighsStatus.kOk:
        raise SolverError(f"HiGHS did not accept the master LP: {status.name}.")
