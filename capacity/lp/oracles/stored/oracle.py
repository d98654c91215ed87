"""The oracle of a group that keeps pairs: clusters of links, fed by pools."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Plan
from capacity.lp.groups import Group
from capacity.lp.oracles.protocol import Oracle, Reply
from capacity.lp.oracles.stored.extrapolation import extrapolate
from capacity.lp.oracles.stored.limits import Limit, best_cut, cut_from, shared_limits
from capacity.lp.oracles.stored.pools import Pools
from capacity.lp.oracles.stored.rules import Phase, StoredRule, worth_of
from capacity.lp.oracles.stored.slopes import stored_slopes
from capacity.lp.oracles.stored.solos import StoredSolos
from capacity.lp.oracles.stored.solvers import Solvers
from capacity.lp.oracles.stored.sources import Coarsened, Source, source_for
from capacity.lp.rules import Rule
from capacity.support.arrays import Floats

# Prices for the pools are settled when a new phase would add less than this share.
_SETTLED = 2e-11
_MOST_PRICINGS = 200

# Where the bounds cannot meet, a new rule is not worth a search unless it gains this share more.
_WORTHWHILE = 3e-4
_RULES_REMEMBERED = 200


class StoredOracle(Oracle):
    """Exact if every cluster fits as it is. Otherwise its rules and its cuts stay apart."""

    solos: StoredSolos
    iterative = True

    def __init__(self, group: Group, unstored: Callable[[], Oracle | None] = lambda: None) -> None:
        """`unstored` gives the oracle of the same links keeping nothing, if there is one."""
        self.group, self._make_unstored = group, unstored
        self.pools, self._solvers = Pools(group), Solvers()
        self.solos = StoredSolos(self.pools, self._solvers)
        self._shared = shared_limits(group, group.links)
        clusters, swaps = self.pools.clusters(), group.spread(self.solos.rates / group.q)
        self._use([source_for(each, self._solvers, swaps, 1 / len(clusters)) for each in clusters])

    def reply(self, weights: Floats, leeway: float = 0.0) -> Reply:
        """Solve each cluster, at prices for the pools' pairs if there are pools."""
        unit = float((weights * self.group.q).max()) or 1.0
        gains, leeway = weights * self.group.q / unit, leeway / unit
        weights = gains / self.group.q
        rule, net_gains = self._stored_rule(gains, leeway)
        cut = self._cut(weights, net_gains, leeway)
        return Reply(rule if self.exact else self._best_known(rule, weights), cut)

    def rule(self, weights: Floats) -> Rule:
        """Return a good rule that keeps pairs, without the cost of a cut."""
        gains = weights * self.group.q
        return self._stored_rule(gains / gains.max(), 0.0)[0]

    @property
    def has_teams(self) -> bool:
        """Whether some cluster has so many links that it is split into teams."""
        return any(isinstance(each, Coarsened) and each.teams for each in self._sources)

    def sharpen(self) -> bool:
        """Move every cluster that is coarsened to its next finer design."""
        sharpened = [source.sharpen() for source in self._sources]
        return any(sharpened)

    def estimate(self, lower: float, margin_by: Callable[[Oracle], float]) -> float | None:
        """Extrapolate from the margins at several strides to a stride of 1."""

        def margin_with(sources: Sequence[Source]) -> float:
            other = object.__new__(StoredOracle)
            vars(other).update(vars(self), _unstored=None)
            other._use(sources, coarse=True)
            return margin_by(other)

        return extrapolate(self._sources, self._solvers, margin_with)

    def slopes(self, weights: Floats, plan: Plan) -> Floats:
        """Differentiate what the plan's rules gain, with their policies held."""
        gains = weights * self.group.q
        stored = np.array([isinstance(rule, StoredRule) for rule in plan.rules])
        slopes = stored_slopes(self.pools, self._solvers, gains, self._prices(gains), plan)
        if self._unstored and (share := plan.shares[~stored].sum()):
            rules = tuple(rule for rule in plan.rules if not isinstance(rule, StoredRule))
            rest = Plan(self._unstored.group, rules, plan.shares[~stored] / share)
            slopes += share * self._unstored.slopes(weights, rest)
        return slopes

    def _use(self, sources: Sequence[Source], *, coarse: bool = False) -> None:
        self._sources = sources
        self.exact = not coarse and all(source.exact for source in sources)
        work = sum(source.work for source in sources)
        self.size = int(work / 4)
        self.microseconds = 1_000 * (1 + len(sources)) + work / 10
        self._phases: list[Phase] = [()]
        self._rules: list[Rule] = []

    @cached_property
    def _unstored(self) -> Oracle | None:
        return self._make_unstored()

    def _phase(self, gains: Floats, leeway: float) -> Phase:
        spread, leeway = self.group.spread(gains), leeway / max(1, len(self._sources))
        return tuple(policy for source in self._sources for policy in source.phase(spread, leeway))

    def _stored_rule(self, gains: Floats, leeway: float) -> tuple[StoredRule, Floats]:
        """Return a rule, and the gains net of the pools' prices that it was chosen for."""
        if self.pools.links:
            return self._priced(gains, leeway)
        unbounded = np.full(len(gains), np.inf)
        return self.pools.rule([self._phase(gains, leeway)], np.ones(1), unbounded), gains

    def _priced(self, gains: Floats, leeway: float) -> tuple[StoredRule, Floats]:
        """Generate phases until the pools' prices settle. Return the gains net of those prices."""
        pools, ceilings = self.pools, self.solos.ceilings / self.group.q
        phases = list(self._phases)
        for _ in range(_MOST_PRICINGS):
            rule, prices = pools.share_out(gains, phases, ceilings)
            net = np.maximum(gains - pools.costs(prices), 0.0)
            phase, spread = self._phase(net, leeway / 2), self.group.spread(net)
            known = max(worth_of(each, spread) for each in phases)
            enough = max(leeway / 2, _SETTLED * float(gains @ (rule.service / self.group.q)))
            if worth_of(phase, spread) <= known + enough:
                break
            phases.append(phase)
        self._phases = list(dict.fromkeys([*rule.phases, *phases[-10:]]))
        self._last_prices = prices
        return rule, net

    def _prices(self, gains: Floats) -> Floats:
        """Return what one more pair in a slot would gain, on each pooled link."""
        if not self.pools.links:
            return np.zeros(0)
        self._priced(gains, 0.0)
        return self._last_prices

    def _cut(self, weights: Floats, net_gains: Floats, leeway: float) -> Cut:
        spread, leeway = self.group.spread(net_gains), leeway / max(1, len(self._sources))
        limits: list[Limit] = []
        for source in self._sources:
            limits += source.limits(spread, leeway / 2 if self.pools.links else leeway)
        if not self.exact:
            return best_cut(self.group, weights, limits + self._shared, self.solos.limits)
        terms = [(1.0, limit) for limit in limits]
        if self.pools.links:
            terms += zip(self._last_prices.tolist(), self.pools.limits, strict=True)
        return cut_from(self.group, weights, [term for term in terms if term[0]], self.solos.limits)

    def _best_known(self, rule: Rule, weights: Floats) -> Rule:
        """Prefer keeping nothing if that does better, and an earlier rule if it does nearly."""
        if self._at_most_unstored(weights) > weights @ rule.service and self._unstored:
            other = self._unstored.reply(weights).rule
            rule = other if weights @ other.service > weights @ rule.service else rule
        earlier = max(self._rules, key=lambda each: weights @ each.service, default=None)
        worthwhile = _WORTHWHILE / math.sqrt(len(weights))
        if earlier and weights @ earlier.service * (1 + worthwhile) >= weights @ rule.service:
            return earlier
        self._rules = [*self._rules[-_RULES_REMEMBERED:], rule]
        return rule

    def _at_most_unstored(self, weights: Floats) -> float:
        """Bound what could be gained if nothing were kept: each type needs all its links up."""
        return float(weights @ self._unstored_rates)

    @cached_property
    def _unstored_rates(self) -> Floats:
        switch = self.group.switch
        means = [
            [switch.supplies[j].mean for j in switch.request_links[i]] for i in self.group.requests
        ]
        rates: Floats = self.group.q * np.array([min(*each, math.prod(each)) for each in means])
        return rates
