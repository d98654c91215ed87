"""Is each load in a table feasible?"""

import os
from collections.abc import Iterable, Mapping

from capacity.analysis.margins.check import EPSILON
from capacity.analysis.margins.check_result import Check, Checks
from capacity.analysis.margins.solver import Solver
from capacity.files.rate_table import read_rate_table
from capacity.lp.methods import MethodName
from capacity.model import Rates, Switch, values
from capacity.model.vectors import rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, located
from capacity.support.output import PathLike


def check_table(
    switch: Switch,
    table: PathLike | Mapping[str, Rates] | Iterable[Rates],
    *,
    epsilon: float = EPSILON,
    method: MethodName = "auto",
    quick: bool = False,
    time_limit: float | None = None,
) -> Checks:
    """Check many loads: the rows of a CSV file, a list of rates, or rates by label.

    `time_limit` applies to each row.
    """
    solver = Solver(switch, method=method)
    rows, results = _rows(switch, table), list[Check]()
    for _, rates in rows:
        progress.report(f"Row {len(results) + 1:,} of {len(rows):,}", len(results) / len(rows))
        with progress.watch(None):
            results.append(solver.check(rates, epsilon=epsilon, quick=quick, time_limit=time_limit))
    answers = {result.feasible for result in results}
    feasible = False if False in answers else None if None in answers else True
    return Checks(feasible, tuple(label for label, _ in rows), tuple(results))


def _rows(switch: Switch, table: object) -> list[tuple[str, Floats]]:
    if isinstance(table, str | os.PathLike):
        return read_rate_table(table, switch)
    if hasattr(table, "iterrows"):  # A pandas DataFrame, which would iterate over its columns.
        labelled = list(table.iterrows())
    elif isinstance(table, Mapping):
        labelled = list(table.items())
    else:
        labelled = list(enumerate(values.sequence(table, "table", "[[0.2, 0.1], [0.3, 0.1]]"), 1))
    if not labelled:
        raise InputError("the table has no rows.")
    rows = []
    for label, rates in labelled:
        with located(f"row {label}"):
            rows.append((str(label), rate_vector(switch, rates)))
    return rows
