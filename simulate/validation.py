"""`validate`: where the linear program and the simulator, which share no method, meet."""

import numpy as np

import capacity
from capacity.model import Rates, Switch
from capacity.model.vectors import direction_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from simulate.boundaries import PRECISION, TIME_LIMIT, boundary
from simulate.engine.arrivals import Poisson
from simulate.engine.seeds import branch, checked_seed
from simulate.engine.setup import Engine
from simulate.evidence.statistics import CONFIDENCE, Batches, Estimate, critical_value
from simulate.evidence.trials import Outcome, Trial
from simulate.evidence.verdicts import unservable
from simulate.results.boundary_result import Boundary
from simulate.results.validation_result import Probe, Theory, Validation
from simulate.runs import summarise
from simulate.wording import percent

# Just inside, just outside, and far enough outside for the growth of each queue to be sharp.
LOADS = (0.96, 1.04, 1.25)

# The chance that noise alone fails the test of growth in one probe, over all its queues.
_RISK = 1e-4

# A probe starts at this share of a usual run, and goes on unless it misses by this many tolerances.
_EFFORT, _CLEAR_MISS = 0.2, 3

# The last probe also goes on until every tolerance is under this share of the fastest growth.
_SHARPNESS = 0.1

# The probes' streams must differ from those of the boundary, whose paths start with a round.
_PROBES = 1_000_000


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
    """Test the linear program's margin along `direction` against Max-Weight simulations.

    The simulated interval must hold the margin. Runs at 96%, 104% and 125% of the margin must be
    stable, unstable and unstable. In each, every queue must grow at its rate minus the projection
    of the rates onto the capacity region.

    Args:
        against: A switch to simulate in place of `switch`, with the same request types, to see
            whether the difference would show.
        precision, time_limit: For the simulated interval, as in `boundary`.
        seed, workers: As for `run`.
    """
    vector, seed = direction_vector(switch, direction), checked_seed(seed)
    simulated = switch if against is None else against
    require_switch(simulated)
    if simulated.request_names != switch.request_names:
        raise InputError("against must have the same request types as the switch, in order.")
    if why := unservable(switch, vector):
        raise InputError(f"there is no boundary to validate: {why}.")
    margin = capacity.margin(switch, vector)
    theory = Theory(margin.scale, margin.lower, margin.upper)
    found = boundary(
        simulated, vector, seed=seed, precision=precision, time_limit=time_limit, workers=workers
    )

    engine, edge = Engine(simulated), theory.scale * vector
    pacer = engine.pacer(workers)
    predictions = [capacity.project(switch, load * edge).growth for load in LOADS]

    def probe(number: int) -> Probe:
        arrivals, stream = Poisson(LOADS[number] * edge), branch(seed, _PROBES, number)
        trial = Trial(engine, arrivals, stream, pacer, traced=True)
        return _probe(trial, LOADS[number], predictions[number], seed)

    pacer.announce("Probing both sides of the boundary")
    probes = tuple(pacer.map(probe, range(len(LOADS))))
    agree, reason = _conclusion(theory, found, probes)
    return Validation(agree, reason, seed, switch.request_names, theory, found, probes)


def _probe(trial: Trial, load: float, predicted: Floats, seed: int) -> Probe:
    def enough(outcome: Outcome) -> bool:
        # A narrow miss may be the start of the run, when queues have yet to take their final shape.
        # A longer run removes that, and makes a true difference clearer.
        growth = _growth(outcome.settled)
        miss = (abs(growth.mean - predicted) / growth.error).max()
        sharp = load < LOADS[-1] or growth.error.max() < _SHARPNESS * predicted.max()
        return outcome.is_decided() and (miss >= _CLEAR_MISS or (sharp and miss <= 1))

    outcome = trial.run_until(enough, _EFFORT)
    growth = _growth(outcome.settled)
    return Probe(
        load=load,
        expected="stable" if load < 1 else "unstable",
        verdict=outcome.verdict.word,
        slots=outcome.slots,
        predicted_growth=predicted,
        growth=growth.mean,
        tolerance=growth.error,
        growth_agrees=bool((abs(growth.mean - predicted) <= growth.error).all()),
        run=summarise(trial, outcome, seed, CONFIDENCE),
    )


def _growth(batches: Batches) -> Estimate:
    """Estimate each queue's growth, with errors that hold for all of them at once."""
    risk = _RISK / 2 / batches.arrived.shape[2]
    mean, error = batches.growth(risk)
    # A queue that seldom changes may look quite still in every batch.
    return Estimate(mean, error + critical_value(batches.slots.size, risk) / batches.slots.sum())


def _conclusion(
    theory: Theory, found: Boundary, probes: tuple[Probe, ...]
) -> tuple[bool | None, str]:
    against, lacking = [], []
    if theory.upper < found.lower or found.upper < theory.lower:
        against.append("the margin is outside the simulated interval")
    if not found.precise:
        lacking.append("time ran out before the simulated interval was narrow enough")
    for probe in probes:
        where = f"at {percent(probe.load)} load"
        if probe.verdict == "undecided":
            lacking.append(f"the run {where} is undecided")
        elif probe.verdict != probe.expected:
            against.append(f"the switch is {probe.verdict} {where}")
        elif not probe.growth_agrees:
            worst = np.argmax(abs(probe.growth - probe.predicted_growth) / probe.tolerance)
            against.append(
                f"{where} the queue of {found.requests[worst]} grows by {probe.growth[worst]:.3g} "
                f"a slot, not {probe.predicted_growth[worst]:.3g}"
            )
    if against:
        return False, f"{'; '.join(against)}."
    if lacking:
        return None, f"{'; '.join(lacking)}."
    return True, "the boundary is where theory puts it, and the queues behave as it predicts."
