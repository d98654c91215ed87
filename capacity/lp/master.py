"""The master LP of column generation, kept alive in HiGHS from one column to the next."""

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
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,  # The caller's scaling is what makes the tolerances meaningful.
    "simplex_strategy": _PRIMAL_SIMPLEX,  # A new column leaves the last basis primal feasible.
    **TOLERANCES,
}


class Solution(NamedTuple):
    """The optimal x and shares, with the dual price of each type's service and of time."""

    amounts: Floats
    shares: Floats
    prices: Floats
    time_price: float


class Master:
    """Maximise objective·x such that columns·shares ≥ base + demands·x and Σ shares ≤ 1.

    Every entry should lie between 0 and 1.
    """

    def __init__(self, base: Floats, demands: Floats) -> None:
        self._types, self._amounts = demands.shape
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            _require(self._highs.setOptionValue(option, value))
        _require(self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize))
        rows, none = self._types + 1, np.empty(0, dtype=np.int32)
        lower, upper = np.full(rows, -highspy.kHighsInf), np.append(-base, 1.0)
        _require(self._highs.addRows(rows, lower, upper, 0, none, none, np.empty(0)))
        self._rows = np.arange(rows, dtype=np.int32)
        self._add(np.column_stack([demands.T, np.zeros(self._amounts)]))

    def aim(self, objective: Floats) -> None:
        """Set the objective."""
        amounts = np.arange(self._amounts, dtype=np.int32)
        _require(self._highs.changeColsCost(self._amounts, amounts, objective))

    def add(self, columns: Floats) -> None:
        """Add columns, given one to a row."""
        entries = np.ones((len(columns), self._types + 1))
        np.negative(columns, out=entries[:, :-1])
        self._add(entries)

    def solve(self) -> Solution:
        """Solve from the last basis."""
        if not self._run():
            # A basis can go bad on nearly parallel columns; a fresh start rarely meets it again.
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            solved = self._run()
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
            if not solved:
                status = self._highs.modelStatusToString(self._highs.getModelStatus())
                raise SolverError(f"HiGHS could not solve the master LP: {status}.")
        solution = self._highs.getSolution()
        values, prices = np.maximum(solution.col_value, 0.0), np.maximum(solution.row_dual, 0.0)
        return Solution(values[: self._amounts], values[self._amounts :], prices[:-1], prices[-1])

    def _run(self) -> bool:
        ran = self._highs.run() != highspy.HighsStatus.kError
        return ran and self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def _add(self, entries: Floats) -> None:
        columns, rows = np.nonzero(np.abs(entries) > TOLERANCES["small_matrix_value"])
        new = len(entries)
        starts = np.searchsorted(columns, np.arange(new)).astype(np.int32)
        zeros, unbounded = np.zeros(new), np.full(new, highspy.kHighsInf)
        matrix = len(rows), starts, self._rows[rows], entries[columns, rows]
        _require(self._highs.addCols(new, zeros, zeros, unbounded, *matrix))


def _require(status: highspy.HighsStatus) -> None:
    if status != highspy.HighsStatus.kOk:
        raise SolverError(f"HiGHS did not accept the master LP: {status.name}.")
