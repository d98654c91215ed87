"""`Solver` and `check_table`: many questions about one switch, sharing their columns and cuts."""

import os
from collections.abc import Iterable, Mapping

from capacity.analysis.margins.check import EPSILON, Check, Checks, check_by
from capacity.analysis.margins.margin import GAP, Margin, margin_by
from capacity.files.rate_table import read_rate_table
from capacity.lp.methods import MethodName, Methods
from capacity.model import Rates, Switch, values
from capacity.model.vectors import rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, located
from capacity.support.output import PathLike


class Solver:
    """Answers many questions about one switch, each starting from what the earlier ones found.

    `method` is "generate" (column generation), "enumerate" (the LP over every b[a,π]), "window"
    (bounds at any size) or "auto". A solver serves one thread at a time.
    """

    def __init__(self, switch: Switch, *, method: MethodName = "auto") -> None:
        self.switch = switch
        self._methods = Methods(switch, method)

    def check(
        self,
        rates: Rates | None = None,
        *,
        epsilon: float = EPSILON,
        quick: bool = False,
        time_limit: float | None = None,
    ) -> Check:
        """Decide whether `rates` are feasible. See `capacity.check`."""
        return check_by(self._methods, rates, epsilon, quick, time_limit)

    def margin(
        self,
        direction: Rates | None = None,
        *,
        start: Rates | None = None,
        gap: float = GAP,
        time_limit: float | None = None,
    ) -> Margin:
        """Find how far the rates can move along `direction`. See `capacity.margin`."""
        return margin_by(self._methods, direction, start, gap, time_limit)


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
    """Read any form of table that `check_table` takes, as a label and rates for each row."""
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
