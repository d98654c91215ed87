"""`threshold`: the value of a key at which every type is just served within a deadline.

`evidence/root_finding.py` chooses the values to try, and `_Trials` here simulates each.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from capacity.model import Rates, Switch, durations, values
from capacity.model.cautions import scope_note
from capacity.model.delivery import UnpurifiableError
from capacity.model.ranges import Fits, KeyRange, written
from capacity.model.settings import find_key
from capacity.model.summaries import shifts_rounds
from capacity.model.vectors import require_switch
from capacity.support.deadlines import Deadline
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import known_digits, paragraph, quote, rounded_down, rounded_up, sections
from simulate.boundaries import TIME_LIMIT, checked_precision
from simulate.engine.arrivals import Arrivals, arrivals_for
from simulate.engine.pacing import OutOfTimeError, checked_deadline
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.system import System
from simulate.engine.waits import WaitQuestion
from simulate.evidence.batch_means import CONFIDENCE, checked_confidence
from simulate.evidence.experiments import BATCHES, Experiment, Observations
from simulate.evidence.models import system_for
from simulate.evidence.root_finding import RootSearch, Trial
from simulate.evidence.stability import are_independent, shortest_batch, why_unservable
from simulate.runs import wait_question
from simulate.schedules import resolve_policy
from simulate.wording import percent, share_with_ends

SHARE, PRECISION = 0.95, 0.05

# Two histories give twice the batches and use two cores. More would each be slower to settle.
_REPLICATIONS = 2

# The shortest trial is long enough for the rarest type, if it just met the target, to be late
# _FIRST_MISSES times, and for _FEWEST_EVENTS arrivals in all. But it is cut at _MOST_EVENTS.
_FIRST_MISSES, _FEWEST_EVENTS, _MOST_EVENTS = 50, 20_000, 200_000

# With fewer requests than this in the switch, on average, they hardly ever delay each other.
_LIGHT_TRAFFIC = 1e-3

# An interval that is wider than this factor is no answer.
_WIDEST = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class WaitThreshold(Result):
    """The value of a key at which `share` of every type is served within `deadline`.

    Attributes:
        fits: Which values meet the target: "at least" or "at most" `value`, "always" or "never".
            "undecided" if time ran out with only a wide interval, or none.
        value: The estimate, in `unit`; for a whole number, the least that was shown to meet the
            target. None unless `fits` is "at least" or "at most".
        lower, upper: A confidence interval for the threshold; None for an end that was not found.
        precise: Whether the search ended by itself, and not at the time limit.
        reason: If not, what the last trial lacked.
        reached: For "always" and "never", the worst type's share at the value that showed it.
    """

    key: str
    fits: Fits
    value: float | None
    lower: float | None
    upper: float | None
    unit: str | None
    deadline: str
    share: float
    confidence: float
    precise: bool
    reason: str
    reached: float
    policy: str
    seed: int
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        stopped = "" if self.precise else f" Time ran out: {self.reason} Raise --time-limit."
        setting = f"Policy {self.policy}, {percent(self.confidence)} confidence, seed {self.seed}."
        return sections(
            f"{paragraph(self._answer().strip() + stopped)}\n{setting}",
            self._caveat(),
            "" if self.key == "max_routes" else scope_note(self.switch),
        )

    def _answer(self) -> str:
        deadline = re.sub(r"(?<=\d)(?=[^\W\deE])", " ", self.deadline)  # "50ms" is "50 ms".
        target = f"{percent(self.share)} of every type within {deadline}"
        if self.fits in ("always", "never"):
            which, end = ("Every", "worst") if self.fits == "always" else ("No", "best")
            answer = f"{which} value of {self.key} serves {target}."
            if math.isnan(self.reached):
                return answer if self.fits == "always" else f"{answer} Even at best, {self.reason}"
            reached = share_with_ends(self.reached, math.nan, math.nan)
            return f"{answer} At {end}, about {reached} of the slowest type is on time."
        if self.value is None:
            return (
                f"Undecided: what value of {self.key} serves {target} is in doubt. {self._ends()}"
            )
        value = written(self.value, self.unit, self._digits, lambda value, _: value)
        about = "" if isinstance(self.value, int) or self.lower == self.upper else "about "
        return f"To serve {target}, {self.key} must be {self.fits} {about}{value}. {self._ends()}"

    @property
    def _digits(self) -> int:
        return known_digits(self.lower or 0.0, self.upper or math.inf)

    def _ends(self) -> str:
        """Say what is known of the threshold, with each end rounded outward."""
        low, high = (
            None if end is None else written(end, self.unit, self._digits, outward)
            for end, outward in ((self.lower, rounded_down), (self.upper, rounded_up))
        )
        if low and high:
            return "" if self.lower == self.upper else f"The threshold is from {low} to {high}."
        if low or high:
            return f"If there is one, it is {f'at least {low}' if low else f'at most {high}'}."
        return ""

    def _caveat(self) -> str:
        """Warn if the waits need not be monotone in the key."""
        if not shifts_rounds(self.switch, find_key(self.switch, self.key)):
            return ""
        return paragraph(
            f"Note: {self.key} has a say in which links are purified, so waits may rise as well as "
            "fall with it, and there may be other thresholds. Sweep it to see."
        )


def threshold(
    switch: Switch,
    vary: str,
    rates: Rates | None = None,
    *,
    deadline: str,
    share: float = SHARE,
    seed: int | None = None,
    policy: PolicyLike = "max-weight",
    priority: Sequence[str] | None = None,
    spend: str = "oldest",
    ties: str = "fixed",
    arrivals: str = "poisson",
    burst: float | None = None,
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> WaitThreshold:
    """Find the value of the key `vary` at which `share` of every type is served within `deadline`.

    It assumes that waits are monotone in the key. A value meets the target only in a stable run.

    Args:
        vary: A key as in `capacity.threshold`. "load" gives the most traffic that meets the target.
        deadline: Such as "50 ms" or "20 slots".
        precision: How wide the interval may be, as a share of its lower end. For a fidelity, it is
            a share of the distance from 1.
        confidence: For the whole search, over all its trials and all the types.
        time_limit: Seconds after which to end, with what is known.
        rates, seed, policy, priority, spend, ties, arrivals, burst, workers: As for `run`.

    >>> switch = Switch.from_arrays(p=[0.5], requests=[(0,)], rates=[0.9])
    >>> threshold(switch, "channels", deadline="10 slots", seed=0).value
    3
    """
    require_switch(switch)
    key, target = KeyRange(switch, vary, rates), values.probability(share, "share")
    if not 0 < target < 1:
        raise InputError(
            f"share must be more than 0 and less than 1, not {quote(share)}: no run can show that "
            "every request is on time. Try 99.9%."
        )
    if not key.switch.rates.any() and key.key.field != "rate":
        raise InputError("the rates are all zero, so no request ever waits. Give some rates.")
    deadline = durations.checked(deadline, "deadline")
    # A deadline that is shorter than a slot is no mistake if the slot is what varies.
    wait_question(switch, (), "1 slot" if key.key.field == "slot" else deadline)
    arrivals_for(switch, 0 * key.switch.rates, arrivals, burst)
    seed, confidence = checked_seed(seed), checked_confidence(confidence)
    precision, clock = checked_precision(precision), checked_deadline(time_limit)
    options = policy, priority, spend, ties, arrivals, burst
    trials = _Trials(key, deadline, target, *options, seed, workers, clock)
    name = "schedule" if policy == "schedule" else trials.engine(key.switch).policy_name

    search = RootSearch(key, trials.simulate, target, precision, confidence)
    with suppress(OutOfTimeError):
        search.run()
    fits, value, lower, upper, decisive = _conclusion(key, search)
    return WaitThreshold(
        key=key.key.text,
        fits=fits,
        value=value,
        lower=lower,
        upper=upper,
        unit=key.unit,
        deadline=deadline,
        share=target,
        confidence=confidence,
        precise=search.always or search.never or search.is_precise,
        reason=decisive.reason,
        reached=decisive.share if fits in ("always", "never") else math.nan,
        policy=name,
        seed=seed,
        switch=key.switch,
    )


def _conclusion(
    key: KeyRange, search: RootSearch
) -> tuple[Fits, float | None, float | None, float | None, Trial]:
    """Return `fits`, `value`, `lower` and `upper`, and the trial that explains them."""
    fails, meets = search.fails_at, search.meets_at
    if meets is not None and (trial := search.trials[meets]).outcome == "refused":
        if search.always or search.is_precise:
            where = written(key.as_given(meets), key.unit, 3, lambda value, _: value)
            start = "" if search.always else "no value that can be simulated meets the target. "
            raise InputError(f"{start}At {key.key.text} = {where}, {trial.reason}")
        meets = None
    if search.always or search.never:
        decisive = search.trials[key.hardest if fails is None else fails]
        return "always" if search.always else "never", None, None, None, decisive

    if fails == key.hardest and meets is None:
        fails = None  # That bound says nothing.
    if fails is not None and key.whole:
        fails += 1
    ends = [None if end is None else key.as_given(end) for end in (fails, meets)]
    lower, upper = ends if key.side == "at least" else ends[::-1]
    undecided = [trial for trial in search.trials.values() if trial.outcome == "undecided"]
    lack = Trial("undecided", reason="too few values were tried.")
    last = Trial("meets") if search.is_precise else (undecided or [lack])[-1]
    if meets is None or lower is None or upper is None:
        return "undecided", None, lower, upper, last
    if not search.is_precise and (key.whole or upper > _WIDEST * lower):
        return "undecided", None, lower, upper, last
    return key.side, key.as_given(meets if key.whole else search.estimate()), lower, upper, last


@dataclass
class _Trials:
    """Simulates the switch at any value of the key, each time from a new random stream."""

    key: KeyRange
    deadline: str
    share: float
    policy: PolicyLike
    priority: Sequence[str] | None
    spend: str
    ties: str
    arrivals: str
    burst: float | None
    seed: int
    workers: int | None
    clock: Deadline
    _made: int = 0

    @property
    def _scales_traffic(self) -> bool:
        """Whether the key changes nothing but how much traffic there is."""
        return self.key.key.text in ("load", "rate")

    def engine(self, switch: Switch) -> System:
        """Make a switch ready to simulate."""
        policy = resolve_policy(self.policy, switch, switch.rates, self.clock.share(1 / 8))
        return system_for(switch, policy, self.priority, self.spend, self.ties)

    def simulate(self, value: float, effort: float, risk: float) -> Trial:
        """Run one value for `effort` times the shortest length. The outcome errs with `risk`."""
        if self.clock.expired:
            raise OutOfTimeError
        self._made += 1
        try:
            switch = self.key.switch_at(value)
            if not switch.rates.any():
                return Trial("meets")
            if why := why_unservable(switch, switch.rates):
                return Trial("futile" if self._scales_traffic else "fails", reason=f"{why}.")
            try:
                process = arrivals_for(switch, None, self.arrivals, self.burst)
                question = wait_question(switch, (), self.deadline)
            except InputError as error:  # Too many arrivals, or a slot longer than the deadline.
                return Trial("fails", reason=str(error))
            experiment = self._experiment(self.engine(switch), process, question)
        except UnpurifiableError as error:
            return Trial("fails", reason=str(error))
        except InputError as error:
            return Trial("refused", reason=str(error))
        if experiment.engine.margin_upper_bound(switch.rates) < 1:
            return Trial("fails", reason="the load is beyond any policy.")
        observed = experiment.run(self._slots(experiment, effort))
        return self._judge(experiment, observed, risk)._replace(effort=effort)

    def _experiment(
        self, engine: System, process: Arrivals, question: WaitQuestion | None
    ) -> Experiment:
        pacer = engine.pacer(self.workers).within(self.clock.seconds_left)
        seed = branch(self.seed, self._made)
        return Experiment(engine, process, seed, pacer, replications=_REPLICATIONS, waits=question)

    def _slots(self, experiment: Experiment, effort: float) -> int:
        """Return the length of a trial."""
        engine, process = experiment.engine, experiment.arrivals
        rates = process.rates[process.rates > 0]
        wanted = max(_FIRST_MISSES / (1 - self.share) / rates.min(), _FEWEST_EVENTS / rates.sum())
        affordable = _MOST_EVENTS / (engine.event_rate(process) + engine.pair_rate)
        fewest = 2 * BATCHES * _REPLICATIONS * max(shortest_batch(engine, process), 1)
        slots = effort * max(min(wanted, affordable), fewest)
        if effort * fewest > experiment.most_slots:  # No longer run could be counted.
            raise OutOfTimeError
        return min(int(slots), experiment.most_slots)

    def _judge(self, experiment: Experiment, observed: Observations, risk: float) -> Trial:
        """Tell whether a run shows that every type meets the target, or that one fails.

        "Meets" is wrong only if the lower end of the truly worst type errs, so each lower end has
        all the risk. "Fails" is wrong if any upper end errs, so those share it (Bonferroni).
        """
        assert observed.waits
        active, verdict = experiment.arrivals.rates > 0, observed.verdict
        if verdict.stability == "unstable":
            return Trial("fails", reason=verdict.reason)
        shares, lower, _ = (row[active] for row in observed.waits.within_deadline(risk))
        upper = observed.waits.within_deadline(risk / active.sum()).upper[active]
        worst, batches = float(np.fmin.reduce(shares)), observed.after_warm_up
        if verdict.stability == "stable" and (lower >= self.share).all():
            return Trial("meets", worst)
        # Queues start empty, so a run that has not settled can only flatter the waits.
        independent = are_independent(batches, experiment.engine, experiment.arrivals)
        if independent and (upper < self.share).any():
            is_light = batches.mean_queues.mean(axis=(0, 1)).sum() < _LIGHT_TRAFFIC
            return Trial("futile" if is_light and self._scales_traffic else "fails", worst)
        if verdict.stability == "stable":
            return Trial("undecided", worst, reason="the share was too near the target to tell.")
        return Trial("undecided", worst, reason=verdict.reason)
