"""Policy iteration on one design, and the two proofs that come out of it.

For any values V at all, no policy gains more at a look than the largest (PU − V)(x). That bound is
computed with its rounding error added. So that the error does not show in it, the policy is paid a
bonus of twice that error, which costs the gain only its mean.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.lp.oracles.stored.balance import Balance
from capacity.lp.oracles.stored.chain import Chain
from capacity.lp.oracles.stored.designs import Design
from capacity.lp.oracles.stored.kernels import Choices
from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints

# How near the bound must come to the policy's gain, relatively.
_ACCURACY = 2e-11

_MOST_POLICIES = 300

# Give up after this many policies that improve neither the gain nor the bound.
_PATIENCE = 6


class Solution(NamedTuple):
    """A good policy for some gains, and the proof that none is much better.

    Attributes:
        bound: No policy gains more in a slot.
        values: The V that proves it.
        gain: About what this policy gains in a slot.
    """

    bound: float
    values: Floats
    gain: float
    choices: Choices
    balance: Balance


class Stationary(NamedTuple):
    """Achievable shares of the looks after which `states` are kept, and the swaps in a slot."""

    states: Ints
    shares: Floats
    swaps: Floats


class Iteration:
    """Solves one design for one set of gains after another, each from where the last ended."""

    def __init__(self, design: Design) -> None:
        self.chain = chain = Chain(design)
        self._limited = design.max_swaps is not None
        self._values, self._gain = np.zeros(chain.size), 0.0
        up = [link.matrix[[0], 1:].sum() for link in chain.links]
        self._at_once = np.array([math.prod(up[link] for link in links) for links in design.needs])
        self._uses = np.array(
            [[link in links for links in design.needs] for link in range(len(up))]
        ).reshape(len(up), len(design.needs))

    def solve(self, gains: Floats, leeway: float = 0.0) -> Solution:
        """Find a policy whose gain in a slot is within `leeway` of the best, if it can be done."""
        chain, stride = self.chain, self.chain.design.stride
        unit = math.ldexp(1.0, math.frexp(gains.max())[1])  # A power of two divides exactly.
        gains, leeway = gains / unit, leeway / unit * stride
        # Nothing depends on a link that no gain needs, so it may be taken to be empty.
        idle = (self._uses @ (gains > 0) == 0).tolist()
        holdable = [
            np.arange(size) <= (0 if no_use else size)
            for size, no_use in zip(chain.radices, idle, strict=True)
        ]
        keepable: Bools = chain.keepable & chain.joint(np.logical_and, holdable, True)
        income = self._income(gains)
        least = max(float((gains * self._at_once).max()), 1e-250)

        values, gain = np.where(keepable, self._values, -np.inf), self._gain
        values[0] = 0.0
        bound, proof, best_gain, idle_rounds = math.inf, values, -math.inf, 0
        worth, choices = chain.choose(gains, values)
        _, error = self._residuals(worth, values, income, keepable)
        for _ in range(_MOST_POLICIES):
            progress.report("Improving a policy for stored pairs")
            accuracy = max(_ACCURACY / 4, min(leeway / 4 / max(gain, least), 1e-3))
            policy = choices
            values, gain, balance = self._evaluate(
                gains, policy, income + 2 * error, worth, gain, accuracy, least
            )
            values[~keepable] = -np.inf
            worth, choices = chain.choose(gains, values)
            residuals, error = self._residuals(worth, values, income, keepable)
            reached = float((residuals + error)[keepable].max())
            better = reached < bound or gain > best_gain * (1 + _ACCURACY)
            idle_rounds, best_gain = 0 if better else idle_rounds + 1, max(best_gain, gain)
            if reached < bound:
                bound, proof = reached, values if self._limited else worth
            if bound - gain <= max(_ACCURACY * gain, leeway) or idle_rounds == _PATIENCE:
                break
        self._values, self._gain = np.maximum(values, 0.0), max(gain, 0.0)
        scale = unit / stride
        return Solution(
            max(bound, 0.0) * scale * (1 + 2.0**-50),
            np.maximum(proof, 0.0) * unit,
            gain * scale,
            policy,
            balance,
        )

    def bound(self, gains: Floats, values: Floats) -> tuple[float, Floats]:
        """Return the bound on the gain in a slot that any values prove, and its witness."""
        keepable = self.chain.keepable
        values = np.where(keepable, np.maximum(values, 0.0), -np.inf)
        worth, _ = self.chain.choose(gains, values)
        residuals, error = self._residuals(worth, values, self._income(gains), keepable)
        bound = max(0.0, float((residuals + error)[keepable].max())) / self.chain.design.stride
        return bound * (1 + 2.0**-50), np.maximum(values if self._limited else worth, 0.0)

    def stationary(self, solution: Solution) -> Stationary:
        """Prove what a solution's policy serves."""
        chain, balance, stride = self.chain, solution.balance, self.chain.design.stride
        gain, dearest = solution.gain * stride, float(solution.values[balance.states].max())
        # A flow that is dropped loses the value of its state.
        share = gain / max(gain, dearest) if gain > 0 else 1.0
        flows = balance.flows(max(_ACCURACY / 10 * share / len(balance.states), 1e-250))
        states, shares = balance.states[flows > 0], flows[flows > 0]
        chances = np.zeros(chain.size)
        chances[states] = shares / math.fsum(shares)
        swaps = chain.swaps(solution.choices, chain.backward(chances)[0]) / stride
        # A chance is handed down through as many moves as there are pairs.
        handed = (1 + sum(link.view.most for link in chain.links)) * (len(chain.links) + len(swaps))
        return Stationary(states, shares, swaps * (1 - chain.rounding - handed * 2.0**-53))

    def _income(self, gains: Floats) -> Floats:
        """Return what generous views earn by overflowing, after each state is kept."""
        links = self.chain.links
        if not any(link.view.generous for link in links):
            return np.zeros(self.chain.size)
        prices = (self._uses * gains).max(axis=1)
        sold = [link.overflow * price for link, price in zip(links, prices, strict=True)]
        income: Floats = self.chain.joint(np.add, sold, 0.0)
        return income

    def _residuals(
        self, worth: Floats, values: Floats, income: Floats, keepable: Bools
    ) -> tuple[Floats, Floats]:
        """Return PU − V, and a bound on its rounding error. With no limit, U will do for V."""
        chain = self.chain
        ahead, out = chain.forward(worth)[1] + income, chain.leave * worth
        residuals, error = ahead - out, chain.rounding * (ahead + out)
        if self._limited:
            acting = keepable & (worth != values)
            residuals[acting] += (worth - values)[acting]
            error[acting] += 2.0**-51 * worth[acting]
        return residuals, error

    def _evaluate(
        self,
        gains: Floats,
        choices: Choices,
        income: Floats,
        worth: Floats,
        gain: float,
        accuracy: float,
        least: float,
    ) -> tuple[Floats, float, Balance]:
        """Return a policy's values, for every state that could be kept, and its gain at a look."""
        chain = self.chain
        kept, earned = chain.follow(gains, choices)
        balance = Balance(chain, kept)
        states = balance.states
        reward = (chain.forward(earned)[0] + income)[states]
        start = worth[states] - earned[states]
        start[0] = gain
        solved = balance.values(reward, start, accuracy, least)
        gain, solved[0] = float(solved[0]), 0.0

        worth = earned + solved[balance.labels]
        rise = chain.forward(worth)[1] - chain.leave * worth + income - gain
        if not self._limited:
            # Waiting for one look changes a value too little to see, so wait until a change.
            rise = np.divide(rise, chain.leave, out=-abs(worth), where=chain.leave > 1e-200)
        values = worth + rise
        values[states] = solved
        return values, gain, balance
