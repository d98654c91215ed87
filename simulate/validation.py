"""`validate`: where the linear program and the simulator, which share no method, meet."""

from dataclasses import dataclass, field

import numpy as np

import capacity
from capacity.model import Rates, Switch
from capacity.model.vectors import direction_vector, require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import columns, paragraph
from simulate.boundaries import PRECISION, TIME_LIMIT, Boundary, boundary
from simulate.engine.arrivals import Poisson
from simulate.engine.replication import Engine
from simulate.engine.seeds import branch, checked_seed
from simulate.runs import Run, summarise
from simulate.statistics import CONFIDENCE, Batches, Estimate, critical_value
from simulate.trials import Outcome, Trial
from simulate.verdicts import Word, unservable
from simulate.wording import agreement, percent, short_count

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


@dataclass(frozen=True, eq=False, repr=False)
class Theory(Result):
    """The linear program's margin, and the bounds that it proved."""

    scale: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class Probe(Result):
    """A Max-Weight run at `load` times the boundary that theory gives.

    Attributes:
        expected, verdict: What theory says, and what the run found.
        predicted_growth: The rates minus their projection onto the capacity region.
        growth: Each queue's measured rise a slot.
        tolerance: How far noise could put `growth` from the truth.
        growth_agrees: Whether every queue's growth is that close to its prediction.
    """

    load: float
    expected: Word
    verdict: Word
    slots: int
    predicted_growth: Floats
    growth: Floats
    tolerance: Floats
    growth_agrees: bool
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Whether theory and simulation agree.

    Attributes:
        agree: False if anything contradicts theory; None if nothing does but the evidence falls
            short; True only if every test was passed.
        reason: The same in words.
    """

    agree: bool | None
    reason: str
    seed: int
    requests: tuple[str, ...]
    theory: Theory
    simulated: Boundary
    probes: tuple[Probe, ...]

    def _report(self) -> str:
        found = self.simulated
        rows = [
            (
                percent(probe.load),
                probe.expected,
                probe.verdict,
                short_count(probe.slots),
                "as predicted" if probe.growth_agrees else "not as predicted",
            )
            for probe in self.probes
        ]
        return "\n".join(
            [
                paragraph(f"{agreement(self.agree)}: {self.reason}"),
                "",
                f"Scale by theory      {self.theory.scale:.4g}",
                f"Scale by simulation  {found.scale:.4g}, between {found.lower:.4g} and "
                f"{found.upper:.4g} ({percent(found.confidence)} confidence, seed {self.seed})",
                "",
                columns(["Load", "Theory", "Simulation", "Slots", "Growth of each queue"], rows),
            ]
        )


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
    require_switch(simulated := switch if against is None else against)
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
    if against or lacking:
        return False if against else None, f"{'; '.join(against or lacking)}."
    return True, "the boundary is where theory puts it, and the queues behave as it predicts."
