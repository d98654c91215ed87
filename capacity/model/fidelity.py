"""The fidelity and the secret key of what a swap delivers, and the cutoff that keeps a floor.

A pair starts as a Werner state: a Bell pair with chance W = (4F − 1)/3, and otherwise maximally
mixed. In a time t, depolarising noise multiplies W by exp(−t/coherence), and dephasing multiplies
the state's off-diagonal terms by z = exp(−t/dephasing). A swap of fidelity F keeps its state with
chance (4F − 1)/3, and otherwise leaves the users' qubits maximally mixed.
"""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from capacity.model.durations import MAX_SLOTS

# A fidelity that is short of its floor by no more than rounding meets it.
_ROUNDING = 1e-15


class Decay(NamedTuple):
    """How a link's pairs age. Times are in slots, and an `age` counts from the pair's herald.

    Attributes:
        werner: The Werner parameter of a pair that has spent no time in memory.
        coherence, dephasing: The times in which W, and z, fall by 1/e. Either may be infinite.
        cutoff: The greatest age at which a pair is used, if the link states one.
        herald_age: The time that a pair has already spent in memory when it is heralded.
    """

    werner: float
    coherence: float
    cutoff: int | None
    dephasing: float = math.inf
    herald_age: float = 0.0

    def at(self, age: float) -> float:
        """Return the Werner parameter W of a pair that is `age` slots old."""
        return self.werner * math.exp(-(self.herald_age + age) / self.coherence)

    def phase_at(self, age: float) -> float:
        """Return z, the share of its off-diagonal terms that dephasing leaves such a pair."""
        return math.exp(-(self.herald_age + age) / self.dephasing)


class Swap(NamedTuple):
    """A request type, as its fidelity sees it: its links' pairs, and its `swap_fidelity`.

    `parties` is for a route of a network: see `ghz_fidelity`.
    """

    links: Sequence[Decay]
    fidelity: float = 1.0
    parties: int | None = None

    def delivers(self, ages: Sequence[float]) -> float:
        """Return the fidelity delivered when each link's pair has its age in `ages`."""
        aged = list(zip(self.links, ages, strict=True))
        phase = math.prod(link.phase_at(age) for link, age in aged)
        werners = (link.at(age) for link, age in aged)
        return ghz_fidelity(werners, phase, self.fidelity, self.parties)


def werner_of(fidelity: float) -> float:
    """Return the Werner parameter W = (4F − 1)/3."""
    return (4 * fidelity - 1) / 3


def ghz_fidelity(
    werners: Iterable[float],
    phase: float = 1.0,
    swap_fidelity: float = 1.0,
    parties: int | None = None,
) -> float:
    """Return the fidelity of the GHZ state, or Bell pair, that pairs are swapped into.

    `phase` is Z, the product of the pairs' dephasing factors z. A perfect swap gives
    (Π(1 + W)/2 + Π(1 − W)/2 + Z·ΠW)/2, and n maximally mixed qubits have a fidelity of 1/2ⁿ.

    On a switch each pair ends at a user. A route of a network gives its number of users, `parties`.
    Two are the ends of a chain, along which Werner parameters multiply. More have a link each, and
    a user at the node that swaps counts as a perfect link.

    >>> round(ghz_fidelity([0.9, 0.8]), 12)  # For two pairs this is (1 + 3·W₁·W₂)/4.
    0.79
    """
    each = list(werners)
    if parties == 2:
        each = [math.prod(each), 1.0]
    elif parties is not None:
        # The perfect link that stands for a node's `max_swaps` has no user, and is dropped.
        each = sorted([*each, 1.0])[:parties]
    unflipped = math.prod((1 + werner) / 2 for werner in each)
    flipped = math.prod((1 - werner) / 2 for werner in each)
    after_perfect_swap = (unflipped + flipped + phase * math.prod(each)) / 2
    kept = werner_of(swap_fidelity)
    return kept * after_perfect_swap + (1 - kept) * 0.5 ** len(each)


def error_rates(
    werners: Iterable[float], phase: float = 1.0, swap_fidelity: float = 1.0
) -> tuple[float, float]:
    """Return (e_X, e_Z): the chances that two users disagree when both measure X, or both Z.

    The arguments are those of `ghz_fidelity`, for two pairs. Dephasing adds errors only in X.
    """
    werner = werner_of(swap_fidelity) * math.prod(werners)
    return (1 - phase * werner) / 2, (1 - werner) / 2


def key_fraction(error_x: float, error_z: float) -> float:
    """Return the secret bits that BB84 draws from a pair: max(0, 1 − h(e_X) − h(e_Z)).

    It is the limit for a long key, with no loss to sifting (Shor and Preskill 2000).

    >>> key_fraction(0.0, 0.0), key_fraction(0.12, 0.12)
    (1.0, 0.0)
    """
    return max(0.0, 1 - _binary_entropy(error_x) - _binary_entropy(error_z))


def _binary_entropy(chance: float) -> float:
    return -sum(each * math.log2(each) for each in (chance, 1 - chance) if each > 0)


def least_fidelity(swap: Swap, common_cutoff: int) -> float:
    """Return a type's fidelity when each pair is as old as its own cutoff, or else the common."""
    return swap.delivers(
        [common_cutoff if link.cutoff is None else link.cutoff for link in swap.links]
    )


def meets(fidelity: float, floor: float) -> bool:
    """Tell whether a fidelity is as high as `min_fidelity` asks."""
    return fidelity >= floor - _ROUNDING


def longest_cutoff(types: Iterable[Swap], floor: float) -> int | None:
    """Return the longest common cutoff at which every type meets `floor`; None if any will do.

    It is 0 if some type falls short even then.
    """
    cutoff = MAX_SLOTS
    for swap in types:
        if not meets(least_fidelity(swap, cutoff), floor):
            cutoff = max(0, _first_age_short(swap, floor, cutoff) - 1)
    return None if cutoff == MAX_SLOTS else cutoff


def _first_age_short(swap: Swap, floor: float, known_short: int) -> int:
    ages = range(known_short)
    return bisect.bisect(ages, False, key=lambda age: not meets(least_fidelity(swap, age), floor))
