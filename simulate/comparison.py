"""`compare`: what each policy gives up against the capacity region, and how long it makes wait."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from capacity.model import Rates, Switch, hardware_of, values
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.text import quote
from simulate.boundaries import PRECISION, TIME_LIMIT, boundary, checked_precision
from simulate.engine import policies as built_in
from simulate.engine.pacing import Clock
from simulate.engine.policies import Policy
from simulate.engine.randomness import checked_seed
from simulate.engine.setup import Engine
from simulate.evidence.verdicts import unservable
from simulate.results.boundary_result import Boundary
from simulate.results.comparison_result import Comparison, Standing
from simulate.results.run_result import Run
from simulate.runs import run
from simulate.schedules import margin_within, resolved

LOAD = 0.8


def compare(
    switch: Switch,
    direction: Rates | None = None,
    *,
    policies: Sequence[Policy] | Mapping[str, Policy] = built_in.NAMES,
    priority: Sequence[str] | None = None,
    load: float = LOAD,
    seed: int | None = None,
    precision: float = PRECISION,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> Comparison:
    """Measure each policy's boundary as a share of capacity, and its waits at a common load.

    Args:
        policies: Any that `run` takes, and "schedule" for the linear program's schedule at the
            boundary. A mapping gives them names of your own.
        load: The share of capacity at which to measure waits.
        precision: For each boundary, as in `boundary`.
        time_limit: Seconds for all of it, shared among the policies.
        priority, seed, workers: As for `run`.
    """
    vector, seed = direction_vector(switch, direction), checked_seed(seed)
    load = values.probability(load, "load")
    if not 0 < load < 1:
        raise InputError(f"load must be more than 0 and less than 1, not {quote(load)}.")
    if why := unservable(switch, vector):
        raise InputError(f"there is nothing to compare: {why}.")
    precision, clock = checked_precision(precision), Clock(time_limit)
    entrants = _entrants(switch, vector, policies, priority, clock)

    def measure(policy: Policy, share: float) -> Boundary:
        return boundary(
            switch,
            vector,
            seed=seed,
            policy=policy,
            priority=priority if policy == "priority" else None,
            precision=precision,
            time_limit=clock.limit(share),
            workers=workers,
        )

    reference = None
    try:
        margin = margin_within(switch, vector, clock.share(1 / 4), precision)
        full, at_most = margin.scale, margin.upper
    except LimitError:
        if hardware_of(switch).keeps_pairs:
            raise
        reference = measure("max-weight", 1 / (len(entrants) + 1))
        full, at_most = reference.scale, reference.upper
        if math.isnan(full):
            raise SolverError("time ran out before capacity was measured.") from None

    standings = []
    for number, (name, policy) in enumerate(entrants.items()):
        share = 1 / (len(entrants) - number)
        loaded = run(
            switch,
            load * full * vector,
            seed=seed,
            policy=policy,
            priority=priority if policy == "priority" else None,
            time_limit=clock.limit(share / 3),
            workers=workers,
        )
        known = reference if policy == "max-weight" else None
        found = known or measure(policy, share)
        standings.append(_standing(name, found, loaded, full))
    names = switch.request_names
    return Comparison(full, at_most, reference is None, load, seed, names, tuple(standings))


def _entrants(
    switch: Switch, direction: Floats, policies: Any, priority: Sequence[str] | None, clock: Clock
) -> dict[str, Policy]:
    """Name and check every policy, before any long work starts."""
    if isinstance(policies, Mapping):
        given = [(values.name(name, "a policy's name"), each) for name, each in policies.items()]
    else:
        listed: Any = values.sequence(policies, "policies", '["greedy"]')
        given = [("", each) for each in listed]
    entrants: dict[str, Policy] = {}
    for label, entry in given:
        policy = resolved(entry, switch, direction, clock.share(1 / 4))
        engine = Engine(switch, policy, priority if policy == "priority" else None)
        name = label or engine.chooser.name
        if name in entrants:
            raise InputError(f"two policies are named {quote(name)}. Names must differ.")
        entrants[name] = policy
    if not entrants:
        raise InputError("policies is empty. Name at least one.")
    if priority is not None and "priority" not in entrants.values():
        raise InputError(built_in.UNUSED_PRIORITY)
    return entrants


def _standing(name: str, found: Boundary, loaded: Run, full: float) -> Standing:
    stable = loaded.verdict == "stable"
    overall = loaded.mean_queue.sum() / (loaded.throughput + loaded.growth).sum()
    return Standing(
        policy=name,
        scale=found.scale,
        lower=found.lower,
        upper=found.upper,
        precise=found.precise,
        share=found.scale / full,
        verdict=loaded.verdict,
        mean_wait=loaded.mean_wait if stable else np.full_like(loaded.mean_wait, math.nan),
        overall_wait=float(overall) if stable else math.nan,
        run=loaded,
    )
