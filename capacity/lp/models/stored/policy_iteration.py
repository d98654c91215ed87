"""Average-reward policy iteration (Howard 1960; Puterman 1994, chapter 8), with proved bounds.

For the MDP of `mdp.py`, find the gain g and the relative values V of the post-decision states in

    g + V = P·U,   where U(s) = max over actions a of reward(a) + V(the state that a leaves of s).

V ↦ P·U is the Bellman operator. The method repeats two steps:

1. Policy evaluation solves those equations with the actions fixed (`policy_evaluation.py`).
2. The greedy step takes the actions that attain U (`MDP.greedy_step`).

Neither bound relies on convergence. For any V at all, no policy gains more than the largest
Bellman residual, max(P·U − V) (Odoni 1969). And the last policy's occupation measure proves what
it serves. The residual is computed with its rounding error added. So that the error does not show
in the bound, the policy is paid a bonus of twice that error, which costs the gain only its mean.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from capacity.lp.models.stored.inequalities import BellmanInequality
from capacity.lp.models.stored.kernels import Decisions
from capacity.lp.models.stored.mdp import MDP, Block, MDPSpec
from capacity.lp.models.stored.policies import DeterministicPolicy, Occupation
from capacity.lp.models.stored.policy_evaluation import PolicyEquations
from capacity.lp.stopping import BoundStalling
from capacity.support import progress
from capacity.support.arrays import Bools, Floats
from capacity.support.deadlines import overdue

# How near the bound must come to the policy's gain, relatively.
_ACCURACY = 2e-11

_MOST_ITERATIONS = 300

# Give up after this many policies in a row that improve neither the gain nor the bound.
_STALL_LIMIT = 6

# A stored pair's value before anything is known, against a largest reward of about 1. It makes
# the first policy swap whatever it can and keep the rest.
_INITIAL_PAIR_VALUE = 1e-9

# The MDPs in the cache take about six bytes for each unit of `MDPSpec.work`: some 250 MB in all.
_CACHED_WORK = 4e7
_CACHED_MDPS = 2_000


class Solution(NamedTuple):
    """A good policy for some rewards, and the proof that none is much better.

    Attributes:
        bound: No policy gains more in a slot.
        values: The value function whose Bellman residual proves it.
        gain: About what this policy gains in a slot.
        decisions: The policy.
        equations: Its linear equations, which also give its stationary distribution.
    """

    bound: float
    values: Floats
    gain: float
    decisions: Decisions
    equations: PolicyEquations


class _Objective(NamedTuple):
    """The rewards of one run of policy iteration, with what follows from them.

    Attributes:
        rewards: For a swap of each type.
        overflow_rewards: For each post-decision state, what relaxed links then earn by overflowing.
        is_post: The post-decision states that need be considered.
        least_gain: A gain in an epoch that can surely be had, which sets the scale of errors.
    """

    rewards: Floats
    overflow_rewards: Floats
    is_post: Bools
    least_gain: float


class _Evaluation(NamedTuple):
    """The result of policy evaluation.

    Attributes:
        values: The relative value of each post-decision state.
        gain: The mean reward in an epoch.
        advantage: The most that could be gained by leaving another state for one epoch.
        bonus: For each state, twice the rounding error of its Bellman residual.
    """

    values: Floats
    gain: float
    advantage: float
    bonus: Floats


class PolicyIteration:
    """Solves one MDP for one reward vector after another, each warm-started from the last."""

    def __init__(self, spec: MDPSpec) -> None:
        """Build the MDP, a first guess at its values, and a table of the types each link serves."""
        self.mdp = mdp = MDP(spec)
        self._swaps_limited = spec.max_swaps is not None
        # A tiny value for each pair held, and as yet no gain, advantage or rounding bonus.
        self._last = _Evaluation(
            _INITIAL_PAIR_VALUE * mdp.pair_counts, 0.0, 0.0, np.zeros(mdp.size)
        )
        # For each type, the chance that all its links go from empty to holding a pair in one epoch.
        up = [link.exit_chance[0] for link in mdp.links]
        self._all_up = np.array([math.prod(up[link] for link in links) for links in spec.needs])
        self._link_serves = np.zeros((len(mdp.links), len(spec.needs)), dtype=bool)
        for request, links in enumerate(spec.needs):
            self._link_serves[list(links), request] = True

    def solve(self, rewards: Floats, tolerance: float = 0.0) -> Solution:
        """Find a policy whose gain in a slot is within `tolerance` of the best, if it can be done.

        `rewards` has the reward for one swap of each type.
        """
        unit = math.ldexp(1.0, math.frexp(rewards.max())[1])  # A power of two divides exactly.
        per_slot = unit / self.mdp.spec.epoch_slots
        found = self._iterate(self._objective(rewards / unit), tolerance / per_slot)
        values = found.values
        if self._swaps_limited:  # A state that was left out gets the best value that it contains.
            # With no rewards, the greedy step only discards.
            values, _ = self.mdp.greedy_step(0 * rewards, values)
        # The last factor covers the rounding of this change of units.
        bound = max(found.bound, 0.0) * per_slot * (1 + 2.0**-50)
        return found._replace(bound=bound, values=values * unit, gain=found.gain * per_slot)

    def _iterate(self, objective: _Objective, tolerance: float) -> Solution:
        """Alternate policy evaluation and the greedy step, until the bound meets the gain.

        The gain, the bound and `tolerance` are rewards per decision epoch.

        The bound is the least of the Bellman residuals' maxima, and `witness` the values that prove
        it. `pre_values` are the states' values before deciding. It also stops if the bound stalls.
        """
        mdp, last = self.mdp, self._last
        start = np.where(objective.is_post, np.maximum(last.values, 0.0), -np.inf)
        pre_values, greedy = mdp.greedy_step(objective.rewards, start)
        bound, witness, best_gain = math.inf, pre_values, -math.inf
        stalling = BoundStalling(_STALL_LIMIT)
        for iterations_left in reversed(range(_MOST_ITERATIONS)):
            progress.report("Improving a policy for stored pairs")
            relative_tolerance = tolerance / max(last.gain, objective.least_gain)
            # Evaluate to a quarter of the gap allowed, so that the solve's error does not use it
            # up.
            accuracy = max(_ACCURACY / 4, min(relative_tolerance / 4, 1e-3))

            policy = greedy
            last, equations = self._evaluate_policy(objective, policy, pre_values, last, accuracy)
            pre_values, greedy = mdp.greedy_step(objective.rewards, last.values)

            negligible = max(_ACCURACY * last.gain, tolerance)
            improvement, best_gain = last.gain - best_gain, max(best_gain, last.gain)
            must_stop = not iterations_left or overdue()
            if improvement > negligible and last.advantage > negligible and not must_stop:
                stalling.reset()
                continue  # The bound takes a pass over the states, and cannot meet the gain yet.
            residual = self._bellman_residual(objective, pre_values, last.values)
            if residual < bound:
                bound, witness = residual, last.values if self._swaps_limited else pre_values
            if must_stop or bound - last.gain <= negligible:
                break
            # Only the upper bound is watched for stalling here, so the lower is given as 0.
            if not stalling.still_moving(0.0, bound):
                break
        self._last = last
        return Solution(bound, witness, last.gain, policy, equations)

    def _evaluate_policy(
        self,
        objective: _Objective,
        policy: Decisions,
        pre_values: Floats,
        last: _Evaluation,
        accuracy: float,
    ) -> tuple[_Evaluation, PolicyEquations]:
        """Find a policy's gain and relative values, with errors of `accuracy` times the gain.

        The linear solve covers the post-decision states that the policy uses, and starts from the
        greedy step's U, `pre_values`, and the `last` policy's gain. The next greedy step needs the
        other post-decision states too, and they are valued by looking one step ahead.

        The rewards include a `bonus` of twice each state's rounding error, so that this error does
        not show in the Bellman residual. The policy's linear equations are returned too.
        """
        mdp = self.mdp
        post_states, earned = mdp.apply(objective.rewards, policy)
        equations = PolicyEquations(mdp, post_states, earned)
        used, extra_rewards = equations.states, objective.overflow_rewards + last.bonus
        start = pre_values[used] - earned[used]
        gain, used_values = equations.relative_values(
            extra_rewards, last.gain, start, accuracy, objective.least_gain
        )

        # P·U − U is `entering` − `leaving`. Neither has the large terms in which nothing changes.
        pre_values = earned + used_values[equations.place_of_post]
        entering = mdp.expectation(pre_values).from_changes
        leaving = mdp.exit_chance * pre_values
        # A policy with a second closed class, such as a buffer that is never emptied, gives those
        # states values of any size. Their rounding errors must not pass for rewards.
        magnitudes = np.minimum(abs(entering + leaving), 4 * mdp.pair_counts.max())
        bonus = 2 * mdp.rounding * (magnitudes + objective.overflow_rewards)

        # The advantage of doing nothing in a state for one epoch, over acting as the policy does.
        advantages = np.where(objective.is_post, entering - leaving + extra_rewards - gain, -np.inf)
        largest_advantage = float(advantages.max())
        # Putting a swap off often ties with making it. Noise must not decide, or pairs are hoarded.
        advantages -= 2 * accuracy * abs(gain)
        if self._swaps_limited:
            # The residual then also has the rounding of the rewards added by swapping.
            bonus += 2.0**-49 * abs(pre_values) * (earned > 0)
        else:
            # Waiting for one epoch changes a value too little to see, so wait until a change.
            never, can_change = np.full(mdp.size, -np.inf), mdp.exit_chance > 1e-200
            advantages = np.divide(advantages, mdp.exit_chance, out=never, where=can_change)
        values = pre_values + advantages
        values[used] = used_values
        # A poor policy may take ages to leave some states, but no pair is worth more than a swap.
        # Rewards are scaled to at most 1, so 2 a pair is a safe cap.
        np.minimum(values, 2 * mdp.pair_counts, out=values)
        return _Evaluation(values, gain, largest_advantage, bonus), equations

    def _bellman_residual(self, objective: _Objective, pre_values: Floats, values: Floats) -> float:
        """Return max(P·U − V), rounded up: a bound on any policy's gain in an epoch.

        V is `values`, and U is `pre_values`, the greedy step's result for V. Without `max_swaps`,
        acting twice in a row gains nothing, so U is its own greedy step and is used in place of V.
        """
        mdp = self.mdp
        entering = mdp.expectation(pre_values).from_changes + objective.overflow_rewards
        leaving = mdp.exit_chance * pre_values
        residuals = entering * (1 + mdp.rounding) - leaving * (1 - mdp.rounding)  # P·U − U
        if self._swaps_limited:  # Add U − V.
            acting = objective.is_post & (pre_values != values)
            residuals[acting] += pre_values[acting] * (1 + 2.0**-51) - values[acting]
        return float(residuals.max(where=objective.is_post, initial=-np.inf))

    def bound_from(self, rewards: Floats, values: Floats) -> tuple[float, Floats]:
        """Return the bound on the gain in a slot that any post-decision `values` prove.

        It is their largest Bellman residual. Also returns the values to put in a certificate.
        """
        mdp = self.mdp
        objective = _Objective(rewards, self._overflow_rewards(rewards), mdp.is_post, 0.0)
        values = np.where(mdp.is_post, np.maximum(values, 0.0), -np.inf)
        pre_values, _ = mdp.greedy_step(rewards, values)
        # With `max_swaps` the residual is that of `values`, and otherwise that of their greedy
        # step. The factor 1 + 2⁻⁵⁰ covers the rounding of the division by the epoch length.
        bound = (
            max(self._bellman_residual(objective, pre_values, values), 0.0) / mdp.spec.epoch_slots
        )
        witness = np.maximum(values if self._swaps_limited else pre_values, 0.0)
        return bound * (1 + 2.0**-50), witness

    def occupation_measure(self, solution: Solution) -> Occupation:
        """Return a solution's stationary distribution, and its swaps in a slot, rounded down."""
        mdp, equations, epoch_slots = self.mdp, solution.equations, self.mdp.spec.epoch_slots
        # Probability that is dropped loses the value of its state, so large values allow less.
        gain, largest_value = (
            solution.gain * epoch_slots,
            float(solution.values[equations.states].max()),
        )
        scale = gain / max(gain, largest_value) if gain > 0 else 1.0
        # The flow that each state may waste, so that together they cost a small part of the
        # accuracy.
        negligible = max(_ACCURACY / 40 * scale / len(equations.states), 1e-250)
        shares, before_deciding = equations.stationary_distribution(negligible)
        states, shares = equations.states[shares > 0], shares[shares > 0]
        swaps = (
            mdp.mean_swaps(solution.decisions, before_deciding) / math.fsum(shares) / epoch_slots
        )
        # A probability is handed down through as many moves as there are pairs.
        most_moves = 1 + sum(link.model.most_held for link in mdp.links)
        additions = most_moves * (len(mdp.links) + len(swaps))
        return Occupation(states, shares, swaps * (1 - mdp.rounding - additions * 2.0**-53))

    def _objective(self, rewards: Floats) -> _Objective:
        """Work out what policy iteration needs to know of a vector of rewards for swaps.

        That is the rewards for pairs that overflow, the post-decision states worth considering, and
        a gain that can surely be had: that of the best type, swapped whenever all its links come up
        at once.
        """
        mdp, is_post = self.mdp, self.mdp.is_post
        # Nothing depends on a link that no rewarded type needs, so it may be taken to be empty.
        needed = self._link_serves @ (rewards > 0)
        if not needed.all():
            links = zip(mdp.radices, needed, strict=True)
            allowed = [(np.arange(states) == 0) | is_needed for states, is_needed in links]
            is_post = is_post & mdp.over_states(np.logical_and, allowed, True)
        least_gain = max(float((rewards * self._all_up).max()), 1e-250)
        return _Objective(rewards, self._overflow_rewards(rewards), is_post, least_gain)

    def _overflow_rewards(self, rewards: Floats) -> Floats:
        """Return the mean reward, after each post-decision state, for pairs that find no room.

        A relaxed link is paid for each such pair the largest reward of any type that it serves.
        """
        links = self.mdp.links
        if not any(link.model.relaxed for link in links):
            return np.zeros(self.mdp.size)
        pair_rewards = (self._link_serves * rewards).max(axis=1)
        by_link = [link.overflow * reward for link, reward in zip(links, pair_rewards, strict=True)]
        total: Floats = self.mdp.over_states(np.add, by_link, 0.0)
        return total


class _Memoised:
    """One MDP's policy iteration, with its last answer and that answer's occupation measure."""

    def __init__(self, spec: MDPSpec) -> None:
        """Build the MDP's policy iteration, with no answer remembered yet."""
        self.iteration = PolicyIteration(spec)
        self.occupation: Occupation | None = None
        self._solution: Solution | None = None
        self._rewards, self._tolerance = np.zeros(0), 0.0

    def solve(self, rewards: Floats, tolerance: float) -> Solution:
        """Run policy iteration, unless the last run had these rewards and was as accurate."""
        good_enough = self._tolerance <= tolerance or overdue()
        answered = good_enough and np.array_equal(self._rewards, rewards)
        if self._solution is None or not answered:
            self._solution, self.occupation = self.iteration.solve(rewards, tolerance), None
            # A run that the time limit cut short must not answer a later, stricter question.
            self._rewards, self._tolerance = rewards, math.inf if overdue() else tolerance
        return self._solution


class MDPSolver:
    """Policy iteration on any block, with a cache of the MDPs most recently used.

    Blocks with equal specs share one MDP, its warm start and its last answer.
    """

    def __init__(self) -> None:
        self._cache: OrderedDict[MDPSpec, _Memoised] = OrderedDict()
        self._cached_work = 0.0

    def mdp(self, spec: MDPSpec) -> MDP:
        """Return the MDP of a spec, building it only if it is not in the cache."""
        return self._cached(spec).iteration.mdp

    def solve(self, spec: MDPSpec, rewards: Floats, tolerance: float = 0.0) -> Solution:
        """Solve an MDP for these rewards for swaps, to within `tolerance` of its gain in a slot."""
        return self._cached(spec).solve(rewards, tolerance)

    def policy(self, block: Block, rewards: Floats, tolerance: float = 0.0) -> DeterministicPolicy:
        """Return a block's optimal policy. The switch can run it if the MDP is a restriction.

        A block is an MDP on some of the switch's links. A restriction allows no more than they can
        do. `rewards` is for a swap of each of its types, and `tolerance` is in reward a slot.
        """
        cached = self._cached(block.spec)
        solution = cached.solve(rewards, tolerance)
        cached.occupation = cached.occupation or cached.iteration.occupation_measure(solution)
        return DeterministicPolicy(block, cached.occupation, solution.decisions)

    def inequality(
        self, block: Block, rewards: Floats, tolerance: float = 0.0
    ) -> BellmanInequality:
        """Return rewards·swaps ≤ optimal gain. The switch obeys it if the MDP is a relaxation.

        `block` is an MDP on some of the switch's links. A relaxation allows all that they can do.
        `rewards` is for a swap of each of its types, and `tolerance` is in reward a slot.
        """
        solution = self.solve(block.spec, rewards, tolerance)
        return BellmanInequality.of(block, rewards, solution.bound, solution.values)

    def _cached(self, spec: MDPSpec) -> _Memoised:
        """Return a spec's entry in the cache, evicting the least recently used to fit a new one."""
        entry = self._cache.pop(spec, None)
        if entry is None:
            self._cached_work += spec.work
            while self._cache and (
                self._cached_work > _CACHED_WORK or len(self._cache) > _CACHED_MDPS
            ):
                evicted, _ = self._cache.popitem(last=False)
                self._cached_work -= evicted.work
            entry = _Memoised(spec)
        self._cache[spec] = entry
        return entry
