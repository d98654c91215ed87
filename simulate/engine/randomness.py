"""Poisson and binomial counts that stay right at the sizes that rare links call for.

numpy's samplers subtract terms as large as the mean, or the number of trials, and older releases
round 1 − p to 1. They are used where that loses nothing. Elsewhere a limit law stands in, whose
distribution function is within about 1e-6 of the true one.
"""

import secrets

import numpy as np
from numpy.random import Generator, SeedSequence
from numpy.typing import ArrayLike

from capacity.model import values
from capacity.support.arrays import Floats, Ints

_MOST_MEAN, _MOST_TRIALS, _LEAST_CHANCE = 1e10, 1e12, 1e-9
_NEARLY_NORMAL_VARIANCE = 1e6


def poisson(rng: Generator, means: Floats) -> Ints:
    """Draw a Poisson count for each mean."""
    huge = means > _MOST_MEAN
    if not huge.any():
        return rng.poisson(means)
    counts = rng.poisson(np.where(huge, 0.0, means))
    counts[huge] = _nearly_normal(rng, means[huge], means[huge], 1.0)
    return counts


def binomial(rng: Generator, trials: ArrayLike, chances: ArrayLike) -> Ints:
    """Draw a binomial count for each number of trials and chance, which broadcast together."""
    n, p = np.broadcast_arrays(np.atleast_1d(trials), np.atleast_1d(chances))
    likely = p > 0.5
    p = np.where(likely, 1 - p, p)
    means, variances = n * p, n * p * (1 - p)
    extreme = (n > _MOST_TRIALS) | (p < _LEAST_CHANCE)
    counts = rng.binomial(np.where(extreme, 0, n), p)
    wide = extreme & (variances > _NEARLY_NORMAL_VARIANCE)
    counts[wide] = _nearly_normal(rng, means[wide], variances[wide], 1 - 2 * p[wide])
    rare = extreme & ~wide
    counts[rare] = np.minimum(rng.poisson(means[rare]), n[rare])
    return np.where(likely, n - counts, counts)


def _nearly_normal(rng: Generator, means: Floats, variances: Floats, lean: Floats | float) -> Ints:
    """Draw by the Cornish–Fisher expansion. `lean` is the third cumulant over the variance."""
    normal = rng.standard_normal(len(means))
    whole = np.floor(means)
    offsets = means - whole + np.sqrt(variances) * normal + lean * (normal**2 - 1) / 6
    counts: Ints = whole.astype(np.int64) + np.rint(offsets).astype(np.int64)
    return counts


def checked_seed(seed: object) -> int:
    """Return the user's seed, or a fresh one that is short enough to type."""
    if seed is None:
        return secrets.randbelow(10**9)
    if isinstance(seed, str) and seed.isdecimal() and len(seed) < 40:
        seed = int(seed)  # As a float, a long seed would lose its last digits.
    return values.whole(seed, "seed", least=0, most=2**64)


def branch(seed: SeedSequence | int, *path: int) -> SeedSequence:
    """Return the independent stream at `path` below `seed`."""
    if isinstance(seed, int):
        return SeedSequence(seed, spawn_key=path)
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))
