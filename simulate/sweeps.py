"""`sweep`: a simulation at every point of a grid, beside the linear program's answer."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import capacity
from capacity.model import Rates, Switch, durations, values
from capacity.support.arrays import Bools
from capacity.support.errors import InputError, LimitError, choose
from capacity.support.output import PathLike
from capacity.sweeps import Sweep, runner
from capacity.sweeps.grid import Vary, grid_of
from capacity.sweeps.records import digest
from capacity.sweeps.workers import Workers
from simulate.engine import arrivals as processes
from simulate.engine import policies
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import checked_seed
from simulate.evidence.experiments import MAX_SLOTS
from simulate.evidence.models import system_for
from simulate.policy_digest import policy_digest
from simulate.run_result import Run, mean_of
from simulate.runs import checked_percentiles, run, wait_question

_COLUMNS = (
    *("scale", "feasible", "verdict"),
    *("mean_queue", "mean_queue_ci", "growth", "growth_ci", "throughput"),
    *("slots", "seed"),
    *("mean_wait", "mean_wait_ci", "mean_fidelity", "least_fidelity", "key_rate", "key_rate_ci"),
)
_ENDS = ("", "_lower", "_upper")

# What may be varied besides the keys of the switch.
OPTIONS = {"policy": (*policies.NAMES, "schedule")}


def sweep(
    switch: Switch,
    vary: Vary,
    *,
    rates: Rates | None = None,
    out: PathLike | None = None,
    slots: float | None = None,
    seed: int | None = None,
    policy: PolicyLike = "max-weight",
    priority: Sequence[str] | None = None,
    ties: str = "fixed",
    arrivals: str = "poisson",
    burst: float | None = None,
    percentiles: Sequence[float] = (),
    deadline: str | None = None,
    theory: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Simulate every point of a grid.

    Each row has the `verdict`; `mean_queue`, `growth`, `throughput` and `key_rate`, as totals over
    the request types; `mean_wait`, `mean_fidelity` and `least_fidelity`, of all requests together;
    and the `slots` and `seed` with which `run` repeats it.

    Args:
        vary: As in `capacity.sweep`. It may also list names for "policy".
        rates, out, workers, executor, scheduler: As in `capacity.sweep`.
        slots, priority, ties, arrivals, burst: As in `run`, for each point.
        percentiles, deadline: Add columns such as `wait_95`, and `within_deadline`, for the type
            that does worst by each.
        seed: Each point's seed follows from this and the point. By default it is the seed of the
            rows already in `out`, or else a fresh one.
        policy: As in `run`. "schedule" follows the linear program's schedule for each point.
            `out` records a hash of your own policy, and is not resumed if that has changed.
        theory: Whether to add the linear program's `scale` and `feasible`. They are left empty
            for a switch that is too large for it.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], rates=[0.2])
    >>> sweep(switch, {"load": [1, 3]}, slots=10**6, seed=0, workers=1).column("verdict")
    array(['stable', 'unstable'], dtype=object)
    """
    switch, where = runner.with_rates(switch, rates), Workers(workers, executor, scheduler)
    varied = [axis for axis in grid_of(switch, vary, OPTIONS).axes if axis.is_option]
    if isinstance(policy, str):
        policy = choose(policy, OPTIONS["policy"], "policy")
    if varied:
        _require_used(varied[0].values, policy, priority, ties)
    simulation = _PointSimulation(
        slots=None if slots is None else values.whole(slots, "slots", most=MAX_SLOTS),
        policy=policy,
        priority=None if priority is None else _request_names(switch, priority),
        arrivals=choose(arrivals, processes.NAMES, "kind of arrivals"),
        burst=None if burst is None else values.number(burst, "burst"),
        theory=bool(theory),
        ties=choose(ties, policies.TIES, "way of breaking ties"),
        percentiles=sorted(set(checked_percentiles(percentiles))),
        deadline=None if deadline is None else _exact_duration(deadline),
    )
    settings = simulation.settings() | {"seed": checked_seed(seed)}
    if varied:
        settings["policy"] = None
    elif out is not None and not isinstance(policy, str):
        settings["policy"] = policy_digest(policy)
    question = runner.Question(
        "simulate",
        simulation.columns(),
        settings,
        simulation.measure,
        simulation.accept,
        unchosen=("seed",) if seed is None else (),
        options=OPTIONS,
    )
    return runner.run(question, switch, vary, out, where)


@dataclass(frozen=True)
class _PointSimulation:
    """What is done at each point."""

    slots: int | None
    policy: PolicyLike
    priority: tuple[str, ...] | None
    arrivals: str
    burst: float | None
    theory: bool
    ties: str
    percentiles: list[float]
    deadline: str | None

    def columns(self) -> tuple[str, ...]:
        """Return the names of the results in a row."""
        tails = [f"wait_{percent:.12g}" for percent in self.percentiles]
        tails += ["within_deadline"] if self.deadline else []
        return (*_COLUMNS, *(key + end for key in tails for end in _ENDS))

    def settings(self) -> dict[str, Any]:
        """Return what a results file records, so that a resumed sweep can be checked against it."""
        # They are repeated on every line, and a list of names can be very long.
        return vars(self) | {
            "policy": self.policy if isinstance(self.policy, str) else "custom",
            "priority": digest(self.priority) if self.priority else None,
            # Defaults are left out, as they were in the files of releases that lacked these.
            "ties": None if self.ties == "fixed" else self.ties,
            "percentiles": self.percentiles or None,
        }

    def _under(self, policy: str | None) -> Self:
        """Return the settings at a point with its own policy, less those meant for another."""
        if policy is None:
            return self
        priority = self.priority if policy == "priority" else None
        ties = self.ties if policy == "max-weight" else "fixed"
        return replace(self, policy=policy, priority=priority, ties=ties)

    def accept(self, switch: Switch, policy: str | None = None) -> None:
        """Raise if the settings do not suit this switch, without simulating it."""
        processes.arrivals_for(switch, None, self.arrivals, self.burst)
        wait_question(switch, self.percentiles, self.deadline)
        own = self._under(policy)
        stand_in = "greedy" if own.policy == "schedule" else own.policy
        system_for(switch, stand_in, own.priority, ties=own.ties)

    def measure(
        self, switch: Switch, seed: int | None, policy: str | None = None
    ) -> dict[str, Any]:
        """Return one point's row: the simulation's columns, and the linear program's if wanted."""
        row: dict[str, Any] = {}
        if self.theory:
            with suppress(LimitError):
                answer = capacity.check(switch)
                row = {"scale": float(answer.scale), "feasible": answer.feasible}
        own = self._under(policy)
        result = run(
            switch,
            slots=self.slots,
            seed=seed,
            policy=own.policy,
            priority=own.priority,
            ties=own.ties,
            percentiles=self.percentiles,
            deadline=self.deadline,
            arrivals=self.arrivals,
            burst=self.burst,
            workers=1,
        )
        return row | {
            "verdict": result.verdict,
            **_total(result, "mean_queue"),
            **_total(result, "growth"),
            "throughput": float(result.throughput.sum()),
            "slots": result.slots,
            "seed": result.seed,
            **_waits(result),
            **_quality(result),
        }


def _waits(result: Run) -> dict[str, float]:
    """Return the mean wait of all requests and the worst type's tails, with their intervals."""
    tails = dict(result._overall)
    mean, _, upper = tails.pop("mean_wait")
    row = {"mean_wait": mean, "mean_wait_ci": upper - mean}
    for key, cells in tails.items():
        row |= {key + end: cell for end, cell in zip(_ENDS, cells, strict=True)}
    return row


def _quality(result: Run) -> dict[str, float]:
    """Return the fidelity of all that was delivered, and the key of all the pairs of users."""
    row = {
        "mean_fidelity": mean_of(result.mean_fidelity, result.throughput),
        "least_fidelity": float(np.fmin.reduce(result.least_fidelity)),
    }
    is_pair = ~np.isnan(result.key_rate)
    return row | (_total(result, "key_rate", is_pair) if is_pair.any() else {})


def _total(result: Run, key: str, types: Bools | slice = slice(None)) -> dict[str, float]:
    """Add up a mean over the types. The sum of their errors bounds its own, however they covary."""
    means = getattr(result, key)[types]
    errors = result.intervals[key].upper[types] - means
    return {key: float(means.sum()), f"{key}_ci": float(errors.sum())}


def _exact_duration(given: object) -> str:
    """Spell `deadline` in one way, so that "50ms" resumes a sweep made with "0.05 s"."""
    dimension = durations.dimension_of(given)
    return dimension.write(dimension.read(durations.checked(given, "deadline"), "deadline"))


def _require_used(
    varied: Sequence[object], policy: PolicyLike, priority: object, ties: str
) -> None:
    """Refuse options that would be ignored, since these policies are `varied`."""
    if policy != "max-weight":
        raise InputError("policy is both given and varied. Leave one out.")
    if priority is not None and "priority" not in varied:
        raise InputError(policies.UNUSED_PRIORITY)
    if ties != "fixed" and "max-weight" not in varied:
        raise InputError(policies.UNUSED_TIES)


def _request_names(switch: Switch, given: object) -> tuple[str, ...]:
    """Read `priority` as the switch's own names of its types."""
    names = values.sequence(given, "priority", '["bob-carol"]')
    return tuple(switch.request_names[switch.request_index(str(name))] for name in names)
