"""Upper bounds for a pool of M memories: memory time, the switch with no pool, and their sums.

**Memory time.** Given m memories for a slot, link j makes f_j(m) usable pairs on average. So a pair
takes at least t_j = min_m m/f_j(m) memory-slots to make, and there are M in each slot:

    Σ_i c_i·λ_i ≤ M,   where c_i = (Σ of t_j over the links of type i)/q_i.

**No pool.** Give each link the lesser of its buffer and M. That switch can do all that the pooled
one can, since it can discard the pairs that its extra tries make. Call its support function h₀.

**Both,** by Lagrangian relaxation: for any price μ ≥ 0 of a memory-slot,

    h(w) ≤ μ·M + h₀(max(w − μ·c, 0)).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group, group_of
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.model import StoredModel
from capacity.model import hardware_of
from capacity.model.pool import without_pool
from capacity.support.arrays import Floats

# Covers the rounding of a link's mean pairs, and of the few sums and products that are made of it.
_ROUNDED_UP = 1 + 2e-13

# If pricing the switch with no pool costs more microseconds than this, only rays are shot in it.
_MOST_MICROSECONDS = 1e5


def memory_slots_a_pair(group: Group) -> Floats:
    """Return for each link the fewest memory-slots that a usable pair takes to make, on average.

    With no purification the first memory yields most, whether the link has channels or `pairs`.
    Purification needs several pairs in one slot, so then every number of memories is tried.
    """
    hardware, slots = hardware_of(group.switch), []
    for link, width in zip(group.links, group.widths.tolist(), strict=True):
        most = min(width, group.memories or width) if hardware.supplies[link].successes else 1
        made = (hardware.chances(link, given) for given in range(1, most + 1))
        means = np.array([chances @ np.arange(len(chances)) for chances in made])
        slots.append(1 / (means / np.arange(1, most + 1)).max())
    return np.array(slots)


@dataclass(frozen=True, eq=False)
class _PoolWitness:
    """The reason for a cut: a `price` of memory time, and any cut of the `unpooled` group."""

    price: float
    unpooled: Group
    cut: Cut | None

    def entry(self) -> dict[str, Any]:
        """Write the price into a certificate, with the other cut's weights and its own witness."""
        entry: dict[str, Any] = {"kind": "memories", "price": self.price}
        if self.cut is not None and self.cut.witness is not None:
            entry["weights"] = self.unpooled.spread(self.cut.weights).tolist()
            entry["witness"] = self.cut.witness.entry()
        return entry


class Relaxation:
    """Makes the cuts of one pooled group.

    Attributes:
        solver: The stored model's solver for the same types with no pool.
        costs: c, the memory-slots that it takes to serve a request of each type.
        ceilings: For each type, a bound on what it can be served alone.
    """

    def __init__(self, group: Group) -> None:
        self.group, self._pool, switch = group, group.memories or 0, group.switch
        unpooled = without_pool(switch, [self._pool] * len(switch.links))
        self.solver = StoredModel().solver(group_of(unpooled, group.requests))
        self.costs: Floats = group.needs @ memory_slots_a_pair(group) / group.q
        self._by_time, self._unpooled = self._pool / self.costs, self.solver.single_class.ceilings
        self.ceilings: Floats = np.minimum(self._by_time, self._unpooled) * _ROUNDED_UP

    def combined(self, price: float, cut: Cut | None = None) -> Cut:
        """Return `price` times the inequality of memory time, plus any `cut` with no pool."""
        weights, bound = price * self.costs, price * self._pool
        if cut is not None:
            weights, bound = weights + cut.weights, bound + cut.bound
        return Cut(weights, bound * _ROUNDED_UP, _PoolWitness(price, self.solver.group, cut))

    def cut_alone(self, request: int) -> Cut:
        """Return the cut λ ≤ its ceiling, for the group's type number `request`."""
        if self._by_time[request] < self._unpooled[request]:
            witness = self.combined(1.0).witness
        else:
            witness = self.combined(0.0, self.solver.single_class.cut(request)).witness
        return Cut(self.group.unit_vector(request), float(self.ceilings[request]), witness)

    def cut(self, weights: Floats, *, quick: bool) -> Cut:
        """Return the best cut at `weights` among a few prices; if `quick`, by memory time alone."""
        highest = float((weights / self.costs).max())  # At this price no weight is left over.
        cuts = [self.combined(highest)]
        if not quick and highest and self.solver.oracle.microseconds <= _MOST_MICROSECONDS:
            for price in {0.0, self._fluid_price(weights)}:
                if price < highest * (1 - 1e-9):
                    rest = np.maximum(weights - price * self.costs, 0.0)
                    cut = self.solver.cut(rest)  # Its weights are `rest` in some other unit.
                    cuts.append(self.combined(price, cut.scaled(cut.weights.max() / rest.max())))
        best = min(cuts, key=lambda cut: cut.bound)
        # Lowering weights keeps a cut valid.
        return Cut(np.minimum(best.weights, weights), best.bound, best.witness)

    def _fluid_price(self, weights: Floats) -> float:
        """Return the dual price of memory time in an LP that is quick to solve.

        It maximises weights·λ within memory time, the pairs that each link makes, and the ceilings,
        which are its units for λ.
        """
        group = self.group
        made = np.array([group.switch.supplies[link].mean for link in group.links])
        loads = np.vstack([self.costs / self._pool, group.needs.T / group.q / made[:, None]])
        rows = [(np.flatnonzero(row), row[row > 0]) for row in loads * self.ceilings]
        _, prices = solve_packing_lp(weights * self.ceilings, rows, np.ones(len(rows)))
        return float(prices[0]) / self._pool
