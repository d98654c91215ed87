"""Upper bounds from one cut, by the continuous knapsack problem (Dantzig 1957).

    maximise objective·x  such that  cut.weights·(base + demands·x) ≤ cut.bound,   0 ≤ x ≤ most

`most` follows from the single-class capacities.
"""

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, SingleClass
from capacity.support.arrays import Floats


class Knapsack:
    """Bounds objective·x over the x ≥ 0 that keep base + demands·x in the region.

    A cut alone proves nothing if it overlooks one of the x, however little that one is worth.

    Attributes:
        most: The most that each x can be by itself.
    """

    def __init__(self, single_class: SingleClass, base: Floats, demands: Floats) -> None:
        """Find the most that each x can be before some type passes its single-class capacity.

        `demands[i, k]` is the rate that a unit of x_k adds to type i's `base`.
        """
        self._base, self._demands = base, demands
        room = np.maximum(single_class.ceilings * (1 + ROUNDING) - base, 0.0)
        types, columns = np.nonzero(demands)
        self.most = np.full(demands.shape[1], np.inf)
        np.minimum.at(self.most, columns, room[types] / demands[types, columns])

    def ceiling(self, cut: Cut, objective: Floats) -> float:
        """Bound objective·x from above, over the x for which base + demands·x satisfies the cut.

        With one x it uses the cut alone, as a certificate does. With more, each x is also held to
        the `most` that it can be by itself, which makes a continuous knapsack problem.
        """
        if len(objective) == 1:
            return float(objective[0]) * cut.step_length(self._base, self._demands[:, 0])
        return fill(objective, cut.weights @ self._demands, self.most, cut.slack(self._base))


def fill(worths: Floats, costs: Floats, most: Floats, room: float) -> float:
    """Maximise worths·x for costs·x ≤ room and 0 ≤ x ≤ most, greedily by worth over cost.

    >>> fill(np.array([1.0, 1.0]), np.array([2.0, 1.0]), np.array([5.0, 3.0]), 7.0)
    5.0
    """
    items = zip(worths.tolist(), costs.tolist(), most.tolist(), strict=True)
    total = 0.0
    for _, worth, cost, amount in sorted((c / w, w, c, m) for w, c, m in items if w > 0):
        if cost * amount > room:
            return float(total + room / cost * worth)
        total += worth * amount
        room -= cost * amount
    return total
