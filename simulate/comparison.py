"""`compare`: what each policy gives up against the capacity region, and how long it makes wait."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import capacity
from capacity.model import Rates, Switch, values
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, SolverError, choose
from capacity.support.results import Result
from capacity.support.text import columns, paragraph, quote
from simulate.boundaries import PRECISION, TIME_LIMIT, Boundary, boundary
from simulate.engine import policies as built_in
from simulate.engine.policies import Policy
from simulate.engine.replication import Engine
from simulate.engine.seeds import checked_seed
from simulate.runs import Run, run
from simulate.statistics import CONFIDENCE
from simulate.verdicts import Word, unservable
from simulate.wording import percent, share, time_unit

LOAD = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Standing(Result):
    """How one policy did.

    Attributes:
        scale, lower, upper, precise: Its own boundary, as `boundary` gives it.
        share: `scale` as a share of capacity.
        verdict: At the common load.
        mean_wait, overall_wait: At that load, by type and over all requests; NaN unless stable.
    """

    policy: str
    scale: float
    lower: float
    upper: float
    precise: bool
    share: float
    verdict: Word
    mean_wait: Floats
    overall_wait: float
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Policies side by side.

    Attributes:
        capacity: The largest scale that any policy can reach.
        exact: Whether that is from the linear program, or else from simulating Max-Weight.
        load: The share of capacity at which waits were measured.
    """

    capacity: float
    exact: bool
    load: float
    seed: int
    requests: tuple[str, ...]
    policies: tuple[Standing, ...]

    def _report(self) -> str:
        slot, _, unit = time_unit(self.policies[0].run.switch)
        rows = [
            (
                each.policy,
                share(each.share),
                f"{share(each.lower / self.capacity)} to {share(each.upper / self.capacity)}"
                + " *" * (not each.precise),
                each.overall_wait * slot if each.verdict == "stable" else each.verdict,
                max((wait * slot for wait in each.mean_wait if wait > 0), default=None),
            )
            for each in self.policies
        ]
        source = "the linear program" if self.exact else "simulating Max-Weight"
        notes = (
            f"Capacity is {self.capacity:.4g} times the rates, by {source}. Waits are means in "
            f"{unit}, at {percent(self.load)} of capacity. Seed {self.seed}."
        )
        if not all(each.precise for each in self.policies):
            notes += " * The search stopped short of the precision asked for."
        interval = f"{percent(CONFIDENCE)} interval"
        header = ["Policy", "Share of capacity", interval, "Wait", "Wait of slowest type"]
        return "\n".join(
            [paragraph(self._headline()), "", columns(header, rows), "", paragraph(notes)]
        )

    def _headline(self) -> str:
        short = [each for each in self.policies if each.upper < self.capacity]
        if not short:
            return "No policy is measurably short of capacity."
        losses = ", ".join(f"{each.policy} reaches {each.share:.0%}" for each in short)
        return f"Short of capacity: {losses}."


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
    if not 0 < (load := values.probability(load, "load")) < 1:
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
        if math.isnan(full := reference.scale):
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


def named_policy(switch: Switch, direction: Rates | None, name: str) -> Policy:
    """Return a policy by name. "schedule" is the linear program's, at the boundary."""
    name = choose(name, (*built_in.NAMES, "schedule"), "policy")
    return capacity.margin(switch, direction).schedule if name == "schedule" else name


def _entrants(
    switch: Switch, direction: Floats, policies: object, priority: Sequence[str] | None
) -> dict[str, Policy]:
    """Name and check every policy, before any long work starts."""
    if isinstance(policies, Mapping):
        given = [(values.name(name, "a policy's name"), each) for name, each in policies.items()]
    else:
        given = [("", each) for each in values.sequence(policies, "policies", '["greedy"]')]
    entrants: dict[str, Policy] = {}
    for label, entry in given:
        policy = named_policy(switch, direction, entry) if isinstance(entry, str) else entry
        engine = Engine(switch, policy, priority if policy == "priority" else None)
        if (name := label or engine.chooser.name) in entrants:
            raise InputError(f"two policies are named {quote(name)}. Names must differ.")
        entrants[name] = policy
    if not entrants:
        raise InputError("policies is empty. Name at least one.")
    if priority is not None and "priority" not in entrants.values():
        raise InputError(built_in.UNUSED_PRIORITY)
    return entrants


def _standing(name: str, found: Boundary, loaded: Run, full: float) -> Standing:
    unless_stable = 1.0 if loaded.verdict == "stable" else math.nan
    overall = loaded.mean_queue.sum() / (loaded.throughput + loaded.growth).sum()
    return Standing(
        policy=name,
        scale=found.scale,
        lower=found.lower,
        upper=found.upper,
        precise=found.precise,
        share=found.scale / full,
        verdict=loaded.verdict,
        mean_wait=loaded.mean_wait * unless_stable,
        overall_wait=float(overall * unless_stable),
        run=loaded,
    )
