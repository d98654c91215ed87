"""What a link hands to the swap in a slot. Solvers and simulators see a link only as this."""

import sys
from dataclasses import dataclass
from functools import reduce

import numpy as np

from capacity.model.link import MAX_CHANNELS, Link, most_possible, raw_pairs, raw_pairs_slope
from capacity.model.purification import Purification, after_round, rounds_beside_equal, run_rounds
from capacity.support.arrays import Floats, frozen
from capacity.support.text import count

# Counts whose total contribution is this far below rounding error are merged into a lower count,
# so that a link of 100 weak channels has about 20 states and not 101.
NEGLIGIBLE = 1e-18

# Stands for a positive chance that is too small for a double.
UNDERFLOWED = sys.float_info.min


@dataclass(frozen=True, eq=False)
class Supply:
    """The usable pairs of one link.

    Attributes:
        distribution: The chances of 0, 1, 2, … usable pairs in a slot. The last is never zero, so
            a link that gives nothing has the one entry 1.
        rounds: The rounds of purification needed, or None if no number of them is enough.
        successes: For each of those rounds, a couple's chance of success.
        fidelity: The fidelity after those rounds.
        pair_yield: Usable pairs for each pair made, on average.
        problem: Why the link gives nothing, in words, if that is so.
    """

    distribution: Floats
    rounds: int | None
    successes: tuple[float, ...]
    fidelity: float
    pair_yield: float
    problem: str | None

    @property
    def most(self) -> int:
        """The most usable pairs in a slot."""
        return len(self.distribution) - 1

    @property
    def mean(self) -> float:
        """The mean number of usable pairs in a slot."""
        return _mean(self.distribution)


def supply_of(
    link: Link, purification: Purification | None, free: int = MAX_CHANNELS, batch: int = 1
) -> Supply:
    """Work a link's hardware out to its usable pairs, in a slot with `free` memories.

    A link that states no `rounds` is purified as for a partner like itself. `batch` is the most
    pairs that one request takes of it, which are never too unlikely to count.
    """
    successes, fidelity = tuple[float, ...](), link.fidelity
    if purification is not None:
        if (rounds := _rounds(link, purification)) is None:
            problem: str | None = _unreachable(link, purification)
            return Supply(frozen(np.ones(1)), None, (), fidelity, 0.0, problem)
        successes, (*_, fidelity) = run_rounds(purification.protocol, fidelity, rounds)
    raw, most_made = raw_pairs(link, free), most_possible(link, free)
    usable = reduce(after_round, successes, raw)
    # If a chance that underflows passed for an impossibility, it would "prove" a margin of 0.
    needed = min(batch, most_made >> len(successes))
    if not usable[needed:].any():
        usable[needed] = UNDERFLOWED
    usable = _without_tail(usable, batch)
    problem = None
    if not most_made:
        problem = f"link {link.name} never makes a pair"
    elif len(usable) == 1:
        problem = (
            f"link {link.name} needs {count(len(successes), 'round')} of purification, which takes "
            f"{count(2 ** len(successes), 'pair')} in one slot, and it makes at most {most_made}"
        )
    pair_yield = 0.0 if problem else _mean(usable) / max(_mean(raw), UNDERFLOWED)
    return Supply(frozen(usable), len(successes), successes, fidelity, pair_yield, problem)


def supply_slope(link: Link, purification: Purification | None, free: int = MAX_CHANNELS) -> Floats:
    """Return the derivative of each chance of 0, 1, 2, … usable pairs in the link's p."""
    supply = supply_of(link, purification, free)
    if supply.rounds is None:
        return np.zeros(1)
    return reduce(after_round, supply.successes, raw_pairs_slope(link, free))


def folded(chances: Floats, most: int) -> Floats:
    """Return chances, or their derivatives, for 0 … `most` pairs. More count as `most`."""
    padded = np.append(chances, np.zeros(max(0, most - len(chances))))
    return np.append(padded[:most], padded[most:].sum())


def _rounds(link: Link, purification: Purification) -> int | None:
    return rounds_beside_equal(purification, link.fidelity) if link.rounds is None else link.rounds


def _unreachable(link: Link, purification: Purification) -> str:
    if link.fidelity <= 0.5:
        reason = "purification improves only fidelities above 0.5"
    elif purification.target == 1:
        reason = "no number of rounds makes a noisy pair perfect"
    else:
        reason = "that would take more rounds than any link has pairs for"
    return (
        f"link {link.name} cannot be purified from fidelity {link.fidelity:g} to the "
        f"{purification.link_target:.4g} that a target of {purification.target:g} needs: {reason}"
    )


def _mean(distribution: Floats) -> float:
    return float(distribution @ np.arange(len(distribution)))


def _without_tail(distribution: Floats, batch: int) -> Floats:
    at_least = np.cumsum(distribution[::-1])[::-1]
    pairs_from = np.cumsum(at_least[::-1])[::-1]
    useful = max(1, min(batch, np.flatnonzero(distribution)[-1]))
    kept = int(np.count_nonzero(pairs_from > NEGLIGIBLE * distribution[useful:].sum()))
    return np.append(distribution[: kept - 1], min(1.0, at_least[kept - 1]))
