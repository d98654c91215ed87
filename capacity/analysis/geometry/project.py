"""The servable load nearest to a given one, which says how fast Max-Weight's queues grow."""

import numpy as np

from capacity.analysis.geometry.project_result import Projection
from capacity.lp.bounds import ROUNDING, Goal
from capacity.lp.generation import Generator
from capacity.lp.methods import Methods, generator_for, servable
from capacity.model import Rates, Switch
from capacity.model.vectors import rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError

# Each round of Wolfe's method comes nearer, until rounding hides it. A few more rounds may still
# help the types whose rates are too small to show in the distance.
_STALLS_A_TYPE = 3

_DWARFED, _ACCURACY = 1e-2, 1e-8

# A stall is a failure if a step of this share of the largest rate would still come nearer.
_MISSED_STEP = 1e-6


def project(switch: Switch, rates: Rates | None = None) -> Projection:
    """Find the Euclidean projection of `rates`, or the switch's own, onto the region.

    Each growth is good to about 1e-8 of the largest rate that its type is connected to.

    >>> switch = Switch.from_arrays(p=[0.5], requests=[(0,), (0,)])
    >>> project(switch, [0.5, 0.2]).growth.round(9)
    array([0.1, 0.1])
    """
    load = rate_vector(switch, rates)
    growth, methods = load.copy(), Methods(switch)
    for group in methods.groups(i for i in servable(switch) if load[i]):
        growth[list(group.requests)] = _growth(generator_for(group), group.take(load))
    return Projection(load - growth, growth, switch)


def _growth(generator: Generator, load: Floats) -> Floats:
    if _servable(generator, load):
        return 0 * load
    # Large rates blur the distance. If they fit beside the others' projection, it is the answer.
    if (small := load * (load < _DWARFED * load.max())).any():
        growth = _growth(generator, small)
        if growth.any() and _servable(generator, (load - growth) * (1 - _ACCURACY)):
            return growth
    return _shortfall(generator, load)


def _servable(generator: Generator, load: Floats) -> bool:
    """Ask the LP, which unlike a distance sees a tiny rate as sharply as a large one."""
    goal = Goal(0.0, settled=lambda lower, upper: lower >= 1 or upper < 1)
    outcome = generator.stretch(0 * load, load, goal)
    return bool(outcome.amounts[0] >= outcome.overrun)


def _shortfall(generator: Generator, load: Floats) -> Floats:
    """Run Wolfe's nearest-point method: ask for the rule that best serves what is still short."""
    services = np.array([rule.service for rule in generator.rules])
    nearest, stalls = np.inf, 0
    while True:
        shares = _nearest_mixture(services, load)
        services, served = services[shares > 0], shares @ services
        short = np.where(served < load * (1 - ROUNDING), load - served, 0.0)
        distance = float(np.linalg.norm(short / load.max()))
        nearest, stalls = (distance, 0) if distance < nearest else (nearest, stalls + 1)
        if not distance:
            return short
        progress.report(f"Nearest load so far is short by {short.sum():.6g} a slot")
        best = generator.oracle.reply(short).rule.service
        if short @ best <= short @ served * (1 + ROUNDING):
            return short
        if stalls > _STALLS_A_TYPE * len(load):
            way = (best - served) / load.max()
            if short @ way > _MISSED_STEP * load.max() * max(1.0, float(np.linalg.norm(way))):
                raise SolverError("the search for the nearest servable load stalled short of it.")
            return short
        services = np.vstack([services, best])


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
