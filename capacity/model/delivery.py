"""What becomes of a type's successful swaps: their fidelity, and any purification after them."""

from dataclasses import dataclass

import numpy as np

from capacity.model import fidelity
from capacity.model.purification import (
    Purification,
    kept_on_average,
    meets_target,
    rounds_to,
    run_rounds,
)
from capacity.model.request import Request, parties_of
from capacity.model.rounds import pair_fidelity
from capacity.support.arrays import Floats
from capacity.support.errors import InputError


class UnpurifiableError(InputError):
    """Three or more users need purification after the swap, which is modelled only for pairs."""


@dataclass(frozen=True)
class Delivery:
    """What one request type's users receive.

    Attributes:
        fidelity: That of the Bell pair or GHZ state, when it is made from fresh pairs.
        successes: For each round of purification after the swap, a couple's chance of success.
        problem: Why it falls short of the target, in words, if it does.
    """

    fidelity: float
    successes: tuple[float, ...] = ()
    problem: str | None = None

    @property
    def batch(self) -> int:
        """The fewest swaps in one slot that can serve a request."""
        return 1 << len(self.successes)

    def served(self, q: float, most: int) -> Floats:
        """Return the mean requests served by attempting 0 … `most` swaps in one slot."""
        if not self.successes:
            return q * np.arange(most + 1.0)
        return _thinned(kept_on_average(self.successes, most), q)

    def served_slope(self, q: float, most: int) -> Floats:
        """Return the derivative of `served` in q."""
        one_more = np.diff(kept_on_average(self.successes, most))
        return np.append(0.0, np.arange(1, most + 1) * _thinned(one_more, q))


def purified_delivery(
    fidelities: list[float], request: Request, purification: Purification, *, perfect: bool
) -> Delivery:
    """Work out what a swap of Werner pairs of these fidelities delivers, under a target.

    The type is `perfect` if neither its links nor its swap have any noise.
    """
    werners = map(fidelity.werner_of, fidelities)
    swap_fidelity, parties = request.swap_fidelity, parties_of(request)
    swapped = fidelity.ghz_fidelity(werners, 1.0, swap_fidelity, parties)
    pair, target = pair_fidelity(fidelities, swap_fidelity, parties), purification.target
    if purification.stage == "after" and len(fidelities) == 1:
        pair = swapped
    if meets_target(purification, pair, perfect=perfect):
        return Delivery(swapped)
    if purification.stage == "before":
        return Delivery(swapped, problem=f"it falls short of target = {target:g}")
    if len(fidelities) > 2:
        raise UnpurifiableError(
            f'stage = "after" purifies only pairs, and two of these {len(fidelities)} users would '
            f'share a fidelity of {pair:.4g}, under target = {target:g}. Use stage = "before", or '
            "give their links rounds."
        )
    if (rounds := rounds_to(purification.protocol, pair, target)) is None:
        reason = f"its swaps give a fidelity of {pair:.4g}, which no number of rounds of "
        return Delivery(swapped, problem=f"{reason}purification brings to target = {target:g}")
    successes, reached = run_rounds(purification.protocol, pair, rounds)
    return Delivery(reached[-1], successes)


def _thinned(worths: Floats, chance: float) -> Floats:
    """For each n, return the mean of worths[k] when k is Binomial(n, chance)."""
    means = np.empty(len(worths))
    for n in range(len(means)):
        means[n] = worths[0]
        worths = (1 - chance) * worths[:-1] + chance * worths[1:]
    return means
