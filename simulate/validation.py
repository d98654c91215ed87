"""`validate`: test the linear program against the simulator, with which it shares no method.

A *probe* is a run at a load whose verdict, and whose queues' growth, the linear program predicts.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import capacity
from capacity.model import Network, Rates, StoredPlan, Switch, hardware_of
from capacity.model.cautions import is_stepwise, scope_note
from capacity.model.vectors import direction_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import columns, figure, listing, paragraph, rounded_up, sections
from simulate.boundaries import PRECISION, TIME_LIMIT, Boundary, boundary, checked_precision
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import as_time_limit, checked_deadline
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.routes import routes_of
from simulate.evidence.batch_means import CONFIDENCE
from simulate.evidence.experiments import Experiment
from simulate.evidence.models import system_for
from simulate.evidence.sequential import measure_growth, rare_types, rare_types_affect_others
from simulate.evidence.stability import Stability, why_unservable
from simulate.run_result import Run
from simulate.runs import summarise
from simulate.schedules import margin_within
from simulate.wording import (
    agreement,
    between,
    how_rare_types_are_measured,
    is_too_wide,
    percent,
    point_estimate,
    share_ends,
    short_count,
    time_unit,
)

# Just inside, just outside, and far enough outside for the growth of each queue to be clear.
LOADS = (0.96, 1.04, 1.25)

# The probes' streams must differ from those of the boundary, whose paths start with a round.
_PROBE_BRANCH = 1_000_000

# Where Max-Weight is not the test, its share of capacity is measured no more finely than this.
_SHARE_PRECISION = 0.04

# Bounds with this relative gap are one figure to any simulation.
_NEGLIGIBLE_GAP = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Theory(Result):
    """The linear program's margin, and the bounds that it proved."""

    scale: float
    lower: float
    upper: float

    def is_sharp(self) -> bool:
        """Tell whether the bounds meet, as far as a simulation could tell."""
        return self.upper <= self.lower * (1 + _NEGLIGIBLE_GAP)


@dataclass(frozen=True, eq=False, repr=False)
class Probe(Result):
    """A run at `load` times the boundary that theory gives.

    Attributes:
        expected, verdict: What theory says, and what simulation found.
        sampled: Whether the run was undecided, and the verdict comes from states drawn given that
            each type's links are up; or, where links keep pairs, from the schedule's service.
        predicted_growth: The rates minus their projection onto the capacity region, or minus the
            service of a schedule. NaN if that was not found.
        growth: Each queue's measured rise a slot.
        tolerance: How far noise could put `growth` from the truth; infinite if it is not tested.
        growth_agrees: Whether every queue's growth is that close to its prediction; None if no
            queue is tested.
    """

    load: float
    expected: Stability
    verdict: Stability
    sampled: bool
    slots: int
    predicted_growth: Floats
    growth: Floats
    tolerance: Floats
    growth_agrees: bool | None
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Whether theory and simulation agree.

    Attributes:
        agree: False if anything contradicts theory; None if nothing does but the evidence falls
            short; True only if every test was passed.
        reason: The same in words.
        rare: The types that come too seldom for a run to judge, and that sampled states cover.
        max_weight: Where links keep pairs, Max-Weight's own boundary. `simulated` and `probes` then
            follow the linear program's schedule.
    """

    agree: bool | None
    reason: str
    seed: int
    requests: tuple[str, ...]
    theory: Theory
    simulated: Boundary
    probes: tuple[Probe, ...]
    rare: tuple[str, ...]
    max_weight: Boundary | None

    def _report(self) -> str:
        sharp = self.theory.is_sharp()
        header = [
            "Load" if sharp else "Scale",
            "Theory",
            "Simulation",
            "Slots",
            "Growth of each queue",
        ]
        rows = [
            (
                percent(probe.load) if sharp else figure(probe.load * self.theory.scale, 3),
                probe.expected,
                f"{probe.verdict} *" if probe.sampled else probe.verdict,
                short_count(probe.slots),
                _growth_in_words(probe),
            )
            for probe in self.probes
        ]
        return sections(
            paragraph(f"{agreement(self.agree)}: {self.reason}"),
            f"Scale by theory      {self._theory()}\nScale by simulation  {self._simulated()}",
            columns(header, rows),
            paragraph(self._rare_note()),
            paragraph(self._stored_note()),
            paragraph(self._stepwise_note()),
            scope_note(self.simulated.switch),
        )

    def _theory(self) -> str:
        """Write the linear program's margin, or its bounds."""
        if self.theory.is_sharp():
            return figure(self.theory.scale)
        return f"{between(self.theory.lower, self.theory.upper)}, both proved"

    def _simulated(self) -> str:
        """Write the simulated margin with its confidence interval."""
        found = self.simulated
        if math.isnan(found.scale):
            return f"not measured (seed {self.seed})"
        known = between(found.lower, found.upper)
        if not is_too_wide(found.lower, found.upper):
            known = f"{point_estimate(found.scale, found.lower, found.upper)}, {known}"
        return f"{known} ({percent(found.confidence)} confidence, seed {self.seed})"

    def _rare_note(self) -> str:
        """Name the types that only importance sampling covers, if there are any."""
        if not self.rare:
            return ""
        marked = any(each.sampled for each in self.probes)
        evidence = "scale and the verdicts marked * cover" if marked else "scale covers"
        return (
            f"Requests for {listing(self.rare, most=4)} come too seldom for a run to judge their "
            f"queues. The simulated {evidence} them, from "
            f"{how_rare_types_are_measured(self.simulated.switch)}."
        )

    def _stepwise_note(self) -> str:
        """For a stepwise network, say what is not tested, and what a * means."""
        if not is_stepwise(self.simulated.switch):
            return ""
        note = (
            "The policy is universal Max-Weight, for which no theory says which queues will grow."
        )
        if any(each.sampled for each in self.probes) and not self.rare:
            note += (
                " A run marked * was too short to judge by its queues, so its verdict compares the "
                "rates with the service measured at full load."
            )
        return note

    def _stored_note(self) -> str:
        """Where pairs are stored, give Max-Weight's share of capacity."""
        found, theory = self.max_weight, self.theory
        if found is None:
            return ""
        note = "Links keep pairs, so the simulations follow the linear program's schedule."
        if any(each.sampled for each in self.probes):
            note += (
                " A run marked * was too short to judge by its queues, so its verdict compares "
                "each type's rate with the service measured on queues that never run empty."
            )
        if math.isnan(found.scale):
            return f"{note} Time ran out before Max-Weight's share of capacity was measured."
        least, most = share_ends(found.lower, found.upper, theory.lower, theory.upper)
        reach = f"between {least} and {most}"
        if theory.is_sharp() and not is_too_wide(found.lower, found.upper):
            reach = f"about {min(found.scale / theory.scale, 1):.0%} ({reach})"
        return (
            f"{note} Max-Weight, which never waits for a better use of a pair, reaches {reach} of "
            "capacity."
        )


class _Prediction(NamedTuple):
    """A probe to make: its share of the margin, and each queue's predicted growth, or NaN."""

    load: float
    growth: Floats


def validate(
    switch: Switch,
    direction: Rates | None = None,
    *,
    seed: int | None = None,
    against: Switch | None = None,
    precision: float = PRECISION,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> Validation:
    """Test the linear program's margin along `direction` against simulations.

    The simulated interval must hold the margin. Runs at 96%, 104% and 125% of the margin must be
    stable, unstable and unstable. In each, every queue must grow at its rate minus the projection
    of the rates onto the capacity region. Where the margin's bounds do not meet, the first run is
    under the lower and the others are over the upper.

    The policy is Max-Weight. Where links keep pairs that is not the best, so the policy is the
    linear program's schedule, and Max-Weight's own boundary is measured beside it.

    Args:
        against: A switch to simulate in place of `switch`, with the same request types, to see
            whether the difference would show.
        precision: For the simulated interval, as in `boundary`.
        time_limit: Seconds for all of it.
        seed, workers: As for `run`.
    """
    vector, seed = direction_vector(switch, direction), checked_seed(seed)
    precision, deadline = checked_precision(precision), checked_deadline(time_limit)
    simulated = switch if against is None else against
    require_switch(simulated)
    if simulated.request_names != switch.request_names:
        raise InputError("against must have the same request types as the switch, in order.")
    if why := why_unservable(switch, vector):
        raise InputError(f"there is no boundary to validate: {why}.")
    margin = margin_within(switch, vector, deadline.share(1 / 4), precision)
    theory = Theory(margin.scale, margin.lower, margin.upper)
    policy: PolicyLike = margin.schedule if _needs_schedule(switch) else "max-weight"

    def measure(policy: PolicyLike, width: float, time_share: float) -> Boundary:
        """Measure a policy's boundary to this precision, in this share of the time left."""
        return boundary(
            simulated,
            vector,
            seed=seed,
            policy=policy,
            precision=width,
            time_limit=as_time_limit(deadline.share(time_share)),
            workers=workers,
        )

    found = measure(policy, precision, 1 / 2)
    predictions = [_predict(margin, load, deadline) for load in LOADS]
    engine = system_for(simulated, policy)
    pacer = engine.pacer(workers)
    seconds = deadline.share(2 / 3 if _needs_schedule(switch) else 1).seconds_left
    limits = _seconds_by_probe(seconds, len(predictions), pacer.workers)

    def probe(number: int) -> Probe:
        arrivals = Poisson(predictions[number].load * margin.boundary)
        experiment = Experiment(
            engine, arrivals, branch(seed, _PROBE_BRANCH, number), pacer, records_trace=True
        )
        farthest_outside = number == len(predictions) - 1
        return _probe(experiment, predictions[number], farthest_outside, limits[number], seed)

    pacer.announce("Probing both sides of the boundary")
    probed = tuple(pacer.map(probe, range(len(predictions))))
    max_weight = None
    if _needs_schedule(switch):
        max_weight = measure("max-weight", max(precision, _SHARE_PRECISION), 1)
    rare = rare_types(engine, vector)
    return Validation(
        *conclusion(theory, found, probed, max_weight),
        seed=seed,
        requests=switch.request_names,
        theory=theory,
        simulated=found,
        probes=probed,
        rare=tuple(switch.request_names[request] for request in np.flatnonzero(rare)),
        max_weight=max_weight,
    )


def _needs_schedule(switch: Switch) -> bool:
    """Tell whether links keep pairs in memories that Max-Weight may not make the best use of."""
    return hardware_of(switch).keeps_pairs and not is_stepwise(switch)


def _seconds_by_probe(seconds: float, probes: int, workers: int) -> list[float]:
    """Share out the time. The first probe, which is stable and much the slowest, gets the most."""
    if workers == 1:
        return [seconds / 2] + [seconds / 2 / (probes - 1)] * (probes - 1)
    waves = math.ceil((probes - 1) / (workers - 1))
    return [seconds] + [seconds / waves] * (probes - 1)


def _predict(margin: capacity.Margin, load: float, deadline: Deadline) -> _Prediction:
    """Place a probe clear of both bounds, and predict its queues' growth if that can be done."""
    unknown = np.full_like(margin.boundary, math.nan)
    if load < 1:
        return _Prediction(load, np.zeros_like(unknown))
    if not Theory(margin.scale, margin.lower, margin.upper).is_sharp():
        return _Prediction(load * margin.upper / margin.lower, unknown)
    rates = load * margin.boundary
    # Under a schedule, each queue is served at its own fixed rate.
    if _needs_schedule(margin.switch):
        growth = (rates - margin.schedule.rates).clip(min=0)
        growth[_may_be_served_faster(margin)] = math.nan
        return _Prediction(load, growth)
    # Universal Max-Weight admits every request, so no projection says which queues will grow.
    if is_stepwise(margin.switch) or rare_types_affect_others(rates):
        return _Prediction(load, unknown)
    seconds = as_time_limit(deadline.share(1 / 6), least=1.0)
    projection = capacity.project(margin.switch, rates, time_limit=seconds)
    return _Prediction(load, projection.growth if projection.converged else unknown)


def _may_be_served_faster(margin: capacity.Margin) -> list[int]:
    """Return the types that a schedule may serve faster than it states, though the bounds meet.

    The rate stated for a `FillRule` (rounds that fill a type's links) is only a lower bound. It is
    known to be exact if its type is the only one with a load, since it then meets the upper bound.
    """
    if np.count_nonzero(margin.boundary) == 1:
        return []
    plans = [each for each in margin.schedule.tables() if isinstance(each, StoredPlan)]
    _, routes = routes_of(margin.switch)
    return [routes.owners[rule.request] for plan in plans for rule in plan.fills if rule]


def _probe(
    experiment: Experiment, prediction: _Prediction, precise: bool, seconds: float, seed: int
) -> Probe:
    """Run a probe and compare it with its prediction. `precise` is as in `measure_growth`."""
    observed, verdict, sampled, growth = measure_growth(
        experiment, prediction.growth, precise=precise, seconds=seconds
    )
    tested = np.isfinite(growth.error)
    close = abs(growth.mean - prediction.growth) <= growth.error
    return Probe(
        load=prediction.load,
        expected="stable" if prediction.load < 1 else "unstable",
        verdict=verdict,
        sampled=sampled,
        slots=observed.slots,
        predicted_growth=prediction.growth,
        growth=growth.mean,
        tolerance=growth.error,
        growth_agrees=bool(close[tested].all()) if tested.any() else None,
        run=summarise(experiment, observed, seed, CONFIDENCE),
    )


def conclusion(
    theory: Theory, found: Boundary, probes: tuple[Probe, ...], max_weight: Boundary | None
) -> tuple[bool | None, str]:
    """Weigh the evidence, and return `agree` and `reason`."""
    against, inconclusive = [], []
    if theory.upper < found.lower or found.upper < theory.lower:
        against.append("the margin is outside the simulated interval")
    if max_weight is not None and theory.upper < max_weight.lower:
        against.append("Max-Weight carries more than the margin")
    if not found.precise:
        inconclusive.append("time ran out before the simulated interval was narrow enough")
    for probe in probes:
        where = f"at {percent(probe.load)} load"
        if not theory.is_sharp():
            where = f"at a scale of {figure(probe.load * theory.scale, 3)}"
        if probe.verdict == "undecided":
            inconclusive.append(f"the run {where} is undecided")
        elif probe.verdict != probe.expected:
            noun = "network" if isinstance(found.switch, Network) else "switch"
            against.append(f"the {noun} is {probe.verdict} {where}")
        elif probe.growth_agrees is False:
            # A run that was cut short may not have left its start behind.
            findings = inconclusive if probe.run.timed_out else against
            findings.append(f"{where} {_worst_growth(probe)}")
    if against:
        return False, f"{'; '.join(against)}."
    if inconclusive:
        return None, f"{'; '.join(inconclusive)}."
    place = "where theory puts it" if theory.is_sharp() else "within the bounds that theory proves"
    queues = "the queues behave as it predicts"
    if all(probe.growth_agrees is None for probe in probes if probe.expected == "unstable"):
        queues = "each run has the verdict that it predicts. The queues' growth was not tested"
    return True, f"the boundary is {place}, and {queues}."


def _growth_in_words(probe: Probe) -> str:
    """Give the tolerance with an agreement, since a short run agrees with almost anything."""
    if probe.growth_agrees is None:
        return "not tested"
    if not probe.growth_agrees:
        return "not as predicted"
    if probe.verdict == "undecided":
        return "too noisy to tell"
    slot, per, _ = time_unit(probe.run.switch)
    widest = probe.tolerance[np.isfinite(probe.tolerance)].max() / slot
    return f"as predicted, within {figure(rounded_up(widest, 2))} {per}"


def _worst_growth(probe: Probe) -> str:
    """Describe the queue whose growth misses its prediction by the most tolerances."""
    misses = abs(probe.growth - probe.predicted_growth) / probe.tolerance
    worst = np.argmax(np.nan_to_num(misses, nan=-math.inf))
    return (
        f"the queue of {probe.run.requests[worst]} grows by {figure(probe.growth[worst], 3)} a "
        f"slot, not {figure(probe.predicted_growth[worst], 3)}"
    )
