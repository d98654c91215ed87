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
from simulate.engine.ceilings import solo_rates
from simulate.engine.pacing import OutOfTimeError
from simulate.engine.policies import Policy
from simulate.engine.replication import compile_loop
from simulate.engine.seeds import branch, checked_seed
from simulate.engine.setup import Engine
from simulate.evidence import bisection, closed_loop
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

    For Max-Weight that is the edge of the capacity region, found with no linear program and on
    switches far too large for one.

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
    precision = _checked_precision(precision)
    seconds = math.inf if time_limit is None else values.positive(time_limit, "time_limit")
    engine = Engine(switch, resolved(policy, switch, vector), priority)
    pacer = engine.pacer(workers)

    best = Bracket(0.0, 0.0, 0.0)
    if not unservable(switch, vector):
        if not engine.is_max_weight:
            _require_countable(engine, vector)
        compile_loop(engine)
        pacer.allow(seconds)
        best, stream = Bracket(0.0, math.nan, math.inf), branch(seed)
        if engine.is_max_weight:
            search = closed_loop.brackets(engine, vector, confidence, stream, pacer)
        else:
            search = bisection.brackets(engine, vector, precision, stream, pacer)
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


def _checked_precision(precision: object) -> float:
    width = values.probability(precision, "precision")
    if not 1e-4 <= width <= 0.5:
        raise InputError(f"precision must be from 0.0001 to 0.5, not {quote(precision)}.")
    return width


def _within(bracket: Bracket, precision: float) -> bool:
    return bracket.upper - bracket.lower <= precision * bracket.lower


def _require_countable(engine: Engine, direction: Floats) -> None:
    solo = np.where(direction > 0, solo_rates(engine.layout), 1.0)
    if solo.min() < _RAREST:
        raise LimitError(
            f"{quote(engine.switch.request_names[solo.argmin()])} can be served at most "
            f"{solo.min():.2g} times a slot, and a run of this policy needs {_RAREST:g} or more. "
            "Max-Weight and capacity margin have no such limit."
        )
