"""`sweep`: a simulation at every point of a grid, beside the linear program's answer."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import capacity
from capacity.model import Rates, Switch, values
from capacity.support.errors import InputError, LimitError, choose
from capacity.support.output import PathLike
from capacity.sweeps import Sweep, runner
from capacity.sweeps.grid import Vary
from capacity.sweeps.records import digest
from capacity.sweeps.workers import Workers
from simulate.engine import arrivals as processes
from simulate.engine import policies
from simulate.engine.policies import Policy
from simulate.engine.randomness import checked_seed
from simulate.evidence.experiments import MAX_SLOTS
from simulate.evidence.models import system_for
from simulate.run_result import Run
from simulate.runs import run

_COLUMNS = (
    *("scale", "feasible", "verdict"),
    *("mean_queue", "mean_queue_ci", "growth", "growth_ci", "throughput"),
    *("slots", "seed"),
)


def sweep(
    switch: Switch,
    vary: Vary,
    *,
    rates: Rates | None = None,
    out: PathLike | None = None,
    slots: float | None = None,
    seed: int | None = None,
    policy: Policy = "max-weight",
    priority: Sequence[str] | None = None,
    arrivals: str = "poisson",
    burst: float | None = None,
    theory: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Simulate every point of a grid.

    Each row has the `verdict`; `mean_queue`, `growth` and `throughput`, as totals over the request
    types; and the `slots` and `seed` with which `run` repeats it.

    Args:
        vary, rates, out, workers, executor, scheduler: As in `capacity.sweep`.
        slots, priority, arrivals, burst: As in `run`, for each point.
        seed: Each point's seed follows from this and the point. By default it is the seed of the
            rows already in `out`, or else a fresh one.
        policy: As in `run`. "schedule" follows the linear program's schedule for each point.
            With `out` it must be a name, since a file cannot tell one function from another.
        theory: Whether to add the linear program's `scale` and `feasible`. They are left empty
            for a switch that is too large for it.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], rates=[0.2])
    >>> sweep(switch, {"load": [1, 3]}, slots=10**6, seed=0, workers=1).column("verdict")
    array(['stable', 'unstable'], dtype=object)
    """
    switch, where = runner.with_rates(switch, rates), Workers(workers, executor, scheduler)
    if isinstance(policy, str):
        policy = choose(policy, (*policies.NAMES, "schedule"), "policy")
    elif out is not None:
        raise InputError(
            "a results file can only record a policy that has a name. Leave out `out`, and save "
            "the result's rows yourself."
        )
    simulation = _PointSimulation(
        slots=None if slots is None else values.whole(slots, "slots", most=MAX_SLOTS),
        policy=policy,
        priority=None if priority is None else _request_names(switch, priority),
        arrivals=choose(arrivals, processes.NAMES, "kind of arrivals"),
        burst=None if burst is None else values.number(burst, "burst"),
        theory=bool(theory),
    )
    question = runner.Question(
        "simulate",
        _COLUMNS,
        simulation.settings() | {"seed": checked_seed(seed)},
        simulation.measure,
        simulation.accept,
        unchosen=("seed",) if seed is None else (),
    )
    return runner.run(question, switch, vary, out, where)


@dataclass(frozen=True)
class _PointSimulation:
    """What is done at each point."""

    slots: int | None
    policy: Policy
    priority: tuple[str, ...] | None
    arrivals: str
    burst: float | None
    theory: bool

    def settings(self) -> dict[str, Any]:
        """Return what a results file records, so that a resumed sweep can be checked against it."""
        # They are repeated on every line, and a list of names can be very long.
        return vars(self) | {
            "policy": self.policy if isinstance(self.policy, str) else "custom",
            "priority": digest(self.priority) if self.priority else None,
        }

    def accept(self, switch: Switch) -> None:
        """Raise if the settings do not suit this switch, without simulating it."""
        processes.arrivals_for(switch, None, self.arrivals, self.burst)
        system_for(switch, "greedy" if self.policy == "schedule" else self.policy, self.priority)

    def measure(self, switch: Switch, seed: int | None) -> dict[str, Any]:
        """Return one point's row: the simulation's columns, and the linear program's if wanted."""
        row: dict[str, Any] = {}
        if self.theory:
            with suppress(LimitError):
                answer = capacity.check(switch)
                row = {"scale": float(answer.scale), "feasible": answer.feasible}
        result = run(
            switch,
            slots=self.slots,
            seed=seed,
            policy=self.policy,
            priority=self.priority,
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
        }


def _total(result: Run, key: str) -> dict[str, float]:
    """Add up a mean over the types. The sum of their errors bounds its own, however they covary."""
    means = getattr(result, key)
    errors = result.intervals[key].upper - means
    return {key: float(means.sum()), f"{key}_ci": float(errors.sum())}


def _request_names(switch: Switch, given: object) -> tuple[str, ...]:
    """Read `priority` as the switch's own names of its types."""
    names = values.sequence(given, "priority", '["bob-carol"]')
    return tuple(switch.request_names[switch.request_index(str(name))] for name in names)
