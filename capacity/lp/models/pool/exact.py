"""Exact pricing of a small pooled group, by policy iteration (Howard 1960) on its listed MDP.

    g + V = T·V,   where T takes the best option of each stage of a slot, the last stage first.

V has a relative value for each state at the end of a slot, and g is the gain. Neither bound rests
on the accuracy of a solver:

- For any V, no policy gains more than the largest Bellman residual T·V − V (Odoni 1969).
- A policy's shares of the states are checked to have inflow ≥ outflow in all but the empty one.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NoReturn

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.pool.divisions import Divider
from capacity.lp.models.pool.oracle import PoolSingleClass
from capacity.lp.models.pool.relaxation import Relaxation
from capacity.lp.models.pool.stages import Matrix, PoolMDP
from capacity.lp.models.stored.link_chain import off_diagonal
from capacity.lp.models.stored.policies import achievable_distribution
from capacity.lp.protocols import Oracle, Priced
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError

_MOST_ITERATIONS = 60

# An option replaces the one in use only if it is better by this share, so that ties cannot cycle.
_BETTER = 1e-15

# A policy is evaluated as if it now and then dropped every pair, so that its equations have one
# solution. The chance is these multiples of a state's chance of changing, and of the gain.
_RESTART_AS_CHANGE, _RESTART_AS_GAIN = 1e-14, 1e-11

# A policy with several recurrent classes then has values so large that their differences are lost.
# It is known by values this many times what its pairs could earn, and restarts more often instead.
_TOO_LARGE, _OFTEN_AS_GAIN = 100.0, 1e-3


class NotWritten:
    """The evidence of the method "enumerate" for a pool, which is checked but not written out."""

    def entry(self) -> NoReturn:
        """Refuse to go into a certificate or a table."""
        raise InputError(
            'the method "enumerate" moves the memories of a pool from slot to slot, and such a '
            'schedule cannot be certified or exported. Use "auto", whose bounds may be wider.'
        )


@dataclass(frozen=True, eq=False)
class ListedPolicy:
    """A policy of the listed MDP, of which only the proved `service` is kept."""

    service: Floats

    def turn(self, group: Group) -> NoReturn:
        """Refuse to go into a certificate."""
        NotWritten().entry()


class ExactPoolOracle(Oracle):
    """Prices over every way to give out the memories in every state."""

    exact = True
    iterative = True

    def __init__(self, group: Group) -> None:
        """List the MDP, and start from the policy that takes the first option everywhere."""
        self.group, self._stages = group, PoolMDP(group).stages
        self.single_class = PoolSingleClass(Divider(group), Relaxation(group))
        self.size = len(self._stages[0].starts)
        self.microseconds = 1e3 + 100 * self.size
        # For each stage and each of its states, the option that is taken.
        self._choices: list[Ints] = [stage.starts for stage in self._stages]
        # Every sum has only positive terms, so each adds at most one rounding error to the result.
        # A chance is a product, with a few errors for each link and for each pair that may be lost.
        terms = sum(int(np.diff(stage.outcomes.indptr).max()) for stage in self._stages)
        self._rounding = 2.0**-53 * (terms + 4 * (len(group.links) + len(self._stages)))

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Maximise weights·λ, starting from the last policy. `tolerance` is not used."""
        rewards = np.append(weights * self.group.q, 0.0)  # The last is for the swap −1, of no type.
        unit = float(rewards.max())
        # The gain of the best type alone, in swaps of the best-paid type a slot.
        gain = float((weights * self.single_class.rates).max()) / unit if unit else 1.0
        bound = np.inf
        for _ in range(_MOST_ITERATIONS):
            values = self._evaluate(rewards, _RESTART_AS_GAIN * gain)
            # A slot has a stage for each pair that can be held.
            if abs(values).max() > _TOO_LARGE * unit * len(self._stages):
                values = self._evaluate(rewards, _OFTEN_AS_GAIN * gain)
            residual, changed = self._improve(rewards, values)
            bound = min(bound, residual)
            if not changed:
                break
        return Priced(ListedPolicy(self._service()), Cut(weights, bound, NotWritten()))

    def _steps(self) -> list[Matrix]:
        """Return each stage's transition matrix under the current policy."""
        pairs = zip(self._stages, self._choices, strict=True)
        return [stage.outcomes[chosen] for stage, chosen in pairs]

    def _transitions(self) -> Matrix:
        """Return the current policy's transition matrix over a whole slot."""
        # The last stages have one entry in a row, so the product is cheapest from that end.
        return reduce(lambda later, step: step @ later, reversed(self._steps()))

    def _evaluate(self, rewards: Floats, restart: float) -> Floats:
        """Return the current policy's relative values V, with V = 0 in the empty state, number 0.

        They solve g + (I − P)·V = r. The diagonal of I − P is found as each state's chance of
        changing, which keeps its digits when links are seldom up. `restart` is added to it.
        """
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        reward = np.zeros(self.size)
        for stage, chosen in zip(self._stages[::-1], self._choices[::-1], strict=True):
            reward = (rewards[stage.swapped] + stage.outcomes @ reward)[chosen]
        changes = off_diagonal(self._transitions())
        leaving = changes.sum(axis=1) * (1 + _RESTART_AS_CHANGE) + restart
        # The unknowns are g, in the place of the empty state's value, and the other values.
        by_values = (sparse.diags_array(leaving) - changes).tocsc()[:, 1:]
        system = sparse.hstack([np.ones((self.size, 1)), by_values], format="csc")

        def values_for(right_side: Floats) -> Floats:
            # Any finite values give a true bound, so a failed solve costs only accuracy.
            solution = np.nan_to_num(spsolve(system, right_side), posinf=0.0, neginf=0.0)
            return np.append(0.0, solution[1:])

        # The residual errs by a share of each state's value, which may be far above the gain. A
        # bonus of that size lowers the residual there. Such states are rare, so g hardly rises.
        bonus = 2 * (self._rounding + _RESTART_AS_CHANGE) * abs(values_for(reward))
        return values_for(reward + bonus)

    def _improve(self, rewards: Floats, values: Floats) -> tuple[float, bool]:
        """Take the best options for `values`. Return the Bellman residual, and whether any changed.

        The residual is the largest over the states, rounded up. Its sums have no negative term,
        since the discards come first, and they can reach the empty state's value of 0.
        """
        best, changed = values, False
        for k, stage in reversed(list(enumerate(self._stages))):
            worth = rewards[stage.swapped] + stage.outcomes @ best
            best = np.maximum.reduceat(worth, stage.starts)
            better = best - worth[self._choices[k]] > _BETTER * abs(best)
            options = np.flatnonzero(worth == best[stage.states])
            first_best = options[np.unique(stage.states[options], return_index=True)[1]]
            self._choices[k] = np.where(better, first_best, self._choices[k])
            changed |= bool(better.any())
        return float((best * (1 + self._rounding) - values).max()), changed

    def _service(self) -> Floats:
        """Return the rates that the current policy is proved to serve, from the empty state on."""
        from scipy.sparse.csgraph import breadth_first_order

        transitions = self._transitions()
        # A product adds up at most a term for each state.
        rounding = self._rounding + 2.0**-53 * self.size
        reached = breadth_first_order(transitions > 0, 0, return_predecessors=False)
        flow = np.zeros(self.size)
        flow[reached] = achievable_distribution(transitions[reached][:, reached], rounding)
        flow /= flow.sum()
        swaps = np.zeros(len(self.group.requests) + 1)
        for stage, chosen, step in zip(self._stages, self._choices, self._steps(), strict=True):
            np.add.at(swaps, stage.swapped[chosen], flow)
            flow = flow @ step
        service: Floats = self.group.q * swaps[:-1] * (1 - len(self._stages) * rounding)
        return service

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> NoReturn:
        """Refuse: slopes are taken of the default method's policies, which are kept in full."""
        raise InputError('the method "enumerate" gives no slopes for a pool of memories.')
