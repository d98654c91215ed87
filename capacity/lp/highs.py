"""The one way in which small LPs are given to HiGHS: maximise c·x for A·x ≤ b and 0 ≤ x ≤ u.

No status of the solver is an error. Callers recompute their bounds from the primal and dual values
that it returns, so a failed solve can make a bound loose but never wrong.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import SolverError

Options = Mapping[str, bool | int | float | str]

# The positions of a row's nonzero entries, and their values.
SparseRow = tuple[Ints, Floats]

# The tightest settings that HiGHS accepts.
TOLERANCES = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}


class Solved(NamedTuple):
    """The primal values and each row's dual price, all non-negative.

    Unless they are `optimal`, they are whatever HiGHS had reached, or zeros if it has nothing.
    """

    x: Floats
    prices: Floats
    optimal: bool


class LinearProgram:
    """An LP that stays alive in HiGHS, so that each solve starts from the last basis."""

    def __init__(self, options: Options) -> None:
        """Start an empty maximisation, with tight tolerances and these further options of HiGHS."""
        self._highs = highspy.Highs()
        self.set_options({"output_flag": False, **TOLERANCES, **options})
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def set_options(self, options: Options) -> None:
        """Set options of HiGHS by name."""
        for option, value in options.items():
            if self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
                raise SolverError(f"HiGHS did not accept {option} = {value}.")

    def add_variables(self, number: int, most: float = highspy.kHighsInf) -> None:
        """Add variables that are in no row yet, each from 0 to `most`."""
        self._highs.addVars(number, np.zeros(number), np.full(number, most))

    def add_rows(self, rows: Sequence[SparseRow], limits: Floats) -> None:
        """Add the constraints rows[k]·x ≤ limits[k]. A row is (positions, nonzero values)."""
        if not rows:
            return
        columns, entries = (np.concatenate(part) for part in zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(each) for each, _ in rows[:-1])], dtype=np.int32)
        no_floor = np.full(len(rows), -highspy.kHighsInf)
        matrix = len(entries), starts, columns.astype(np.int32), entries  # Compressed by row.
        self._highs.addRows(len(rows), no_floor, limits, *matrix)

    def add_columns(self, entries: Floats) -> None:
        """Add unbounded variables of no cost. `entries[k]` has the k-th one's coefficients."""
        columns, rows = np.nonzero(np.abs(entries) > TOLERANCES["small_matrix_value"])
        new = len(entries)
        starts = np.searchsorted(columns, np.arange(new)).astype(np.int32)
        zeros, unbounded = np.zeros(new), np.full(new, highspy.kHighsInf)
        # HiGHS takes the matrix compressed by column, after the costs and the two bounds.
        matrix = len(rows), starts, rows.astype(np.int32), entries[columns, rows]
        if self._highs.addCols(new, zeros, zeros, unbounded, *matrix) != highspy.HighsStatus.kOk:
            raise SolverError("HiGHS did not accept a column of the master LP.")

    def load(self, matrix: Any, limits: Floats) -> None:
        """Give an empty LP the constraints matrix·x ≤ limits, from a scipy array by column."""
        empty = np.empty(0, dtype=np.int64), np.empty(0)
        self.add_rows([empty] * len(limits), limits)
        starts, rows = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        zeros, unbounded = np.zeros(len(starts)), np.full(len(starts), highspy.kHighsInf)
        entries = len(rows), starts, rows, matrix.data
        self._highs.addCols(len(starts), zeros, zeros, unbounded, *entries)

    def set_objective(self, objective: Floats) -> None:
        """Set the coefficients of the first len(objective) variables."""
        size = len(objective)
        self._highs.changeColsCost(size, np.arange(size, dtype=np.int32), objective)

    def forget_basis(self) -> None:
        """Make the next solve start from scratch."""
        self._highs.clearSolver()

    def solve(self) -> Solved:
        """Run the simplex method."""
        ran = self._highs.run() != highspy.HighsStatus.kError
        found = self._highs.getSolution()
        return Solved(
            x=_non_negative(found.col_value, self._highs.getNumCol()),
            prices=_non_negative(found.row_dual, self._highs.getNumRow()),
            optimal=ran and self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal,
        )


def solve_packing_lp(
    objective: Floats, rows: Sequence[SparseRow], limits: Floats, most: float = 1.0
) -> tuple[Floats, Floats]:
    """Maximise objective·x over 0 ≤ x ≤ `most` with rows·x ≤ limits. Return x and the dual prices.

    >>> row = np.arange(2), np.ones(2)
    >>> x, prices = solve_packing_lp(np.array([3.0, 2.0]), [row], np.array([1.5]))
    >>> x.tolist(), prices.tolist()
    ([1.0, 0.5], [2.0])
    """
    unit = float(objective.max()) or 1.0  # HiGHS's tolerances are absolute, so scale to 1.
    program = LinearProgram({"presolve": "off"})
    program.add_variables(len(objective), most)
    program.set_objective(objective / unit)
    program.add_rows(rows, limits)
    x, prices, _ = program.solve()
    return x, prices * unit


def _non_negative(values: Sequence[float], size: int) -> Floats:
    """Return HiGHS's `size` values with negative ones raised to 0, or all zeros if unusable.

    After a failed solve there may be none, or some that are not finite.
    """
    array = np.maximum(values, 0.0)
    return array if len(array) == size and np.isfinite(array).all() else np.zeros(size)
