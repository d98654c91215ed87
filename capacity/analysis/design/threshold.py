"""`threshold`: the value of a key at which a load just fits. `parametric.py` has the search."""

from dataclasses import dataclass, field

from capacity.analysis.budget import Budget
from capacity.analysis.design.parametric import (
    ParametricMargin,
    UndecidedError,
    find_threshold,
    hardest_fitting,
    narrow_undecided,
    nearest_failing,
)
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import margin_figure, why_not_converged
from capacity.model import Rates, Switch
from capacity.model.cautions import scope_note
from capacity.model.ranges import RANGES, Fits, written
from capacity.model.settings import find_key
from capacity.model.summaries import shifts_rounds
from capacity.model.swappers import keeps_routes
from capacity.support.results import Result
from capacity.support.text import known_digits, paragraph, rounded_down, rounded_up

# Changing one of these takes no route off a request's list.
_KEYS_THAT_KEEP_ROUTES = ("load", "rate", "max_swaps", "max_routes")


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """The value of a key at which `scale` reaches 1.

    Attributes:
        fits: Which values the load fits at: "at least" or "at most" `value`, "always" or "never".
            "undecided" if no value was proved to fit, and not all were proved not to.
        value: In `unit`, and proved to fit. None unless `fits` is "at least" or "at most".
        fails_at: The nearest value that was proved not to fit. The threshold lies between the two.
        scale, upper: Bounds on the margin at `value`; or else at the hardest value if it always
            fits, and otherwise at the easiest that was tried.
        converged: Whether the threshold is found, and not merely bounded.
        timed_out: Whether the time limit is why it is not.
        bottleneck: The one at that same value, unless the rates there are all zero.
    """

    key: str
    fits: Fits
    value: float | None
    fails_at: float | None
    unit: str | None
    scale: float
    upper: float
    converged: bool
    timed_out: bool
    bottleneck: Inequality | None
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        # The routes that are listed depend on the key, so speak of those at the value reported.
        there = self.bottleneck.switch if self.bottleneck else self.switch
        return "\n".join(filter(None, [self._answer(), scope_note(there), self._caveat(there)]))

    def _caveat(self, there: Switch) -> str:
        """Warn if the margin need not be monotone in the key."""
        key = find_key(self.switch, self.key)
        if shifts_rounds(self.switch, key):
            choice = "links are purified"
        elif key.field not in _KEYS_THAT_KEEP_ROUTES and not keeps_routes(there):
            choice = "routes are listed"
        else:
            return ""
        return paragraph(
            f"Note: {self.key} has a say in which {choice}, so the margin may fall as "
            "well as rise with it, and only the values that were tried are proved. Sweep it to see."
        )

    def _answer(self) -> str:
        if not self.converged:
            return paragraph(self._bounds())
        margin = margin_figure(self.scale, self.upper)
        if self.value is not None:
            answer = f"{self._where_it_fits(self.value)} The margin there is {margin}."
        else:
            which, end = ("Every", "worst") if self.fits == "always" else ("No", "best")
            answer = (
                f"{which} value of {self.key} lets the load fit. At {end}, the margin is {margin}."
            )
        why = explain(self.bottleneck, None) if self.bottleneck else ""
        return f"{paragraph(answer)}\n{why}".strip()

    def _bounds(self) -> str:
        """Say what is proved of a threshold that was only bounded."""
        sentences = [f"Undecided: no value of {self.key} was proved to let the load fit."]
        if self.value is not None:
            sentences = [self._where_it_fits(self.value), "That rests on a lower bound."]
        if self.fails_at is not None:
            failing = self._written(self.fails_at, up=self._more_is_worse)
            sentences.append(f"It is proved not to fit at {failing}.")
        which = "between" if self.value is not None and self.fails_at is not None else "left"
        sentences.append(
            f"The values {which} are in doubt, because {why_not_converged(self.timed_out)}."
        )
        return " ".join(sentences)

    def _where_it_fits(self, value: float) -> str:
        fitting = self._written(value, up=not self._more_is_worse)
        return f"The load fits when {self.key} is {self.fits} {fitting}."

    @property
    def _more_is_worse(self) -> bool:
        hardest, easiest = RANGES[find_key(self.switch, self.key).field]
        return hardest > easiest

    def _written(self, value: float, *, up: bool) -> str:
        """Write a value as a switch file takes it, rounded away from the values in doubt."""
        digits = 7
        if not self.converged and self.value is not None and self.fails_at is not None:
            digits = min(known_digits(self.value, self.fails_at), digits)
        return written(value, self.unit, digits, rounded_up if up else rounded_down)


def threshold(
    switch: Switch, vary: str, rates: Rates | None = None, *, time_limit: float | None = None
) -> Threshold:
    """Find the value of the key `vary` at which `rates`, or the switch's own, just fit.

    The key is named as in `Switch.with_settings`: "p" for every link, or "alice.length" for one.
    After `time_limit` seconds, or where the margin is only bounded, the answer is a value that is
    proved to fit and another that is proved not to.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)])
    >>> round(threshold(switch, "p", [0.09]).value, 9)
    0.3
    """
    parametric = ParametricMargin(switch, vary, rates, Budget(time_limit))
    try:
        fits, value = find_threshold(parametric)
    except UndecidedError:
        narrow_undecided(parametric)
        return _bounded_result(parametric)
    failing = nearest_failing(parametric, value) if fits in ("at least", "at most") else None
    return _result(parametric, fits, value, failing, converged=True)


def _bounded_result(parametric: ParametricMargin) -> Threshold:
    """Report the nearest values that are proved to fit and to fail, where others are undecided."""
    fitting = hardest_fitting(parametric)
    failing = nearest_failing(parametric, fitting)
    if fitting is None:
        easiest_tried = max(parametric.tried, key=parametric.ease)
        return _result(parametric, "undecided", easiest_tried, failing, converged=False)
    adjacent = parametric.whole and failing is not None and abs(fitting - failing) == 1
    return _result(parametric, parametric.side, fitting, failing, converged=adjacent)


def _result(
    parametric: ParametricMargin, fits: Fits, value: float, failing: float | None, converged: bool
) -> Threshold:
    """Report the margin at `value`, which has been tried, with values in the user's units."""
    bounds = parametric.tried[value]
    return Threshold(
        key=parametric.key.text,
        fits=fits,
        value=parametric.as_given(value) if fits in ("at least", "at most") else None,
        fails_at=None if failing is None else parametric.as_given(failing),
        unit=parametric.unit,
        scale=bounds.lower,
        upper=bounds.upper,
        converged=converged,
        timed_out=not converged and parametric.budget.ran_out,
        bottleneck=bounds.bottleneck,
        switch=parametric.switch,
    )
