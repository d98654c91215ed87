"""`check`: is a load feasible? It is if the margin along it is at least 1/(1 − ε)."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import explain, weighty_requests
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality, Schedule, bottleneck_of
from capacity.analysis.margins.margin import GAP, fraction
from capacity.analysis.margins.plan import Plan, Planned, plan_of
from capacity.analysis.margins.table_b import Table, strict_table
from capacity.analysis.wording import percent
from capacity.lp.bounds import Bracket
from capacity.lp.methods import MethodName, Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.cautions import max_weight_note, notes_on
from capacity.model.summaries import storage_hint
from capacity.model.vectors import rate_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import columns, count, ends, figure, paragraph, sections

Status = Literal["inside", "boundary", "outside", "undecided"]

# A load with less relative slack than this is reported as on the boundary.
_NEGLIGIBLE_SLACK = 2e-6

_VERDICTS = {True: "Feasible", False: "Not feasible", None: "Undecided"}

EPSILON = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Check(Planned, Result):
    """Whether some scheduler can keep up with a load.

    Attributes:
        feasible: True if scale·(1 − ε) ≥ 1 is proved, False if it is disproved, and None if the
            bounds reached do neither.
        status: "boundary" is in the closure of the region but without the slack ε.
        scale: The largest multiple of the rates in the closure. It equals `lower`.
        load: 1/scale.
        estimate: It equals `lower`. Only `margin` spends time on an estimate.
        converged: Whether `lower` and `upper` have met, so that `scale` is more than a bound.
        bottleneck: None if the rates are all zero.
    """

    feasible: bool | None
    status: Status
    scale: float
    load: float
    lower: float
    upper: float
    estimate: float
    converged: bool
    bottleneck: Inequality | None
    rates: Floats
    epsilon: float
    method: str
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)
    _bracket: Bracket | None = field(repr=False)
    _plan: Plan = field(repr=False)

    def __bool__(self) -> bool:
        """Let `if check(...)` mean feasible, and not merely that there is a result."""
        return self.feasible is True

    def table(self) -> Table:
        """Return a table b[a,π] that puts the rates in the region by the paper's definition."""
        if not self.feasible:
            raise InputError(f"only feasible rates have a table b, and these are {self.status}.")
        return strict_table(self.schedule, self.epsilon)

    def _opening(self) -> str:
        """Give the verdict and the bottleneck, which need no more solving."""
        if self.bottleneck is None:
            return "Feasible: every rate is zero."
        scope = "" if self.feasible or self.all_routes else " on the listed routes"
        answer = f"{_VERDICTS[self.feasible]}{scope}: the load is {self._load_in_words()}."
        lines = [paragraph(f"{answer} {self._remark()}".strip())]
        if self.converged or self.upper < 1:
            lines.append(explain(self.bottleneck, self.rates))
        if self.feasible is False and self.bottleneck.bound > 0:
            competing = np.flatnonzero(self.bottleneck.weights).tolist()
            lines.append(storage_hint(self.switch, competing))
        return "\n".join(filter(None, lines))

    def _report(self) -> str:
        if self.bottleneck is None:
            return self._opening()
        rates = {"rate": self.rates}
        if self.converged:
            rates["at capacity"] = self.rates * self.scale
        table = weighty_requests(self.bottleneck, rates, self.rates)
        return sections(
            self._opening(),
            notes_on(self.switch, self.rates),
            max_weight_note(self.switch, self.rates) if self.feasible is not False else "",
            self._plan.details(self.bottleneck, self.rates, table),
        )

    def _remark(self) -> str:
        """Return the sentence that qualifies the verdict, if it needs one."""
        if self.status == "undecided":
            return "The bounds reached do not settle the question."
        if self.status != "boundary":
            return "" if self.converged else "That is proved, and `margin` may narrow it."
        slack = figure(self.epsilon)
        if self._on_the_boundary:
            return f"That is on the boundary: it leaves less than the slack {slack}."
        return f"That is inside the region, but lacks the slack {slack} asked for."

    @property
    def _on_the_boundary(self) -> bool:
        return self.status == "boundary" and self.lower < 1 + _NEGLIGIBLE_SLACK

    def _load_in_words(self) -> str:
        if self.upper == 0:
            return "beyond any multiple of capacity"
        if self.converged:
            return f"{percent(self.load, near=not self._on_the_boundary)} of capacity"
        least, most = ends(1 / self.upper, self.load, percent=True)
        if math.isinf(self.load):
            return f"at least {least} of capacity"
        return f"between {least} and {most} of capacity"


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Result):
    """A `Check` for each row of a table. `feasible` speaks for all of them together."""

    feasible: bool | None
    labels: tuple[str, ...]
    results: tuple[Check, ...]

    def __bool__(self) -> bool:
        return self.feasible is True

    def _report(self) -> str:
        rows = [
            (label, _VERDICTS[check.feasible].lower(), check._load_in_words())
            for label, check in zip(self.labels, self.results, strict=True)
        ]
        feasible = [check for check in self.results if check]
        answer = f"Feasible: {len(feasible):,} of {count(len(rows), 'row')}."
        if undecided := sum(check.feasible is None for check in self.results):
            answer += f" Undecided: {undecided:,}."
        switch = self.results[0].switch
        warnings = (max_weight_note(switch, check.rates) for check in feasible)
        return sections(
            answer,
            notes_on(switch),
            next(filter(None, warnings), ""),
            columns(["row", "answer", "load"], rows, most=len(rows)),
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
    is None unless they already do. If the switch is too large for the exact methods, a check is
    always quick, and has 60 seconds unless it is given a limit.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)])
    >>> check(switch, [0.3]).feasible, check(switch, [0.4]).status
    (True, 'boundary')
    """
    return check_by(Methods(switch, method), rates, epsilon, quick, time_limit)


def check_by(
    methods: Methods, rates: Rates | None, epsilon: float, quick: bool, time_limit: float | None
) -> Check:
    """Check a load with whatever `methods` has learnt of its switch already."""
    switch = methods.switch
    vector, slack = rate_vector(switch, rates), fraction(epsilon, "epsilon", 1e-12)

    budget = Budget(time_limit)

    def settled(lower: float, upper: float) -> bool:
        status = _status(lower, upper, slack)
        if (quick or budget.inexact) and status in ("inside", "outside"):
            return True
        return status != "undecided" and StoppingRule(GAP).met_by(lower, upper)

    stopping = StoppingRule(0.0, settled=settled)
    found = bracket(methods, 0 * vector, vector, stopping, budget) if vector.any() else None
    lower, upper = (found.lower, found.upper) if found else (math.inf, math.inf)
    status = _status(lower, upper, slack)
    converged = found is None or StoppingRule(GAP).met_by(lower, upper)
    return Check(
        feasible=None if status == "undecided" else status == "inside",
        status=status,
        scale=lower,
        load=1 / lower if lower else math.inf,
        lower=lower,
        upper=upper,
        estimate=lower,
        converged=converged,
        bottleneck=bottleneck_of(found.cut, switch) if found else None,
        rates=vector,
        epsilon=slack,
        method=methods.name,
        schedule=Schedule(switch, found.mixtures if found else ()),
        switch=switch,
        _bracket=found,
        _plan=plan_of(switch, found, min(lower, 1.0)),
    )


def _status(lower: float, upper: float, epsilon: float) -> Status:
    """Place a load whose margin lies between `lower` and `upper`. Inside, it has slack ε."""
    if lower * (1 - epsilon) >= 1:
        return "inside"
    if upper < 1:
        return "outside"
    return "boundary" if upper * (1 - epsilon) < 1 and lower >= 1 - GAP else "undecided"
