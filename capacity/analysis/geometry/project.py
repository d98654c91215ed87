"""`project`: the servable load nearest to a given one, which says how Max-Weight's queues grow.

    minimise ‖load − λ‖  over λ in Λ

It is solved by Wolfe's nearest-point method (Wolfe 1976). Keep a few services, the *corral*, and
find their mixture that falls least short of the load. Price at that residual, add the new service,
and drop those that the mixture does not use. With very many types, a Frank–Wolfe step (Frank and
Wolfe 1956) takes the place of the least-squares solve.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.wording import largest_first, request_table, why_not_converged
from capacity.lp.bounds import ROUNDING, Cut
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods, servable, solver_for
from capacity.lp.stopping import BoundStalling, StoppingRule
from capacity.model import Rates, Switch
from capacity.model.cautions import scope_note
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

# A rate under this share of the largest is small. The projection is good to the second share.
_DWARFED, _ACCURACY = 1e-2, 1e-8

# A stall is a failure if a step of this share of the largest rate would still come nearer.
_MISSED_STEP = 1e-6

# A service is also offered clipped at this many times the largest rate of the load.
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
                f"because {why_not_converged(self.timed_out)}."
            )
        rates, shown = {"served": self.rates, "growth": self.growth}, largest_first(self.growth)
        table = request_table(self.switch, {}, rates, shown)
        title = "The queues that grow fastest:\n" if shown else ""
        return sections(answer, scope_note(self.switch), title + table)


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
        with budget.enforced():
            solver = solver_for(group)
        with budget.spending(solver.exact, share=1 / (len(groups) - done)) as deadline:
            residual, proved = _growth(solver, group.take(load), StoppingRule(0.0, deadline))
        growth[list(group.requests)] = residual
        converged &= proved
    return Projection(load - growth, growth, converged, not converged and budget.ran_out, switch)


def _growth(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> tuple[Floats, bool]:
    """Return one group's load less its projection, and whether that is proved the nearest."""
    if _is_servable(solver, load, stopping):
        return 0 * load, True
    # Large rates blur the distance. If they fit beside the others' projection, it is the answer.
    small = load * (load < _DWARFED * load.max())
    if small.any() and solver.exact:
        growth, proved = _growth(solver, small, stopping)
        if growth.any() and _is_servable(solver, (load - growth) * (1 - _ACCURACY), stopping):
            return growth, proved
    return _wolfe(solver, load, stopping)


def _is_servable(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> bool:
    """Tell whether a load is proved servable.

    Ray shooting, unlike a distance, sees a tiny rate as sharply as a large one.
    """
    if not load.any():
        return True
    decided = replace(stopping, settled=lambda lower, upper: lower >= 1 or upper < 1)
    outcome = solver.shoot_ray(0 * load, load, decided)
    return bool(outcome.amounts[0] >= outcome.overrun)


def _wolfe(solver: GroupSolver, load: Floats, stopping: StoppingRule) -> tuple[Floats, bool]:
    """Run Wolfe's method. Return the residual max(load − served, 0), and whether it is least."""
    oracle = solver.oracle
    if len(load) <= _MOST_TYPES_FOR_WOLFE:
        services = np.array([policy.service for policy in solver.warm.policies])
        step = _wolfe_step
    else:
        services, step = np.zeros((1, len(load))), _frank_wolfe_step
    stalling = BoundStalling(_STALLS_A_TYPE * min(len(load), _MOST_TYPES_FOR_WOLFE) + 1)
    while True:
        services, served = step(services, load)
        residual = np.where(served < load * (1 - ROUNDING), load - served, 0.0)
        if not residual.any():
            return residual, True
        progress.report(f"Nearest load so far is short by {residual.sum():.6g} a slot")
        policy, cut = oracle.price(residual / residual.max())
        improves = residual @ policy.service > residual @ served * (1 + ROUNDING)
        moving = stalling.still_moving(0.0, float(np.linalg.norm(residual / load.max())))
        if stopping.expired:
            return residual, False
        if improves and moving:
            services = np.vstack([services, policy.service])
        elif oracle.refine(stopping.deadline):
            stalling.reset()
        elif oracle.exact:
            _require_no_missed_step(residual, policy.service - served, load)
            return residual, True
        else:
            return residual, _proves_nearest(cut, residual, load)


def _require_no_missed_step(residual: Floats, move: Floats, load: Floats) -> None:
    """Raise SolverError if the search stalled while `move` would still shorten the residual."""
    unit = load.max()
    length = max(1.0, float(np.linalg.norm(move / unit)))
    if residual @ move / unit > _MISSED_STEP * unit * length:
        raise SolverError("the search for the nearest servable load stalled short of it.")


def _proves_nearest(cut: Cut, residual: Floats, load: Floats) -> bool:
    """Tell whether the load is as far beyond the cut as it is from the rates found."""
    beyond = (cut.weights @ load - cut.bound) / np.linalg.norm(cut.weights)
    return bool(beyond >= np.linalg.norm(residual) * (1 - ROUNDING))


def _wolfe_step(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Return the services that the mixture nearest to the load uses, and what it serves."""
    # A rate that dwarfs the load hides the rest of its service, so a trimmed copy is offered too.
    ample = _AMPLE * load.max()
    services = np.vstack([services, services[services.max(axis=1) > ample].clip(max=ample)])
    shares = _nearest_shares(services, load)
    return services[shares > 0], shares @ services


def _frank_wolfe_step(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Move from the first service toward the last by line search.

    Returns the point found, both as the only service left and as what is served.
    """
    from scipy.optimize import minimize_scalar

    here, move = services[0], services[-1] - services[0]

    def distance(length: float) -> float:
        return float(np.linalg.norm(np.maximum(load - here - length * move, 0.0) / load.max()))

    found = minimize_scalar(distance, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    served = here + min(found.x, 1.0, key=distance) * move
    return served[None], served


def _nearest_shares(services: Floats, load: Floats) -> Floats:
    """Return the shares of the mixture that falls least short of `load`.

    With each service taken relative to the load, this is a least-squares problem in non-negative
    numbers. An active-set solver gets it right to rounding, where an interior-point one would lose
    every type whose rate is a millionth of another's.
    """
    from scipy.optimize import nnls

    relative = (services - load) / load.max()
    sizes = np.maximum(np.abs(relative).max(axis=1), 1.0)
    service_rows = np.column_stack([relative, np.ones(len(services))]) / sizes[:, None]
    surplus_rows = -np.eye(len(load), len(load) + 1)
    # The target is a residual of zero, with shares that add up to 1.
    matrix = np.vstack([service_rows, surplus_rows]).T
    amounts, _ = nnls(matrix, np.eye(1, len(matrix), len(load))[0], maxiter=100 * matrix.shape[1])
    shares: Floats = amounts[: len(services)] / sizes
    return shares / float(shares.sum())
