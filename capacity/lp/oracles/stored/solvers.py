"""Solving blocks, with a store of the chains that have been built."""

from collections import OrderedDict

import numpy as np

from capacity.lp.oracles.stored.designs import Block, Design
from capacity.lp.oracles.stored.iteration import Iteration, Solution, Stationary
from capacity.lp.oracles.stored.limits import Limit, Values
from capacity.lp.oracles.stored.rules import GreedyPolicy
from capacity.support.arrays import Floats

# The chains kept take about six bytes for each step of work: some 250 MB.
_WORK_KEPT = 4e7
_CHAINS_KEPT = 2_000


class Solvers:
    """Policy iteration for any block. Blocks of equal design share a chain and its last answer."""

    def __init__(self) -> None:
        self._iterations: OrderedDict[Design, Iteration] = OrderedDict()
        self._last: dict[Design, tuple[Floats, float, Solution]] = {}
        self._proved: dict[Design, tuple[Solution, Stationary]] = {}
        self._work = 0.0

    def iteration(self, design: Design) -> Iteration:
        """Return the design's iteration, and forget the least used to make room for it."""
        if design not in self._iterations:
            self._work += design.work
            while self._iterations and (
                self._work > _WORK_KEPT or len(self._iterations) > _CHAINS_KEPT
            ):
                old, _ = self._iterations.popitem(last=False)
                self._work -= old.work
                self._last.pop(old, None)
                self._proved.pop(old, None)
            self._iterations[design] = Iteration(design)
        self._iterations.move_to_end(design)
        return self._iterations[design]

    def solve(self, design: Design, gains: Floats, leeway: float = 0.0) -> Solution:
        """Solve a design, unless that is what was last done."""
        last = self._last.get(design)
        if last is None or last[1] > leeway or not np.array_equal(last[0], gains):
            last = self._last[design] = gains, leeway, self.iteration(design).solve(gains, leeway)
        return last[2]

    def policy(self, block: Block, gains: Floats, leeway: float = 0.0) -> GreedyPolicy:
        """Return the best policy for a block whose design the switch can run."""
        design, solution = block.design, self.solve(block.design, gains, leeway)
        if design not in self._proved or self._proved[design][0] is not solution:
            self._proved[design] = solution, self.iteration(design).stationary(solution)
        return GreedyPolicy(block, self._proved[design][1], solution.choices)

    def limit(self, block: Block, gains: Floats, leeway: float = 0.0) -> Limit:
        """Return the limit for a block whose design can do all that the switch can."""
        solution = self.solve(block.design, gains, leeway)
        return Limit(block.requests, gains, solution.bound, Values(block, solution.values))
