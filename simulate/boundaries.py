"""`boundary`: how far rates can scale along a direction, measured by simulation alone."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from capacity.model import Rates, Switch, values
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.text import quote
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Clock, OutOfTimeError, Pacer
from simulate.engine.policies import Policy
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.rate_bounds import margin_upper_bound, single_class_rates
from simulate.engine.replication import Replication
from simulate.engine.setup import Engine
from simulate.evidence import bisection, blind, closed_loop
from simulate.evidence.saturation import Saturated
from simulate.evidence.statistics import CONFIDENCE, Bracket, checked_confidence
from simulate.evidence.verdicts import unservable
from simulate.results.boundary_result import Boundary
from simulate.schedules import resolved
from simulate.wording import percent

PRECISION, TIME_LIMIT = 0.02, 120.0

# Rarer than this, the slots between two events cannot be counted in 64 bits.
_RAREST = 1e-18


def boundary(
    switch: Switch,
    direction: Rates | None = None,
    *,
    seed: int | None = None,
    policy: Policy = "max-weight",
    priority: Sequence[str] | None = None,
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> Boundary:
    """Measure the largest multiple of `direction` that a policy keeps stable.

    For Max-Weight that is the edge of the capacity region, found with no linear program, however
    rare a type is. Where links keep pairs, Max-Weight may fall short of that edge.

    Args:
        direction: By default the switch's own rates.
        precision: Stop when the interval is at most this share of its lower end.
        time_limit: Or stop after this many seconds, with the interval reached. Only a result that
            is `precise` is sure to be repeated by its seed.
        seed, policy, priority, workers: As for `run`.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], q=0.5)
    >>> found = boundary(switch, [0.1], seed=0)
    >>> found.lower < 0.5 * 0.8 * 0.5 / 0.1 < found.upper
    True
    """
    vector = direction_vector(switch, direction)
    seed, confidence = checked_seed(seed), checked_confidence(confidence)
    precision, clock = checked_precision(precision), Clock(time_limit)
    engine = Engine(switch, resolved(policy, switch, vector, clock.share(1 / 2)), priority)
    pacer = engine.pacer(workers)

    best = Bracket(0.0, 0.0, 0.0)
    if not unservable(switch, vector):
        seconds = clock.share(1)
        _compile(engine, vector, pacer)
        pacer = pacer.within(seconds)
        best = Bracket(0.0, math.nan, margin_upper_bound(engine.arrays, vector))
        if engine.is_optimal:
            search = closed_loop.brackets(engine, vector, confidence, branch(seed), pacer)
        elif engine.chooser.plans is not None:
            search = blind.brackets(engine, vector, confidence, branch(seed), pacer)
        else:
            _require_countable(engine, vector)
            search = bisection.brackets(engine, vector, precision, branch(seed), pacer)
        with suppress(OutOfTimeError):
            pacer.announce(f"Measuring the boundary of {engine.chooser.name}")
            for best in search:
                if _within(best, precision):
                    break
                pacer.announce(
                    f"The boundary of {engine.chooser.name} is between {best.lower:.4g} and "
                    f"{best.upper:.4g}"
                )
    if best.lower > best.upper:
        raise SolverError(
            f"the ends of the interval crossed, at {best.lower:.6g} and {best.upper:.6g}, which "
            f"chance does less than {percent(1 - confidence)} of the time. The seed was {seed}."
        )
    return Boundary(
        scale=best.scale,
        lower=best.lower,
        upper=best.upper,
        confidence=confidence,
        precise=_within(best, precision),
        policy=engine.chooser.name,
        seed=seed,
        requests=switch.request_names,
        boundary=best.scale * vector,
        direction=vector,
        switch=switch,
    )


def _compile(engine: Engine, direction: Floats, pacer: Pacer) -> None:
    """Compile now, so that the wait does not count against a time limit."""
    if not engine.stores and (engine.is_optimal or engine.chooser.plans is not None):
        Saturated(engine, direction, branch(0), pacer)
    else:
        nothing = np.zeros(len(direction), np.int64)
        Replication(engine, Poisson(nothing.astype(float)), branch(0), nothing)


def checked_precision(precision: object) -> float:
    """Read how wide an interval may be."""
    width = values.probability(precision, "precision")
    if not 1e-4 <= width <= 0.5:
        raise InputError(f"precision must be from 0.0001 to 0.5, not {quote(precision)}.")
    return width


def _within(bracket: Bracket, precision: float) -> bool:
    return bracket.upper - bracket.lower <= precision * bracket.lower


def _require_countable(engine: Engine, direction: Floats) -> None:
    solo = np.where(direction > 0, single_class_rates(engine.arrays), 1.0)
    if solo.min() < _RAREST:
        raise LimitError(
            f"{quote(engine.switch.request_names[solo.argmin()])} can be served at most "
            f"{solo.min():.2g} times a slot, and a run of this policy needs {_RAREST:g} or more. "
            "Max-Weight and capacity margin have no such limit."
        )
