"""The fidelity of what a swap delivers, and the cutoff that keeps it above a floor."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from capacity.model.durations import MAX_SLOTS

# A fidelity that is short of its floor by no more than rounding meets it.
_ROUNDING = 1e-15


class Decay(NamedTuple):
    """A link's pairs: their Werner parameter when fresh, and its time constant in slots."""

    werner: float
    coherence: float
    cutoff: int | None

    def at(self, age: float) -> float:
        """Return the Werner parameter of a pair that is `age` slots old."""
        return self.werner * math.exp(-age / self.coherence)


def werner_of(fidelity: float) -> float:
    """Return the Werner parameter W = (4F − 1)/3."""
    return (4 * fidelity - 1) / 3


def ghz_fidelity(werners: Iterable[float]) -> float:
    """Return the fidelity of the GHZ state, or Bell pair, that Werner pairs are swapped into.

    >>> round(ghz_fidelity([0.9, 0.8]), 12)  # For two pairs this is (1 + 3·W₁·W₂)/4.
    0.79
    """
    each = list(werners)
    unflipped = math.prod((1 + werner) / 2 for werner in each)
    flipped = math.prod((1 - werner) / 2 for werner in each)
    return (unflipped + flipped + math.prod(each)) / 2


def least_fidelity(links: Iterable[Decay], common_cutoff: int) -> float:
    """Return a type's fidelity when each pair is as old as its own cutoff, or else the common."""
    return ghz_fidelity(
        link.at(common_cutoff if link.cutoff is None else link.cutoff) for link in links
    )


def meets(fidelity: float, floor: float) -> bool:
    """Tell whether a fidelity is as high as `min_fidelity` asks."""
    return fidelity >= floor - _ROUNDING


def longest_cutoff(types: Iterable[Sequence[Decay]], floor: float) -> int | None:
    """Return the longest common cutoff at which every type meets `floor`; None if any will do.

    It is 0 if some type falls short even then.
    """
    cutoff = MAX_SLOTS
    for links in types:
        if not meets(least_fidelity(links, cutoff), floor):
            cutoff = max(0, _first_age_short(links, floor, cutoff) - 1)
    return None if cutoff == MAX_SLOTS else cutoff


def _first_age_short(links: Sequence[Decay], floor: float, known_short: int) -> int:
    ages = range(known_short)
    return bisect.bisect(ages, False, key=lambda age: not meets(least_fidelity(links, age), floor))
