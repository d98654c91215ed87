"""`compare`: what each policy gives up against the capacity region, and how long it makes wait."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import capacity
from capacity.model import Rates, Switch, values
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.text import quote
from simulate.boundaries import PRECISION, TIME_LIMIT, boundary
from simulate.engine import policies as built_in
from simulate.engine.policies import Policy
from simulate.engine.seeds import checked_seed
from simulate.engine.setup import Engine
from simulate.evidence.verdicts import unservable
from simulate.results.boundary_result import Boundary
from simulate.results.comparison_result import Comparison, Standing
from simulate.results.run_result import Run
from simulate.runs import run
from simulate.schedules import resolved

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
        precision, time_limit: For each boundary, as in `boundary`.
        priority, seed, workers: As for `run`.
    """
    vector, seed = direction_vector(switch, direction), checked_seed(seed)
    load = values.probability(load, "load")
    if not 0 < load < 1:
        raise InputError(f"load must be more than 0 and less than 1, not {quote(load)}.")
    if why := unservable(switch, vector):
        raise InputError(f"there is nothing to compare: {why}.")
    entrants = _entrants(switch, vector, policies, priority)

    def measure(policy: Policy) -> Boundary:
        return boundary(
            switch,
            vector,
            seed=seed,
            policy=policy,
            priority=priority if policy == "priority" else None,
            precision=precision,
            time_limit=time_limit,
            workers=workers,
        )

    reference = None
    try:
        full = capacity.margin(switch, vector).scale
    except LimitError:
        reference = measure("max-weight")
        full = reference.scale
        if math.isnan(full):
            raise SolverError("time ran out before capacity was measured.") from None

    standings = []
    for name, policy in entrants.items():
        found = reference if reference and policy == "max-weight" else measure(policy)
        order = priority if policy == "priority" else None
        loaded = run(
            switch, load * full * vector, seed=seed, policy=policy, priority=order, workers=workers
        )
        standings.append(_standing(name, found, loaded, full))
    return Comparison(full, reference is None, load, seed, switch.request_names, tuple(standings))


def _entrants(
    switch: Switch, direction: Floats, policies: Any, priority: Sequence[str] | None
) -> dict[str, Policy]:
    """Name and check every policy, before any long work starts."""
    if isinstance(policies, Mapping):
        given = [(values.name(name, "a policy's name"), each) for name, each in policies.items()]
    else:
        listed: Any = values.sequence(policies, "policies", '["greedy"]')
        given = [("", each) for each in listed]
    entrants: dict[str, Policy] = {}
    for label, entry in given:
        policy = resolved(entry, switch, direction)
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
