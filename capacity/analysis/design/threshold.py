"""The result of `threshold`, and its report."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

from capacity.analysis.budget import Budget
from capacity.analysis.design.parametric import (
    ENDS,
    GAP,
    Dial,
    Reading,
    hardest_fitting,
    narrow,
    nearest_failing,
)
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import margin_figure, why_open
from capacity.model import Rates, Switch
from capacity.model.settings import Key, find_key
from capacity.model.vectors import rate_vector
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import figure, known_digits, paragraph, rounded_down, rounded_up

Fits = Literal["at least", "at most", "always", "never", "undecided"]

_KEYS_OF_ROUNDS = ("fidelity", "target", "channels", "buffer", "memories", "min_fidelity")

# These ends cost no more than any other value, so they are tried before a search by doubling.
_CHEAP_ENDS = ("buffer", "cutoff")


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
        return f"{self._answer()}\n{self._caveat()}".strip()

    def _caveat(self) -> str:
        if not _shifts_rounds(self.switch, self.key):
            return ""
        return paragraph(
            f"Note: {self.key} has a say in which links are purified, so the margin may fall as "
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
        sentences = [f"Undecided: no value of {self.key} was proved to let the load fit."]
        if self.value is not None:
            sentences = [self._where_it_fits(self.value), "That rests on a lower bound."]
        if self.fails_at is not None:
            failing = self._written(self.fails_at, up=self._more_is_worse)
            sentences.append(f"It is proved not to fit at {failing}.")
        which = "between" if self.value is not None and self.fails_at is not None else "left"
        sentences.append(f"The values {which} are in doubt, because {why_open(self.timed_out)}.")
        return " ".join(sentences)

    def _where_it_fits(self, value: float) -> str:
        fitting = self._written(value, up=not self._more_is_worse)
        return f"The load fits when {self.key} is {self.fits} {fitting}."

    @property
    def _more_is_worse(self) -> bool:
        hardest, easiest = ENDS[find_key(self.switch, self.key).field]
        return hardest > easiest

    def _written(self, value: float, *, up: bool) -> str:
        """Write a value as a switch file takes it, rounded away from the values in doubt."""
        digits = 7
        if not self.converged and self.value is not None and self.fails_at is not None:
            digits = min(known_digits(self.value, self.fails_at), digits)
        unit = self.unit
        if unit == "s" and value < 1:
            value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "us")
        number = str(value)
        if not isinstance(value, int):
            short = rounded_up(value, digits) if up else rounded_down(value, digits)
            number = figure(short, digits, commas=False)
        if unit == "slots" and number == "1":
            unit = "slot"
        return f"{number} {unit}" if unit else number


def _shifts_rounds(switch: Switch, text: str) -> bool:
    """Tell whether a key can move a round of purification from one link to another."""
    key, purification = find_key(switch, text), switch.purification
    if purification is None or purification.stage == "after" or key.field not in _KEYS_OF_ROUNDS:
        return False
    if all(link.rounds is not None for link in switch.links):
        return False
    kinds = {(link.fidelity, link.most_pairs, link.rounds) for link in switch.links}
    limited = key.field == "memories" or switch.memories is not None
    return len(kinds) > 1 or key.position is not None or limited


class _UnsettledError(Exception):
    """A value was neither proved to fit nor proved not to, or time is up."""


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
    vector, key = rate_vector(switch, rates), find_key(switch, vary)
    if key.field == "rounds":
        raise InputError(
            "rounds has no threshold: too few miss the target, and too many waste pairs. Sweep it."
        )
    if key.field not in ENDS:
        raise InputError(f"{key.field} is not a single number, so it has no threshold.")
    if rates is not None:
        if key.field == "slot":
            raise InputError("a threshold in slot needs the rates, in Hz, to be the switch's own.")
        pairs = zip(switch.requests, vector.tolist(), strict=True)
        switch = replace(switch, requests=tuple(replace(r, rate=rate) for r, rate in pairs))
    dial = Dial(switch, key, Budget(time_limit))
    try:
        fits, value = _search(dial, key)
    except _UnsettledError:
        narrow(dial)
        return _bounded(dial, key, switch)
    failing = nearest_failing(dial, value) if fits in ("at least", "at most") else None
    return _result(dial, key, switch, fits, value, failing, converged=True)


def _search(dial: Dial, key: Key) -> tuple[Fits, float]:
    """Find the threshold, as long as every value tried gets a clear answer."""
    if _settled(dial, dial.hardest).fits:
        return "always", dial.hardest
    if key.field in _CHEAP_ENDS:
        with suppress(InputError):  # A long cutoff may break min_fidelity.
            if dial.read(dial.easiest).fails:
                return "never", dial.easiest
    value = _least_whole(dial) if dial.whole else _crossing(dial)
    return ("never", dial.easiest) if value is None else (_side(dial), value)


def _settled(dial: Dial, value: float) -> Reading:
    if dial.readings and dial.budget.spent:
        raise _UnsettledError
    reading = dial.read(value)
    if not (reading.fits or reading.fails):
        raise _UnsettledError
    return reading


def _crossing(dial: Dial) -> float | None:
    """Return the hardest value that was seen to fit, once Brent's method has closed in on it."""
    from scipy.optimize import brentq

    best = _settled(dial, dial.easiest)
    if best.fails:
        return None
    enough, fitting = min(1.0, best.lower * (1 - 2 * GAP)), [dial.easiest]

    def surplus(value: float) -> float:
        scale = _settled(dial, value).lower
        if scale >= enough:
            fitting.append(value)
        return 1 - 2 * enough / (scale + enough)  # Bounded, even where the scale is infinite.

    # Thresholds span many orders of magnitude, so find the right one first.
    low, high = sorted((dial.hardest, dial.easiest))
    fits_high, step = dial.easiest > dial.hardest, min(high, 1.0)
    while high > 4 * low and step > 1e-200:
        low, high = (low, step) if (surplus(step) >= 0) == fits_high else (step, high)
        step = high / 4 if high == step else low * 4
    brentq(surplus, low, high, xtol=1e-200, rtol=1e-11, maxiter=1000)
    return float(min(fitting, key=dial.ease))


def _least_whole(dial: Dial) -> int | None:
    """Double and then bisect. Large values are costly or out of reach, so none is tried early."""
    refusals: dict[int, InputError] = {}

    def enough(value: int) -> bool:
        try:
            return _settled(dial, value).fits
        except InputError as error:
            refusals[value] = error
            return True

    low, high = int(dial.hardest), int(dial.hardest) + 1
    while not enough(high):
        if high == dial.easiest:
            return None
        low, high = high, min(2 * high, int(dial.easiest))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    if high in refusals:
        refusal = refusals[high]
        raise type(refusal)(f"no value up to {low:,} lets the load fit. At {high:,}, {refusal}")
    return high


def _bounded(dial: Dial, key: Key, switch: Switch) -> Threshold:
    fitting = hardest_fitting(dial)
    failing = nearest_failing(dial, fitting)
    if fitting is None:
        easiest_tried = max(dial.readings, key=dial.ease)
        return _result(dial, key, switch, "undecided", easiest_tried, failing, converged=False)
    adjacent = dial.whole and failing is not None and abs(fitting - failing) == 1
    return _result(dial, key, switch, _side(dial), fitting, failing, converged=adjacent)


def _side(dial: Dial) -> Fits:
    return "at least" if dial.hardest < dial.easiest else "at most"


def _result(
    dial: Dial,
    key: Key,
    switch: Switch,
    fits: Fits,
    value: float,
    failing: float | None,
    converged: bool,
) -> Threshold:
    reading = dial.readings[value]
    return Threshold(
        key=key.text,
        fits=fits,
        value=dial.as_given(value) if fits in ("at least", "at most") else None,
        fails_at=None if failing is None else dial.as_given(failing),
        unit=dial.unit,
        scale=reading.lower,
        upper=reading.upper,
        converged=converged,
        timed_out=not converged and dial.budget.ran_out,
        bottleneck=reading.bottleneck,
        switch=switch,
    )
