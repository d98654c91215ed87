"""`compare`: what each policy gives up against the capacity region, and its waiting times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capacity.model import Rates, Switch, hardware_of, values
from capacity.model.cautions import is_stepwise, scope_note
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import InputError, LimitError, SolverError, choose
from capacity.support.output import PathLike, require_writable
from capacity.support.results import Result
from capacity.support.text import columns, figure, listing, paragraph, quote, rounded_up, sections
from simulate.boundaries import PRECISION, TIME_LIMIT, Boundary, boundary, checked_precision
from simulate.engine import policies as built_in
from simulate.engine.pacing import as_time_limit, checked_deadline
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import checked_seed
from simulate.evidence.batch_means import CONFIDENCE
from simulate.evidence.models import system_for
from simulate.evidence.stability import Stability, why_unservable
from simulate.run_result import Run
from simulate.runs import checked_percentiles, run
from simulate.schedules import margin_within, resolve_policy
from simulate.wait_curves import Curve, curve_of, curves_table, save_curves
from simulate.wording import (
    between,
    is_too_wide,
    percent,
    point_estimate,
    share,
    share_ends,
    wait_unit,
)

LOAD, PERCENTILE = 0.8, 95

# Bounds on capacity with this relative gap are one figure to a comparison.
_NEGLIGIBLE_GAP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Standing(Result):
    """How one policy did.

    Attributes:
        scale, lower, upper, precise: Its own boundary, as `boundary` gives it.
        share: `scale` over the comparison's `capacity`, so it can pass 1 if that is a lower bound.
        verdict: At the common load.
        mean_wait, overall_wait: At that load, by type and over all requests; NaN unless stable.
    """

    policy: str
    scale: float
    lower: float
    upper: float
    precise: bool
    share: float
    verdict: Stability
    mean_wait: Floats
    overall_wait: float
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Policies side by side.

    Attributes:
        capacity: The largest scale that any policy can reach.
        capacity_at_most: Where that is only a lower bound, or an estimate, the upper end.
        exact: Whether that is from the linear program, or else from simulating Max-Weight.
        load: The share of capacity at which waits were measured.
        curves: Each policy's waits against load, if `loads` were given.
    """

    capacity: float
    capacity_at_most: float
    exact: bool
    load: float
    seed: int
    requests: tuple[str, ...]
    policies: tuple[Standing, ...]
    curves: tuple[Curve, ...]

    def _report(self) -> str:
        switch = self.policies[0].run.switch
        return sections(
            paragraph(self._headline()),
            self._table(),
            paragraph(self._notes()),
            curves_table(self.curves, switch),
            scope_note(switch),
        )

    @property
    def _only_bounded(self) -> bool:
        """Whether the linear program gave only bounds on capacity, which do not meet."""
        return self.exact and self.capacity_at_most > (1 + _NEGLIGIBLE_GAP) * self.capacity

    def _shares(self, standing: Standing) -> tuple[str, str]:
        """Return the ends of a policy's share of capacity, allowing for the error in both."""
        most = self.capacity_at_most if self._only_bounded else self.capacity
        return share_ends(standing.lower, standing.upper, self.capacity, most)

    def _headline(self) -> str:
        """Say which policies fall short of capacity, and which were not measured."""
        short = [each for each in self.policies if each.upper < self.capacity]
        others = [each for each in self.policies if not each.upper < self.capacity]
        unmeasured = [each.policy for each in others if is_too_wide(each.lower, each.upper)]
        if len(unmeasured) == len(self.policies):
            return (
                "Nothing was measured: time ran out before any policy's share of capacity was "
                "found. Raise --time-limit."
            )
        sentences = []
        if short:
            losses = ", ".join(f"{each.policy} reaches {self._reach(each)}" for each in short)
            sentences.append(f"Short of capacity: {losses}.")
        elif unmeasured:
            reached = (
                f"{each.policy} reaches at least {self._shares(each)[0]}"
                for each in others
                if each.policy not in unmeasured
            )
            sentences.append(f"Of capacity, {', '.join(reached)}.")
        else:
            least, _ = self._shares(min(others, key=lambda each: each.lower))
            sentences.append(
                f"No policy is measurably short of capacity: each reaches at least {least} of it."
            )
        if unmeasured:
            sentences.append(f"Time ran out before measuring {listing(unmeasured)}.")
        return " ".join(sentences)

    def _reach(self, standing: Standing) -> str:
        """Write the share of capacity that a policy reaches, as closely as it is known."""
        least, most = self._shares(standing)
        if is_too_wide(standing.lower, standing.upper):
            return f"at most {most}"
        return f"{least} to {most}" if self._only_bounded else f"{standing.share:.0%}"

    def _table(self) -> str:
        """List each policy's share of capacity and its waits."""
        waits = np.array([each.overall_wait for each in self.policies])
        length, unit = wait_unit(self.policies[0].run.switch, waits)
        rows = []
        for each in self.policies:
            interval = " to ".join(self._shares(each)) + ("" if each.precise else " *")
            slowest = max((wait for wait in each.mean_wait if wait > 0), default=None)
            wait = (
                figure(each.overall_wait * length, 3) if each.verdict == "stable" else each.verdict
            )
            longest = None if slowest is None else figure(slowest * length, 3)
            rows.append((each.policy, self._estimate(each), interval, wait, longest))
        confidence = percent(CONFIDENCE)
        reach = ["Share of capacity", f"{confidence} interval"]
        if self._only_bounded:
            reach = ["Scale", f"Share of capacity ({confidence})"]
        return columns(["Policy", *reach, f"Wait ({unit})", f"Slowest type ({unit})"], rows)

    def _estimate(self, standing: Standing) -> str:
        """Give a share of capacity, or a scale if capacity is too loosely known to divide by."""
        if is_too_wide(standing.lower, standing.upper):
            return "not measured"
        if self._only_bounded:
            return point_estimate(standing.scale, standing.lower, standing.upper)
        return share(standing.share if standing.lower > self.capacity else min(standing.share, 1))

    def _notes(self) -> str:
        """Say what capacity is, how it was found, and at what load the waits were measured."""
        capacity, load = figure(self.capacity), f"{percent(self.load)} of capacity"
        source = "the linear program"
        if self._only_bounded:
            capacity = between(self.capacity, self.capacity_at_most)
            load = f"{figure(self.load * self.capacity, 3)} times the rates"
        elif not self.exact:
            most = figure(rounded_up(self.capacity_at_most, 3))
            capacity = f"about {figure(self.capacity, 3)}, and at most {most},"
            source = "simulating Max-Weight"
        notes = (
            f"Capacity is {capacity} times the rates, by {source}. Waits are means, at {load}. "
            f"Seed {self.seed}."
        )
        if not all(each.precise for each in self.policies):
            notes += " * The search stopped short of the precision asked for."
        return notes


def compare(
    switch: Switch,
    direction: Rates | None = None,
    *,
    policies: Sequence[PolicyLike] | Mapping[str, PolicyLike] = built_in.NAMES,
    priority: Sequence[str] | None = None,
    ties: str = "fixed",
    load: float = LOAD,
    loads: Sequence[float] = (),
    percentile: float = PERCENTILE,
    out: PathLike | None = None,
    seed: int | None = None,
    precision: float = PRECISION,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> Comparison:
    """Measure each policy's boundary as a share of capacity, and its waits at a common load.

    Args:
        policies: Any that `run` takes, and "schedule" for the linear program's schedule at the
            boundary. A mapping gives them names of your own.
        ties: How Max-Weight breaks ties, as in `run`, wherever its waits are measured.
        load: The share of capacity at which to measure waits.
        loads: Further shares, at which to measure the `curves` of mean and tail wait.
        percentile: The one that stands for the tail.
        out: A CSV file for the curves.
        precision: For each boundary, as in `boundary`.
        time_limit: Seconds for all of it, shared among the policies.
        priority, seed, workers: As for `run`.
    """
    vector, seed = direction_vector(switch, direction), checked_seed(seed)
    if is_stepwise(switch):
        raise InputError(
            'there is nothing to compare: with swapping = "stepwise" the only policy is '
            'max-weight. Use `simulate validate`, or swapping = "together".'
        )
    load, tail = _checked_load(load, "load"), checked_percentiles([percentile])
    listed = values.sequence(loads, "loads", "[0.5, 0.8, 0.95]")
    loads = sorted({_checked_load(each, "each of loads") for each in listed})
    if out is not None:
        if not loads:
            raise InputError("out is for the waits at several loads. Give loads too, as 50%,80%.")
        require_writable(out)
    if why := why_unservable(switch, vector):
        raise InputError(f"there is nothing to compare: {why}.")
    precision, deadline = checked_precision(precision), checked_deadline(time_limit)
    named = _named_policies(switch, vector, policies, priority, deadline)
    ties = choose(ties, built_in.TIES, "way of breaking ties")
    if ties != "fixed" and "max-weight" not in named.values():
        raise InputError(built_in.UNUSED_TIES)

    def measure(policy: PolicyLike, time_share: float) -> Boundary:
        """Measure a policy's boundary in this share of the time that is left."""
        return boundary(
            switch,
            vector,
            seed=seed,
            policy=policy,
            priority=priority if policy == "priority" else None,
            precision=precision,
            time_limit=as_time_limit(deadline.share(time_share)),
            workers=workers,
        )

    reference = None
    try:
        margin = margin_within(switch, vector, deadline.share(1 / 4), precision)
        capacity_scale, at_most = margin.scale, margin.upper
    except LimitError:
        # Max-Weight's boundary stands for capacity, but only where it is throughput-optimal.
        if hardware_of(switch).keeps_pairs:
            raise
        reference = measure("max-weight", 1 / (len(named) + 1))
        capacity_scale, at_most = reference.scale, reference.upper
        if math.isnan(capacity_scale):
            raise SolverError("time ran out before capacity was measured.") from None

    def run_at(
        share: float, policy: PolicyLike, time_share: float, tail: Sequence[float] = ()
    ) -> Run:
        """Run a policy at a share of capacity, in this share of the time that is left."""
        return run(
            switch,
            share * capacity_scale * vector,
            seed=seed,
            policy=policy,
            priority=priority if policy == "priority" else None,
            ties=ties if policy == "max-weight" else "fixed",
            percentiles=tail,
            time_limit=as_time_limit(deadline.share(time_share)),
            workers=workers,
        )

    standings, curves = [], []
    for number, (name, policy) in enumerate(named.items()):
        # A policy's curve gets as much time as its standing.
        time_share = 1 / (len(named) - number) / (2 if loads else 1)
        at_load = run_at(load, policy, time_share / 3)
        known = reference if policy == "max-weight" else None
        found = known or measure(policy, time_share)
        standings.append(_standing(name, found, at_load, capacity_scale))
        if loads:
            runs_left = len(loads) * (2 * (len(named) - number) - 1)
            runs = [run_at(each, policy, 1 / (runs_left - k), tail) for k, each in enumerate(loads)]
            curves.append(curve_of(name, loads, runs))
    if out is not None:
        save_curves(curves, out)
    exact, names = reference is None, switch.request_names
    return Comparison(
        capacity_scale, at_most, exact, load, seed, names, tuple(standings), tuple(curves)
    )


def _checked_load(given: object, key: str) -> float:
    """Read a share of capacity."""
    load = values.probability(given, key)
    if not 0 < load < 1:
        raise InputError(f"{key} must be more than 0 and less than 1, not {quote(given)}.")
    return load


def _named_policies(
    switch: Switch,
    direction: Floats,
    policies: Any,
    priority: Sequence[str] | None,
    deadline: Deadline,
) -> dict[str, PolicyLike]:
    """Name and check every policy, before any long work starts."""
    if isinstance(policies, Mapping):
        given = [(values.name(name, "a policy's name"), each) for name, each in policies.items()]
    else:
        listed: Any = values.sequence(policies, "policies", '["greedy"]')
        given = [("", each) for each in listed]
    named: dict[str, PolicyLike] = {}
    for label, entry in given:
        policy = resolve_policy(entry, switch, direction, deadline.share(1 / 4))
        system = system_for(switch, policy, priority if policy == "priority" else None)
        name = label or system.policy_name
        if name in named:
            raise InputError(f"two policies are named {quote(name)}. Names must differ.")
        named[name] = policy
    if not named:
        raise InputError("policies is empty. Name at least one.")
    if priority is not None and "priority" not in named.values():
        raise InputError(built_in.UNUSED_PRIORITY)
    return named


def _standing(name: str, found: Boundary, at_load: Run, capacity_scale: float) -> Standing:
    """Combine a policy's boundary and its run at the common load into its row of the result."""
    stable = at_load.verdict == "stable"
    overall, _, _ = at_load._overall["mean_wait"]
    return Standing(
        policy=name,
        scale=found.scale,
        lower=found.lower,
        upper=found.upper,
        precise=found.precise,
        share=found.scale / capacity_scale,
        verdict=at_load.verdict,
        mean_wait=at_load.mean_wait if stable else np.full_like(at_load.mean_wait, math.nan),
        overall_wait=overall if stable else math.nan,
        run=at_load,
    )
