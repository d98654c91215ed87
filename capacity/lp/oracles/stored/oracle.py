"""The oracle of a group that keeps pairs: clusters of links, fed by pools."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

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

# Gives the oracle of the same links keeping nothing, if there is one.
Unstored = Callable[[], Oracle | None]


class _Priced(NamedTuple):
    """A rule, what one more pair on each pool would gain, and the gains net of those prices."""

    rule: StoredRule
    prices: Floats
    net_gains: Floats


class SourcedOracle(Oracle):
    """Adds up one source of policies and limits for each cluster."""

    solos: StoredSolos
    iterative = True

    def __init__(self, solos: StoredSolos, sources: Sequence[Source], unstored: Unstored) -> None:
        self.group, self.solos, self.pools = solos.group, solos, solos.pools
        self._sources, self._make_unstored = sources, unstored
        self._shared = shared_limits(self.group, self.group.links)
        self.exact = all(source.exact for source in sources)
        work = sum(source.work for source in sources)
        self.size = int(work / 4)
        self.microseconds = 1_000 * (1 + len(sources)) + work / 10
        self._phases: list[Phase] = [()]
        self._rules: list[Rule] = []

    def reply(self, weights: Floats, leeway: float = 0.0) -> Reply:
        """Solve each cluster, at prices for the pools' pairs if there are pools."""
        unit = float((weights * self.group.q).max()) or 1.0
        gains, leeway = weights * self.group.q / unit, leeway / unit
        weights, priced = gains / self.group.q, self._priced(gains, leeway)
        cut = self._cut(weights, priced, leeway)
        return Reply(priced.rule if self.exact else self._best_known(priced.rule, weights), cut)

    def rule(self, weights: Floats) -> Rule:
        """Return a good rule that keeps pairs, without the cost of a cut."""
        gains = weights * self.group.q
        return self._priced(gains / gains.max(), 0.0).rule

    def slopes(self, weights: Floats, plan: Plan) -> Floats:
        """Differentiate what the plan's rules gain, with their policies held."""
        gains = weights * self.group.q
        prices = self._priced(gains, 0.0).prices if self.pools.links else np.zeros(0)
        slopes = stored_slopes(self.pools, self.solos.solvers, gains, prices, plan)
        stored = np.array([isinstance(rule, StoredRule) for rule in plan.rules])
        share = plan.shares[~stored].sum()
        if share and self._unstored:
            rules = tuple(rule for rule in plan.rules if not isinstance(rule, StoredRule))
            rest = Plan(self._unstored.group, rules, plan.shares[~stored] / share)
            slopes += share * self._unstored.slopes(weights, rest)
        return slopes

    @cached_property
    def _unstored(self) -> Oracle | None:
        return self._make_unstored()

    def _phase(self, gains: Floats, leeway: float) -> Phase:
        spread, leeway = self.group.spread(gains), leeway / max(1, len(self._sources))
        return tuple(policy for source in self._sources for policy in source.phase(spread, leeway))

    def _priced(self, gains: Floats, leeway: float) -> _Priced:
        """Generate phases until the pools' prices settle. With no pool, one phase does."""
        pools, ceilings = self.pools, self.solos.ceilings / self.group.q
        if not pools.links:
            unbounded = np.full(len(gains), np.inf)
            rule = pools.rule([self._phase(gains, leeway)], np.ones(1), unbounded)
            return _Priced(rule, np.zeros(0), gains)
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
        return _Priced(rule, prices, net)

    def _cut(self, weights: Floats, priced: _Priced, leeway: float) -> Cut:
        spread, leeway = self.group.spread(priced.net_gains), leeway / max(1, len(self._sources))
        limits: list[Limit] = []
        for source in self._sources:
            limits += source.limits(spread, leeway / 2 if self.pools.links else leeway)
        if not self.exact:
            return best_cut(self.group, weights, limits + self._shared, self.solos.limits)
        terms = [(1.0, limit) for limit in limits]
        terms += zip(priced.prices.tolist(), self.pools.limits, strict=True)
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


class StoredOracle(SourcedOracle):
    """Exact if every cluster fits as it is. Otherwise its rules and its cuts stay apart."""

    def __init__(self, group: Group, unstored: Unstored = lambda: None) -> None:
        solos = StoredSolos(Pools(group), Solvers())
        clusters, swaps = solos.pools.clusters(), group.spread(solos.rates / group.q)
        sources = [source_for(each, solos.solvers, swaps, 1 / len(clusters)) for each in clusters]
        super().__init__(solos, sources, unstored)

    @property
    def has_teams(self) -> bool:
        """Whether some cluster has so many links that it is split into teams."""
        return any(isinstance(each, Coarsened) and each.teams for each in self._sources)

    def sharpen(self, deadline: float = math.inf) -> bool:
        """Move every cluster that is coarsened to its next finer design."""
        sharpened = [source.sharpen(deadline) for source in self._sources]
        return any(sharpened)

    def estimate(self, lower: float, margin_by: Callable[[Oracle], float]) -> float | None:
        """Extrapolate from the margins at two strides to a stride of 1."""

        def margin_with(sources: Sequence[Source]) -> float:
            return margin_by(SourcedOracle(self.solos, sources, lambda: None))

        return extrapolate(self._sources, self.solos.solvers, margin_with)
