"""`validate`: where the linear program and the simulator, which share no method, meet."""

import math
from typing import NamedTuple

import numpy as np

import capacity
from capacity.model import Rates, Switch, hardware_of
from capacity.model.vectors import direction_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from simulate.boundaries import PRECISION, TIME_LIMIT, boundary, checked_precision
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Clock
from simulate.engine.policies import Policy
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.setup import Engine
from simulate.evidence import probes, rare
from simulate.evidence.statistics import CONFIDENCE
from simulate.evidence.trials import Trial
from simulate.evidence.verdicts import unservable
from simulate.results.boundary_result import Boundary
from simulate.results.validation_result import Probe, Theory, Validation, conclusion
from simulate.runs import summarise
from simulate.schedules import margin_within

# Just inside, just outside, and far enough outside for the growth of each queue to be sharp.
LOADS = (0.96, 1.04, 1.25)

# The probes' streams must differ from those of the boundary, whose paths start with a round.
_PROBES = 1_000_000

# Where Max-Weight is not the test, its share of capacity is measured no more finely than this.
_SHARE_PRECISION = 0.04


class _Plan(NamedTuple):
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
    precision, clock = checked_precision(precision), Clock(time_limit)
    simulated = switch if against is None else against
    require_switch(simulated)
    if simulated.request_names != switch.request_names:
        raise InputError("against must have the same request types as the switch, in order.")
    if why := unservable(switch, vector):
        raise InputError(f"there is no boundary to validate: {why}.")
    margin = margin_within(switch, vector, clock.share(1 / 4), precision)
    theory = Theory(margin.scale, margin.lower, margin.upper)
    policy: Policy = margin.schedule if hardware_of(switch).keeps_pairs else "max-weight"

    def measure(policy: Policy, width: float, share: float) -> Boundary:
        return boundary(
            simulated,
            vector,
            seed=seed,
            policy=policy,
            precision=width,
            time_limit=clock.limit(share),
            workers=workers,
        )

    found = measure(policy, precision, 1 / 2)
    plans = [_plan(margin, load, clock) for load in LOADS]
    engine = Engine(simulated, policy)
    pacer = engine.pacer(workers)
    seconds = clock.share(2 / 3 if hardware_of(switch).keeps_pairs else 1)
    limits = _time_of_each(seconds, len(plans), pacer.workers)

    def probe(number: int) -> Probe:
        arrivals = Poisson(plans[number].load * margin.boundary)
        trial = Trial(engine, arrivals, branch(seed, _PROBES, number), pacer, traced=True)
        return _probe(trial, plans[number], number == len(plans) - 1, limits[number], seed)

    pacer.announce("Probing both sides of the boundary")
    probed = tuple(pacer.map(probe, range(len(plans))))
    max_weight = None
    if hardware_of(switch).keeps_pairs:
        max_weight = measure("max-weight", max(precision, _SHARE_PRECISION), 1)
    scarce = rare.types(engine, vector)
    return Validation(
        *conclusion(theory, found, probed, max_weight),
        seed=seed,
        requests=switch.request_names,
        theory=theory,
        simulated=found,
        probes=probed,
        rare=tuple(switch.request_names[request] for request in np.flatnonzero(scarce)),
        max_weight=max_weight,
    )


def _time_of_each(seconds: float, probes: int, workers: int) -> list[float]:
    """The first probe, inside the boundary, is much the slowest. It gets a worker to itself."""
    if workers == 1:
        return [seconds / 2] + [seconds / 2 / (probes - 1)] * (probes - 1)
    turns = math.ceil((probes - 1) / (workers - 1))
    return [seconds] + [seconds / turns] * (probes - 1)


def _plan(margin: capacity.Margin, load: float, clock: Clock) -> _Plan:
    """Place a probe clear of both bounds, and predict its queues' growth if that can be done."""
    unknown = np.full_like(margin.boundary, math.nan)
    if load < 1:
        return _Plan(load, np.zeros_like(unknown))
    if not Theory(margin.scale, margin.lower, margin.upper).is_sharp():
        return _Plan(load * margin.upper / margin.lower, unknown)
    rates = load * margin.boundary
    # Under a schedule, each queue is served at its own fixed rate.
    if hardware_of(margin.switch).keeps_pairs:
        return _Plan(load, (rates - margin.schedule.rates).clip(min=0))
    if rare.sway_the_others(rates):
        return _Plan(load, unknown)
    seconds = clock.limit(1 / 6, least=1.0)
    projection = capacity.project(margin.switch, rates, time_limit=seconds)
    return _Plan(load, projection.growth if projection.converged else unknown)


def _probe(trial: Trial, plan: _Plan, sharp: bool, seconds: float, seed: int) -> Probe:
    outcome, verdict, sampled, growth = probes.probe(
        trial, plan.growth, sharp=sharp, seconds=seconds
    )
    tested = np.isfinite(growth.error)
    close = abs(growth.mean - plan.growth) <= growth.error
    return Probe(
        load=plan.load,
        expected="stable" if plan.load < 1 else "unstable",
        verdict=verdict,
        sampled=sampled,
        slots=outcome.slots,
        predicted_growth=plan.growth,
        growth=growth.mean,
        tolerance=growth.error,
        growth_agrees=bool(close[tested].all()) if tested.any() else None,
        run=summarise(trial, outcome, seed, CONFIDENCE),
    )
