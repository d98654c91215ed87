"""Is a load feasible, and how far can it scale?"""

import math
import os
import time
from collections.abc import Iterable, Mapping

from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import OutsideError, bracket
from capacity.analysis.margins.check_result import Check, Checks, Margin, Status
from capacity.analysis.margins.schedules import Schedule
from capacity.files.rate_table import read_rate_table
from capacity.lp.bounds import Goal
from capacity.lp.methods import MethodName, Methods
from capacity.model import Rates, Switch, values
from capacity.model.vectors import direction_vector, rate_vector, require_switch, sparse_rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, SolverError, located
from capacity.support.output import PathLike
from capacity.support.text import quote

EPSILON = 1e-6
GAP = 1e-8

# Bounds that the arithmetic leaves further apart than this are a failure and not an answer.
_USELESS_GAP = 1e-6


class Solver:
    """Answers many questions about one switch, each starting from what the earlier ones found.

    `method` is "generate" (column generation, which "auto" picks) or "enumerate" (the LP over every
    b[a,π]). A solver serves one thread at a time.
    """

    def __init__(self, switch: Switch, *, method: MethodName = "auto") -> None:
        require_switch(switch)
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
        vector, slack = rate_vector(self.switch, rates), _fraction(epsilon, "epsilon", 1e-12)

        def clear(lower: float, upper: float) -> bool:
            return _status(lower, upper, slack) in ("inside", "outside")

        def precise(lower: float, upper: float) -> bool:
            return Goal(GAP).met_by(lower, upper) and _status(lower, upper, slack) != "undecided"

        goal = Goal(0.0, _deadline(time_limit), lambda *b: precise(*b) or (quick and clear(*b)))
        found = bracket(self._methods, 0 * vector, vector, goal) if vector.any() else None
        lower, upper = (found.lower, found.upper) if found else (math.inf, math.inf)
        status = _status(lower, upper, slack)
        return Check(
            feasible=None if status == "undecided" else status == "inside",
            status=status,
            scale=lower,
            load=1 / lower if lower else math.inf,
            lower=lower,
            upper=upper,
            converged=found is None or Goal(GAP).met_by(lower, upper),
            bottleneck=bottleneck_of(found.cut, self.switch) if found else None,
            rates=vector,
            epsilon=slack,
            method=self._methods.name,
            schedule=Schedule(self.switch, found.plans if found else ()),
            switch=self.switch,
            _bracket=found,
        )

    def margin(
        self,
        direction: Rates | None = None,
        *,
        start: Rates | None = None,
        gap: float = GAP,
        time_limit: float | None = None,
    ) -> Margin:
        """Find how far the rates can move along `direction`. See `capacity.margin`."""
        step = direction_vector(self.switch, direction)
        base = 0 * step if start is None else sparse_rate_vector(self.switch, start, "from")
        goal = Goal(_fraction(gap, "gap", 1e-10), _deadline(time_limit))
        try:
            found = bracket(self._methods, base, step, goal)
        except OutsideError as error:
            raise InputError(f"the rates to start from are outside the region: {error}") from None
        converged = goal.met_by(found.lower, found.upper)
        timed_out = not converged and goal.expired
        usable = converged or timed_out or Goal(_USELESS_GAP).met_by(found.lower, found.upper)
        if not usable and not base.any():
            raise SolverError(
                f'the method "{self._methods.name}" could only bound the margin between '
                f"{found.lower:.9g} and {found.upper:.9g}: this switch is past its precision."
            )
        return Margin(
            scale=found.lower,
            lower=found.lower,
            upper=found.upper,
            converged=converged,
            timed_out=timed_out,
            boundary=base + found.lower * step,
            bottleneck=bottleneck_of(found.cut, self.switch),
            direction=step,
            start=base,
            method=self._methods.name,
            schedule=Schedule(self.switch, found.plans),
            switch=self.switch,
            _bracket=found,
        )


def check(
    switch: Switch,
    rates: Rates | None = None,
    *,
    epsilon: float = EPSILON,
    method: MethodName = "auto",
    quick: bool = False,
    time_limit: float | None = None,
) -> Check:
    """Decide whether some scheduler can keep up with `rates` (λ), or the switch's own.

    They are feasible when a table b serves them with Σ_π b[a,π] ≤ 1 − `epsilon` in every state.
    With `quick`, stop as soon as the bounds say yes or no. After `time_limit` seconds, `feasible`
    is None unless they already do.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)])
    >>> check(switch, [0.3]).feasible, check(switch, [0.4]).status
    (True, 'boundary')
    """
    solver = Solver(switch, method=method)
    return solver.check(rates, epsilon=epsilon, quick=quick, time_limit=time_limit)


def margin(
    switch: Switch,
    direction: Rates | None = None,
    *,
    start: Rates | None = None,
    method: MethodName = "auto",
    gap: float = GAP,
    time_limit: float | None = None,
) -> Margin:
    """Find the largest ρ with `start` + ρ·`direction` in the closure of the region.

    `start` defaults to zero and `direction` to the switch's rates. The search ends when its bounds
    are within `gap` of each other, relatively, or after `time_limit` seconds.

    >>> round(margin(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).scale, 9)
    4.0
    """
    solver = Solver(switch, method=method)
    return solver.margin(direction, start=start, gap=gap, time_limit=time_limit)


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


def _status(lower: float, upper: float, epsilon: float) -> Status:
    if lower * (1 - epsilon) >= 1:
        return "inside"
    if upper < 1:
        return "outside"
    return "boundary" if upper * (1 - epsilon) < 1 and lower >= 1 - GAP else "undecided"


def _fraction(value: object, key: str, least: float) -> float:
    if not least <= (result := values.number(value, key)) < 1:
        raise InputError(f"{key} must be at least {least:g} and less than 1, not {quote(value)}.")
    return result


def _deadline(time_limit: float | None) -> float:
    if time_limit is None:
        return math.inf
    return time.monotonic() + values.positive(time_limit, "the time limit")
