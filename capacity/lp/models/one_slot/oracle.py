"""The oracle whose rule picks the heaviest matching in every state, and so reaches h exactly."""

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.one_slot.matcher import Matcher, Precision
from capacity.lp.models.one_slot.policies import MatchingPolicy, OneSlotSingleClass
from capacity.lp.protocols import Oracle, Priced
from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats

# Single precision doubles the speed of choosing. From this many states on, that repays compiling.
_SINGLE_FROM = 2**16


class OneSlotOracle(Oracle):
    """The exact oracle of a group whose pairs last one slot."""

    exact = True

    def __init__(self, group: Group) -> None:
        self.group = group
        self._matcher = Matcher(group)
        self.single_class = OneSlotSingleClass(group)
        self.size = self._matcher.size
        self.microseconds = 50 + self.size / 120

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Answer exactly, for these weights or for ones within `leeway` that are quicker."""
        gains = weights * self.group.q
        unit = gains.max() or 1.0
        gains, precision = self._quickest(gains / unit, tolerance / unit)
        tried, service = self._matcher.best(gains, precision)
        answered = gains / self.group.q
        cut = Cut(answered, float(answered @ service))
        return Priced(MatchingPolicy(tried, gains, service), cut)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate the mean weight of the best matching, on the links that `plan` tries."""
        links = self.group.links
        everything = np.ones(len(links), dtype=bool)
        trials = np.array([getattr(policy, "tried", everything) for policy in mixture.policies])
        rises = [rise_of(self.group.switch, link) for link in links]
        slopes = np.zeros(len(links))
        for tried in np.unique(trials, axis=0):
            share = mixture.shares[(trials == tried).all(axis=1)].sum()
            worths = self._matcher.worth_of_pairs(weights, tried)
            for link, (worth, rise) in enumerate(zip(worths, rises, strict=True)):
                slopes[link] += share * (worth - worth[0]) @ rise
        return slopes

    def _quickest(self, gains: Floats, tolerance: float) -> tuple[Floats, Precision]:
        """Round gains of at most 1 for single precision, if no rates' worth moves by `leeway`."""
        if not tolerance or self.size < _SINGLE_FROM:
            return gains, np.float64
        # A slot's worth of whole multiples of this add up exactly in the 24 bits of a single.
        grain = 2.0 ** (self.group.most_swaps.bit_length() - 24)
        rounded = np.ceil(gains / grain) * grain
        moved = (rounded - gains) / self.group.q @ self.single_class.rates
        return (rounded, np.float32) if moved <= tolerance else (gains, np.float64)


def rise_of(switch: Switch, link: int) -> Floats:
    """Return the derivative of a link's distribution, its tail merged as the supply's is."""
    return hardware_of(switch).slope(link)
