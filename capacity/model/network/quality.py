"""The fidelity of a route, and the rounds of purification and the cutoff that keep it high enough.

As on a switch, each link has one number of rounds and one cutoff, whichever route takes its pairs.
They are chosen for each request's best route, so that a long detour cannot spoil the short routes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from capacity.model import fidelity
from capacity.model.hardware import Hardware
from capacity.model.link import Link
from capacity.model.purification import Purification, meets_target
from capacity.model.rounds import RequestType, choose_rounds, pair_fidelity, round_options
from capacity.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class LinkHardware(Hardware):
    """What a network's links work out to. It has no request types, whose links would be fixed."""

    @classmethod
    def of(
        cls,
        links: Sequence[Link],
        slot_seconds: float | None,
        purification: Purification | None,
        min_fidelity: float | None,
    ) -> Self:
        """Return the hardware of these links."""
        return cls(links, (), (), slot_seconds, None, None, purification, min_fidelity)

    def is_too_rare(self, request: int) -> bool:
        """Return False: a request may go round a link that makes pairs too seldom."""
        return False

    @cached_property
    def floor(self) -> float:
        """The least fidelity that `min_fidelity` and purification allow; 1/4 if any will do."""
        target = self.purification.target if self.purification else 0.0
        return max(0.25, target, self.min_fidelity or 0.0)

    @cached_property
    def is_noiseless(self) -> bool:
        """Whether every link's fresh pairs are perfect."""
        return all(each.at(0) == each.phase_at(0) == 1 for each in self._unpurified_decays)

    def swap(self, route: RequestType) -> fidelity.Swap:
        """Return all that sets a route's fidelity."""
        decays = [self._decays[j] for j in route.links]
        return fidelity.Swap(decays, route.swap_fidelity, route.parties)

    def fresh_fidelity(self, route: RequestType) -> float:
        """Return the fidelity that a route makes of fresh pairs."""
        return self.swap(route).delivers([0] * len(route.links))

    def allows(self, route: RequestType, age: int | None = None) -> bool:
        """Tell whether a route is good enough with fresh pairs.

        Given an `age`, each pair is instead as old as its link's cutoff, or else of that age.
        """
        if self.purification is not None:
            reached = [self.supplies[j].fidelity for j in route.links]
            pair = pair_fidelity(reached, route.swap_fidelity, route.parties)
            perfect = route.swap_fidelity == 1 == min(self.links[j].fidelity for j in route.links)
            if not meets_target(self.purification, pair, perfect=perfect):
                return False
        if self.min_fidelity is None:
            return True
        if age is None:
            return fidelity.meets(self.fresh_fidelity(route), self.min_fidelity)
        return fidelity.meets(fidelity.least_fidelity(self.swap(route), age), self.min_fidelity)

    def noise_costs(self) -> Floats:
        """Return costs for the links that add up to at most −log w along any chain that is allowed.

        Here w is the Werner parameter of the `floor`. A chain needs W·(1 + 2Z)/3 ≥ w, where W and Z
        are the products of its links' Werner parameters and dephasing factors. So Z ≥ (3w − 1)/2.
        On that range (1 + 2Z)/3 ≤ Z^α, the chord in logarithms, and a link costs −log(W·Z^α).
        """
        least = fidelity.werner_of(self.floor)
        least_phase = (3 * least - 1) / 2
        power = 2 / 3 if least_phase > 0 else 0.0  # The chord's limit as w tends to 1.
        if 0 < least_phase < 1:
            power = math.log(least) / math.log(least_phase)
        return negative_logs([each.at(0) * each.phase_at(0) ** power for each in self._decays])

    def at_most_rounds(self) -> Self:
        """Return the hardware with each link purified as far as it can be."""
        if self.purification is None:
            return self
        return self._with_rounds([round_options(link, None)[-1] for link in self.links])

    def with_rounds_for(self, best: Sequence[RequestType], others: Sequence[RequestType]) -> Self:
        """Choose the rounds of the links on the `best` routes, and then those of the rest."""
        if self.purification is None:
            return self
        links = list(self.links)
        for routes in (best, others):
            rounds = choose_rounds(links, routes, self.purification, self.min_fidelity, None)
            for j in {j for route in routes for j in route.links}:
                links[j] = replace(links[j], rounds=rounds[j])
        return self._with_rounds([link.rounds or 0 for link in links])

    def with_cutoff_for(self, best: Sequence[RequestType]) -> Self:
        """Give links without a cutoff the longest at which all of `best` meet `min_fidelity`."""
        if self.min_fidelity is None:
            return self
        cutoff = fidelity.longest_cutoff(map(self.swap, best), self.min_fidelity)
        if cutoff is None:
            return self
        common = f"{cutoff} slots"
        links = [replace(link, cutoff=link.cutoff or common) for link in self.stated_links]
        return replace(self, stated_links=links)

    def _with_rounds(self, rounds: Sequence[int]) -> Self:
        pairs = zip(self.stated_links, rounds, strict=True)
        return replace(self, stated_links=[replace(link, rounds=each) for link, each in pairs])


def negative_logs(factors: Sequence[float] | Floats) -> Floats:
    """Turn factors from 0 to 1, which multiply along a path, into finite costs that add."""
    costs: Floats = -np.log(np.clip(factors, 1e-300, 1.0))
    return costs
