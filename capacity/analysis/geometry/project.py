"""The result of `project`, and its report."""

from dataclasses import dataclass, field, replace

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.wording import foremost, request_table, why_open
from capacity.lp.bounds import ROUNDING, Cut
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods, servable, solver_for
from capacity.lp.stopping import BoundStalling, StoppingRule
from capacity.model import Rates, Switch
from capacity.model.vectors import rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError
from capacity.support.results import Result
from capacity.support.text import amount, paragraph, sections

# Each round of Wolfe's method comes nearer, until rounding hides it. A few more rounds may still
# help the types whose rates are too small to show in the distance.
_STALLS_A_TYPE = 3

# Past this many types, one least-squares solve takes too long for a time limit to be kept.
_MOST_TYPES_FOR_WOLFE = 600

_DWARFED, _ACCURACY = 1e-2, 1e-8

# A stall is a failure if a step of this share of the largest rate would still come nearer.
_MISSED_STEP = 1e-6

_AMPLE = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """A load, split into the part that Max-Weight serves and the part that piles up.

    With stored pairs, Max-Weight may serve less than this.

    Attributes:
        rates: The point in the closure of the region that is nearest to the load.
        growth: The load minus `rates`: each queue's rise a slot. All zero for a servable load.
        converged: If False, `rates` are servable but not proved the nearest.
        timed_out: Whether the time limit is why.
    """

    rates: Floats
    growth: Floats
    converged: bool
    timed_out: bool
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        short = f"{amount(self.growth.sum(), 'request')} a slot"
        answer = "The load is servable, so no queue need grow."
        if self.growth.any():
            answer = f"Overloaded: the queues grow by {short}."
        if not self.converged:
            answer = paragraph(
                f"The nearest servable rates found fall short by {short}. That is an estimate, "
                f"because {why_open(self.timed_out)}."
            )
        rates, shown = {"served": self.rates, "growth": self.growth}, foremost(self.growth)
        table = request_table(self.switch, {}, rates, shown)
        return sections(answer, f"The queues that grow fastest:\n{table}" if shown else table)


def project(
    switch: Switch, rates: Rates | None = None, *, time_limit: float | None = None
) -> Projection:
    """Find the Euclidean projection of `rates`, or the switch's own, onto the region.

    Each growth is good to about 1e-8 of the largest rate that its type is connected to. After
    `time_limit` seconds, return the nearest servable rates found so far.

    >>> switch = Switch.from_arrays(p=[0.5], requests=[(0,), (0,)])
    >>> project(switch, [0.5, 0.2]).growth.round(9)
    array([0.1, 0.1])
    """
    load = rate_vector(switch, rates)
    growth, budget, converged = load.copy(), Budget(time_limit), True
    groups = Methods(switch).groups(i for i in servable(switch) if load[i])
    for done, group in enumerate(groups):
        solver = solver_for(group)
        with budget.spending(solver.exact, share=1 / (len(groups) - done)) as deadline:
            short, proved = _growth(solver, group.take(load), StoppingRule(0.0, deadline))
        growth[list(group.requests)] = short
        converged &= proved
    return Projection(load - growth, growth, converged, not converged and budget.ran_out, switch)


def _growth(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> tuple[Floats, bool]:
    """Return what piles up, and whether nothing servable is nearer."""
    if _servable(solver, load, stopping):
        return 0 * load, True
    # Large rates blur the distance. If they fit beside the others' projection, it is the answer.
    small = load * (load < _DWARFED * load.max())
    if small.any() and solver.exact:
        growth, proved = _growth(solver, small, stopping)
        if growth.any() and _servable(solver, (load - growth) * (1 - _ACCURACY), stopping):
            return growth, proved
    return _shortfall(solver, load, stopping)


def _servable(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> bool:
    """Ask the LP, which unlike a distance sees a tiny rate as sharply as a large one."""
    if not load.any():
        return True
    decided = replace(stopping, settled=lambda lower, upper: lower >= 1 or upper < 1)
    outcome = solver.shoot_ray(0 * load, load, decided)
    return bool(outcome.amounts[0] >= outcome.overrun)


def _shortfall(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> tuple[Floats, bool]:
    """Run Wolfe's nearest-point method: ask for the rule that best serves what is still short."""
    oracle = solver.oracle
    if len(load) <= _MOST_TYPES_FOR_WOLFE:
        services, mix = (
            np.array([policy.service for policy in solver.warm.policies]),
            nearest_corral,
        )
    else:
        services, mix = np.zeros((1, len(load))), nearest_on_the_way
    stalling = BoundStalling(_STALLS_A_TYPE * min(len(load), _MOST_TYPES_FOR_WOLFE) + 1)
    while True:
        services, served = mix(services, load)
        short = np.where(served < load * (1 - ROUNDING), load - served, 0.0)
        if not short.any():
            return short, True
        progress.report(f"Nearest load so far is short by {short.sum():.6g} a slot")
        policy, cut = oracle.price(short / short.max())
        improves = short @ policy.service > short @ served * (1 + ROUNDING)
        moving = stalling.still_moving(0.0, float(np.linalg.norm(short / load.max())))
        if stopping.expired:
            return short, False
        if improves and moving:
            services = np.vstack([services, policy.service])
        elif oracle.refine(stopping.deadline):
            stalling.reset()
        elif oracle.exact:
            _require_no_missed_step(short, policy.service - served, load)
            return short, True
        else:
            return short, _proves_nearest(cut, short, load)


def _require_no_missed_step(short: Floats, way: Floats, load: Floats) -> None:
    unit = load.max()
    if short @ way / unit > _MISSED_STEP * unit * max(1.0, float(np.linalg.norm(way / unit))):
        raise SolverError("the search for the nearest servable load stalled short of it.")


def _proves_nearest(cut: Cut, short: Floats, load: Floats) -> bool:
    """Tell whether the load is as far beyond the cut as it is from the rates found."""
    beyond = (cut.weights @ load - cut.bound) / np.linalg.norm(cut.weights)
    return bool(beyond >= np.linalg.norm(short) * (1 - ROUNDING))


def nearest_corral(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Return the services that the nearest mixture uses, and that mixture."""
    # A rate that dwarfs the load hides the rest of its service, so a trimmed copy is offered too.
    ample = _AMPLE * load.max()
    services = np.vstack([services, services[services.max(axis=1) > ample].clip(max=ample)])
    shares = _nearest_mixture(services, load)
    return services[shares > 0], shares @ services


def nearest_on_the_way(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Step from the first service toward the last as far as helps, as Frank and Wolfe do."""
    from scipy.optimize import minimize_scalar

    here, way = services[0], services[-1] - services[0]

    def distance(step: float) -> float:
        return float(np.linalg.norm(np.maximum(load - here - step * way, 0.0) / load.max()))

    found = minimize_scalar(distance, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    served = here + min(found.x, 1.0, key=distance) * way
    return served[None], served


def _nearest_mixture(services: Floats, load: Floats) -> Floats:
    """Return the shares of the mixture that falls least short of `load`.

    With each service taken relative to the load, this is a least-squares problem in non-negative
    numbers. An active-set solver gets it right to rounding, where an interior-point one would lose
    every type whose rate is a millionth of another's.
    """
    from scipy.optimize import nnls

    relative = (services - load) / load.max()
    sizes = np.maximum(np.abs(relative).max(axis=1), 1.0)
    mixing = np.column_stack([relative, np.ones(len(services))]) / sizes[:, None]
    discarding = -np.eye(len(load), len(load) + 1)
    matrix = np.vstack([mixing, discarding]).T
    amounts, _ = nnls(matrix, np.eye(1, len(matrix), len(load))[0], maxiter=100 * matrix.shape[1])
    shares: Floats = amounts[: len(services)] / sizes
    return shares / float(shares.sum())
