"""Random streams, and the random variates that the simulator needs beyond numpy's own.

A stream is named by the user's seed and a path of integers, never by the order of the work, so a
result does not depend on the number of workers.

Rare links call for Poisson and binomial counts of extreme size. numpy's samplers subtract terms as
large as the mean, or the number of trials, and older releases round 1 − p to 1. They are used where
that loses nothing. Elsewhere a limit law stands in, whose distribution function is within about
1e-6 of the true one.
"""

import secrets
from typing import Any

import numpy as np
from numpy.random import Generator, SeedSequence
from numpy.typing import ArrayLike, NDArray

from capacity.model import values
from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.switch_arrays import NONE

# The range in which numpy's samplers are trusted.
_MAX_MEAN, _MAX_TRIALS, _MIN_CHANCE = 1e10, 1e12, 1e-9

# Outside that range a binomial count is taken as normal above this variance, and Poisson below it.
_NORMAL_VARIANCE = 1e6

# Inverse transform takes a step for each success, so it draws counts with at most this mean.
_MAX_INVERTED = 20


def checked_seed(seed: object) -> int:
    """Return the user's seed, or a fresh one that is short enough to type."""
    if seed is None:
        return secrets.randbelow(10**9)
    if isinstance(seed, str) and seed.isdecimal() and len(seed) < 40:
        seed = int(seed)  # As a float, a long seed would lose its last digits.
    return values.whole(seed, "seed", least=0, most=2**64)


def branch(seed: SeedSequence | int, *path: int) -> SeedSequence:
    """Return the seed of the substream that `path` names. Different paths are independent."""
    if isinstance(seed, int):
        return SeedSequence(seed, spawn_key=path)
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))


def poisson(rng: Generator, means: Floats) -> Ints:
    """Draw a Poisson count for each mean, by a normal approximation where the mean is huge."""
    huge = means > _MAX_MEAN
    if not huge.any():
        return rng.poisson(means)
    counts = rng.poisson(np.where(huge, 0.0, means))
    # A Poisson's variance and third cumulant both equal its mean, so their ratio is 1.
    counts[huge] = _cornish_fisher(rng, means[huge], means[huge], 1.0)
    return counts


def binomial(rng: Generator, trials: ArrayLike, chances: ArrayLike) -> Ints:
    """Draw a Binomial(trials, chances) count for each entry of the two, broadcast together.

    Where the trials are too many for numpy, or the chance too small, use the normal approximation
    if the variance is large, and otherwise the Poisson approximation.
    """
    n, p = np.broadcast_arrays(np.atleast_1d(trials), np.atleast_1d(chances))
    # Count whichever outcome is the rarer, so that only a small p is extreme.
    count_failures = p > 0.5
    p = np.where(count_failures, 1 - p, p)
    means, variances = n * p, n * p * (1 - p)

    extreme = (n > _MAX_TRIALS) | (p < _MIN_CHANCE)
    counts = rng.binomial(np.where(extreme, 0, n), p)
    normal = extreme & (variances > _NORMAL_VARIANCE)
    # 1 − 2p is the binomial's third cumulant divided by its variance.
    counts[normal] = _cornish_fisher(rng, means[normal], variances[normal], 1 - 2 * p[normal])
    rare = extreme & ~normal
    counts[rare] = np.minimum(rng.poisson(means[rare]), n[rare])
    return np.where(count_failures, n - counts, counts)


def _cornish_fisher(rng: Generator, means: Floats, variances: Floats, skew: Floats | float) -> Ints:
    """Draw integers by the normal approximation, with the Cornish–Fisher correction for skewness.

    `skew` is the third cumulant divided by the variance. The whole part of the mean is added as an
    integer, since a float that large would round the rest away.
    """
    normal = rng.standard_normal(len(means))
    whole = np.floor(means)
    offsets = means - whole + np.sqrt(variances) * normal + skew * (normal**2 - 1) / 6
    counts: Ints = whole.astype(np.int64) + np.rint(offsets).astype(np.int64)
    return counts


@subroutine
def geometric(chance: float, rng: Generator) -> float:
    """Draw the number of failures before the first success, as the floor of an exponential.

    `chance` is that of success in one trial. The answer is a float, since it may be infinite.
    """
    if chance >= 1:
        return 0.0
    if chance <= 0:
        return np.inf
    return float(np.floor(rng.standard_exponential() / -np.log1p(-chance)))


@subroutine
def successes(trials: float, chance: float, rng: Generator) -> float:
    """Draw a Binomial(trials, chance) count of any size, within a kernel (Devroye 1986, X.4).

    It counts the uniform numbers under `chance`. While that is many, one of their order statistics
    is drawn, and only those on one side of it remain in doubt. The rest is by inverse transform.
    """
    # Count whichever outcome is the rarer, so that only a small chance is extreme.
    count, sign = (trials, -1) if chance > 0.5 else (0.0, 1)
    chance = min(chance, 1 - chance)
    while trials * chance > _MAX_INVERTED:
        rank = np.floor(trials * chance)
        cut = rng.beta(rank, trials + 1 - rank)
        if cut <= chance:
            count += sign * rank
            trials, chance = trials - rank, (chance - cut) / (1 - cut)
        else:  # Few lie between `chance` and the cut, so count those, and take them away.
            count, sign = count + sign * (rank - 1), -sign
            trials, chance = rank - 1, (cut - chance) / cut
    if not trials or chance <= 0:
        return count
    found, term, point = 0, np.exp(trials * np.log1p(-chance)), rng.random()
    while point > term > 0 and found < trials:
        point -= term
        term *= (trials - found) / (found + 1) * chance / (1 - chance)
        found += 1
    return count + sign * found


@subroutine
def count_below(ascending: NDArray[Any], value: Any) -> int:
    """Count the entries of a sorted array that are less than `value`, by binary search.

    This is np.searchsorted, which takes ten times as long to compile.
    """
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        below = ascending[np.uint64(middle)] < value
        low, high = (middle + 1, high) if below else (low, middle)
    return low


def new_sum_tree(weights: Floats) -> Floats:
    """Return a sum tree: a discrete distribution that can be changed, or sampled, in log time.

    It is a binary heap in which node k is the sum of nodes 2k and 2k + 1. The weights are the
    leaves, in the second half of the array, and node 1 is their total (Wong and Easton 1980).
    """
    leaves = 1 << (len(weights) - 1).bit_length()  # The next power of two.
    levels = [np.pad(weights, (0, leaves - len(weights)))]
    while len(levels[-1]) > 1:
        levels.append(levels[-1][::2] + levels[-1][1::2])
    return np.concatenate([np.zeros(1), *reversed(levels)])


@subroutine
def set_leaf(tree: Floats, leaf: int, weight: float) -> None:
    """Change one weight in a sum tree, where node k is the sum of nodes 2k and 2k + 1.

    Each sum above the leaf is added up afresh, so rounding errors cannot gather.
    """
    node = len(tree) // 2 + leaf
    tree[np.uint64(node)] = weight
    while node > 1:
        sibling = node ^ 1  # 2k + 1 for 2k, and 2k for 2k + 1.
        weight += tree[np.uint64(sibling)]
        node //= 2
        tree[np.uint64(node)] = weight


@subroutine
def find_leaf(tree: Floats, point: float) -> int:
    """Lay a sum tree's weights end to end, and return the one at `point`; NONE if past them all.

    With a uniform `point`, this samples a leaf by inverse transform. Node k of the tree is the sum
    of nodes 2k and 2k + 1, and the leaves are its second half.
    """
    if point >= tree[1]:
        return NONE
    node = 1
    while node < len(tree) // 2:
        left, right = tree[np.uint64(2 * node)], tree[np.uint64(2 * node + 1)]
        go_right = (point >= left) & (right > 0)  # Rounding must not lead to a weight of 0.
        point -= left * go_right
        node = 2 * node + go_right
    return node - len(tree) // 2
