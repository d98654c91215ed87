"""Policy iteration on one design, and the two proofs that come out of it.

For any values V at all, no policy gains more at a look than the largest (PU − V)(x). That bound is
computed with its rounding error added. So that the error does not show in it, the policy is paid a
bonus of twice that error, which costs the gain only its mean.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.lp.models.stored.balance import Balance
from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Design
from capacity.lp.models.stored.kernels import Choices
from capacity.support import progress
from capacity.support.arrays import Bools, Floats, Ints

# How near the bound must come to the policy's gain, relatively.
_ACCURACY = 2e-11

_MOST_POLICIES = 300

# A pair's worth before anything is known, against a largest gain of about 1.
_TRIFLE = 1e-9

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


class _Task(NamedTuple):
    """Gains, with what follows from them. `least` is a gain at a look that can surely be had."""

    gains: Floats
    income: Floats
    keepable: Bools
    least: float


class _Values(NamedTuple):
    """A policy's values and its gain at a look.

    Attributes:
        rise: The most that keeping another state for one look would gain.
        bonus: For each state, twice the rounding error of its residual.
    """

    values: Floats
    gain: float
    rise: float
    bonus: Floats


class Iteration:
    """Solves one design for one set of gains after another, each from where the last ended."""

    def __init__(self, design: Design) -> None:
        self.chain = chain = Chain(design)
        self._limited = design.max_swaps is not None
        # The first policy swaps whatever it can and keeps the rest.
        self._pairs: Floats = chain.joint(np.add, [link.counts for link in chain.links], 0.0)
        self._last = _Values(_TRIFLE * self._pairs, 0.0, 0.0, np.zeros(chain.size))
        up = [link.leave[0] for link in chain.links]
        self._at_once = np.array([math.prod(up[link] for link in links) for links in design.needs])
        self._uses = np.array(
            [[link in links for links in design.needs] for link in range(len(up))]
        ).reshape(len(up), len(design.needs))

    def solve(self, gains: Floats, tolerance: float = 0.0) -> Solution:
        """Find a policy whose gain in a slot is within `leeway` of the best, if it can be done."""
        unit = math.ldexp(1.0, math.frexp(gains.max())[1])  # A power of two divides exactly.
        scale = unit / self.chain.design.stride
        found = self._improve(self._task(gains / unit), tolerance / scale)
        values = found.values
        if self._limited:  # Give the states that were left out the value of a part of them.
            values, _ = self.chain.choose(0 * gains, values)
        bound = max(found.bound, 0.0) * scale * (1 + 2.0**-50)
        return found._replace(bound=bound, values=values * unit, gain=found.gain * scale)

    def _task(self, gains: Floats) -> _Task:
        chain, keepable = self.chain, self.chain.keepable
        # Nothing depends on a link that no gain needs, so it may be taken to be empty.
        if not (needed := self._uses @ (gains > 0)).all():
            most = np.where(needed, chain.radices, 1)
            holdable = [
                np.arange(size) < limit for size, limit in zip(chain.radices, most, strict=True)
            ]
            keepable = keepable & chain.joint(np.logical_and, holdable, True)
        least = max(float((gains * self._at_once).max()), 1e-250)
        return _Task(gains, self._income(gains), keepable, least)

    def _improve(self, task: _Task, tolerance: float) -> Solution:
        """Evaluate a policy and take the greedy one, in turns, until the bound meets the gain."""
        chain, last = self.chain, self._last
        values = np.where(task.keepable, np.maximum(last.values, 0.0), -np.inf)
        worth, choices = chain.choose(task.gains, values)
        bound, proof, best_gain, idle_rounds = math.inf, worth, -math.inf, 0
        for rounds_left in reversed(range(_MOST_POLICIES)):
            progress.report("Improving a policy for stored pairs")
            accuracy = max(_ACCURACY / 4, min(tolerance / 4 / max(last.gain, task.least), 1e-3))
            block_policy = choices
            last, balance = self._evaluate(task, block_policy, worth, last, accuracy)
            worth, choices = chain.choose(task.gains, last.values)
            enough = max(_ACCURACY * last.gain, tolerance)
            gained, best_gain = last.gain - best_gain, max(best_gain, last.gain)
            if gained > enough and last.rise > enough and rounds_left:
                idle_rounds = 0
                continue
            reached = self._largest_residual(task, worth, last.values)
            idle_rounds = 0 if reached < bound else idle_rounds + 1
            if reached < bound:
                bound, proof = reached, last.values if self._limited else worth
            if bound - last.gain <= enough or idle_rounds == _PATIENCE:
                break
        self._last = last
        return Solution(bound, proof, last.gain, block_policy, balance)

    def bound(self, gains: Floats, values: Floats) -> tuple[float, Floats]:
        """Return the bound on the gain in a slot that any values prove, and its witness."""
        chain = self.chain
        task = _Task(gains, self._income(gains), chain.keepable, 0.0)
        values = np.where(chain.keepable, np.maximum(values, 0.0), -np.inf)
        worth, _ = chain.choose(gains, values)
        bound = max(self._largest_residual(task, worth, values), 0.0) / chain.design.stride
        return bound * (1 + 2.0**-50), np.maximum(values if self._limited else worth, 0.0)

    def stationary(self, solution: Solution) -> Stationary:
        """Prove what a solution's policy serves."""
        chain, balance, stride = self.chain, solution.balance, self.chain.design.stride
        gain, dearest = solution.gain * stride, float(solution.values[balance.states].max())
        # A flow that is dropped loses the value of its state.
        share = gain / max(gain, dearest) if gain > 0 else 1.0
        flows, found = balance.flows(max(_ACCURACY / 40 * share / len(balance.states), 1e-250))
        states, shares = balance.states[flows > 0], flows[flows > 0]
        swaps = chain.swaps(solution.choices, found) / math.fsum(shares) / stride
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

    def _largest_residual(self, task: _Task, worth: Floats, values: Floats) -> float:
        """Return the largest PU − V, with its rounding error. With no limit, U will do for V."""
        chain = self.chain
        ahead, out = chain.forward(worth)[1] + task.income, chain.leave * worth
        residuals = ahead * (1 + chain.rounding) - out * (1 - chain.rounding)
        if self._limited:
            acting = task.keepable & (worth != values)
            residuals[acting] += worth[acting] * (1 + 2.0**-51) - values[acting]
        return float(residuals.max(where=task.keepable, initial=-np.inf))

    def _evaluate(
        self, task: _Task, choices: Choices, worth: Floats, last: _Values, accuracy: float
    ) -> tuple[_Values, Balance]:
        """Find a policy's values, for every state that could be kept, starting from `worth`."""
        chain = self.chain
        kept, earned = chain.follow(task.gains, choices)
        balance = Balance(chain, kept, earned)
        states, income = balance.states, task.income + last.bonus
        start = worth[states] - earned[states]
        start[0] = last.gain
        solved = balance.values(income, start, accuracy, task.least)
        gain, solved[0] = float(solved[0]), 0.0

        worth = earned + solved[balance.labels]
        ahead, out = chain.forward(worth)[1], chain.leave * worth
        # A policy with a second closed class, such as a buffer that is never emptied, gives those
        # states values of any size. Their rounding errors must not pass for income.
        sizes = np.minimum(abs(ahead + out), 4 * self._pairs.max())
        bonus = 2 * chain.rounding * (sizes + task.income)
        rise = np.where(task.keepable, ahead - out + income - gain, -np.inf)
        most = float(rise.max())
        # Putting a swap off often ties with making it. Noise must not decide, or pairs are hoarded.
        rise -= 2 * accuracy * abs(gain)
        if self._limited:
            bonus += 2.0**-49 * abs(worth) * (earned > 0)
        else:
            # Waiting for one look changes a value too little to see, so wait until a change.
            rise = np.divide(
                rise, chain.leave, out=np.full(chain.size, -np.inf), where=chain.leave > 1e-200
            )
        values = worth + rise
        values[states] = solved
        # A poor policy may take ages to leave some states, but no pair is worth more than a swap.
        np.minimum(values, 2 * self._pairs, out=values)
        return _Values(values, gain, most, bonus), balance
