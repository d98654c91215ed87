"""The inner loops of `mixture`: least squares over shares, in which a surplus may be free.

A row's *lack* is its target less its service, times its scale. Only the part of it above the row's
*floor*, which is 0 or −∞, counts.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats
from capacity.support.compiled import kernel

# A step's time goes on reading every rule's lacks, so they are kept in single precision.
Singles = NDArray[np.float32]

# Reordering sums lets them use vector instructions. No proof rests on them.
_vectorised = partial(kernel, fastmath={"reassoc", "contract"})


@_vectorised
def best_step(lack: Floats, way: Floats, floor: Floats) -> float:
    """Find the step from 0 to 1 that leaves least of lack − step·way, by Newton's method."""
    step = 0.0
    for _ in range(5):
        slope = curvature = 0.0
        for row in range(len(lack)):
            short = lack[row] - step * way[row]
            felt = way[row] if short > floor[row] else 0.0
            slope += short * felt
            curvature += felt * felt
        if curvature == 0:
            break
        step = min(max(step + slope / curvature, 0.0), 1.0)
    return step


@_vectorised
def add_to(total: Floats, share: float, terms: Floats) -> None:
    """Add share·terms to `total`, with no array in between."""
    for k in range(len(total)):
        total[k] += share * terms[k]


@_vectorised
def _moved(lack: Floats, lacks: Singles, moves: Floats) -> Floats:
    """Return lack + moves·lacks. The rounding is small beside the moves, however small they are."""
    change = np.zeros(len(lack), np.float32)
    for policy in range(len(moves)):
        move = np.float32(moves[policy])
        if move:
            for row in range(len(change)):
                change[row] += move * lacks[policy, row]
    return lack + change


@_vectorised
def _dot(a: Singles, b: Singles) -> float:
    total = np.float32(0.0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return float(total)


@_vectorised
def descend(
    lacks: Singles, lack: Floats, floor: Floats, shares: Floats, steps: int, curvature: float
) -> float:
    """Improve `shares`, which leave `lack`, by accelerated projected gradients.

    Returns the curvature last met.
    """
    policies, rows = lacks.shape
    sizes, slopes = np.empty(policies), np.empty(policies)
    for policy in range(policies):
        sizes[policy] = _dot(lacks[policy], lacks[policy]) + 1e-30
    ahead, lack_ahead = shares.copy(), lack.copy()
    short, run = np.empty(rows, np.float32), 0
    for _ in range(steps):
        for row in range(rows):
            short[row] = max(lack_ahead[row], floor[row])
        for policy in range(policies):
            slopes[policy] = _dot(lacks[policy], short) / sizes[policy]

        curvature = max(0.9 * curvature, 1e-6)
        while True:
            new = _step_within_simplex(ahead, slopes, curvature, sizes)
            lack_new = _moved(lack, lacks, new - shares)
            moved = bent = turned = 0.0
            for policy in range(policies):
                move = new[policy] - ahead[policy]
                moved += sizes[policy] * move * move
                turned -= sizes[policy] * move * (new[policy] - shares[policy])
            for row in range(rows):
                change = lack_new[row] - lack_ahead[row]
                felt = max(lack_new[row], floor[row]) - max(lack_ahead[row], floor[row])
                bent += felt * change
            if bent <= curvature * moved:
                break
            curvature *= 2
            if curvature > 4 * policies:  # No true curvature is so large, so only rounding is left.
                return 1.0

        run = 0 if turned > 0 else run + 1
        momentum = run / (run + 3)
        for policy in range(policies):
            ahead[policy] = new[policy] + momentum * (new[policy] - shares[policy])
            shares[policy] = new[policy]
        for row in range(rows):
            lack_ahead[row] = lack_new[row] + momentum * (lack_new[row] - lack[row])
        lack = lack_new
    return curvature


@_vectorised
def _step_within_simplex(start: Floats, slopes: Floats, curvature: float, sizes: Floats) -> Floats:
    """Step downhill, then to the nearest shares, a change in each counting by its size."""
    point = np.empty(len(start))
    for policy in range(len(start)):
        point[policy] = start[policy] - slopes[policy] / curvature
    level = -1e300
    while True:  # Michelot's method.
        total = give = 0.0
        for policy in range(len(point)):
            inside = point[policy] * sizes[policy] > level
            total += point[policy] if inside else 0.0
            give += 1 / sizes[policy] if inside else 0.0
        if not give or not (total - 1) / give > level:
            break
        level = (total - 1) / give
    for policy in range(len(point)):
        point[policy] = max(point[policy] - level / sizes[policy], 0.0)
    return point
