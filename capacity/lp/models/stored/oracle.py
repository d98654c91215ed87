"""The oracle of a group that keeps pairs: clusters of links, fed by pools."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capacity.lp.bounds import Cut, Policy, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.stored.extrapolation import extrapolate
from capacity.lp.models.stored.limits import Limit, best_cut, cut_from, shared_limits
from capacity.lp.models.stored.policies import Phase, StoredPolicy, worth_of
from capacity.lp.models.stored.pools import Pools
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.lp.models.stored.slopes import stored_slopes
from capacity.lp.models.stored.solvers import Solvers
from capacity.lp.models.stored.sources import Coarsened, Source, source_for
from capacity.lp.protocols import Oracle, Priced
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# Prices for the pools are settled when a new phase would add less than this share.
_SETTLED = 2e-11
_MOST_PRICINGS = 200

# Where the bounds cannot meet, a new rule is not worth a search unless it gains this share more.
_WORTHWHILE = 3e-4
_POLICIES_REMEMBERED = 200

# Gives the oracle of the same links keeping nothing, if there is one.
Unstored = Callable[[], Oracle | None]


class _Priced(NamedTuple):
    """A rule, what one more pair on each pool would gain, and the gains net of those prices."""

    policy: StoredPolicy
    prices: Floats
    net_gains: Floats


class SourcedOracle(Oracle):
    """Adds up one source of policies and limits for each cluster."""

    single_class: StoredSingleClass
    iterative = True

    def __init__(
        self, single_class: StoredSingleClass, sources: Sequence[Source], unstored: Unstored
    ) -> None:
        self.group, self.single_class, self.pools = (
            single_class.group,
            single_class,
            single_class.pools,
        )
        self._sources, self._make_unstored = sources, unstored
        self._shared = shared_limits(self.group, self.group.links)
        self.exact = all(source.exact for source in sources)
        work = sum(source.work for source in sources)
        self.size = int(work / 4)
        self.microseconds = 1_000 * (1 + len(sources)) + work / 10
        self._phases: list[Phase] = [()]
        self._policies: list[Policy] = []

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Solve each cluster, at prices for the pools' pairs if there are pools."""
        unit = float((weights * self.group.q).max()) or 1.0
        gains, tolerance = weights * self.group.q / unit, tolerance / unit
        weights, priced = gains / self.group.q, self._priced(gains, tolerance)
        cut = self._cut(weights, priced, tolerance)
        return Priced(
            priced.policy if self.exact else self._best_known(priced.policy, weights), cut
        )

    def policy(self, weights: Floats) -> Policy:
        """Return a good rule that keeps pairs, without the cost of a cut."""
        gains = weights * self.group.q
        return self._priced(gains / gains.max(), 0.0).policy

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate what the plan's rules gain, with their policies held."""
        gains = weights * self.group.q
        prices = self._priced(gains, 0.0).prices if self.pools.links else np.zeros(0)
        slopes = stored_slopes(self.pools, self.single_class.solvers, gains, prices, mixture)
        stored = np.array([isinstance(policy, StoredPolicy) for policy in mixture.policies])
        share = mixture.shares[~stored].sum()
        if share and self._unstored:
            policies = tuple(
                policy for policy in mixture.policies if not isinstance(policy, StoredPolicy)
            )
            rest = PolicyMixture(self._unstored.group, policies, mixture.shares[~stored] / share)
            slopes += share * self._unstored.slopes(weights, rest)
        return slopes

    @cached_property
    def _unstored(self) -> Oracle | None:
        return self._make_unstored()

    def _phase(self, gains: Floats, tolerance: float) -> Phase:
        spread, tolerance = self.group.spread(gains), tolerance / max(1, len(self._sources))
        return tuple(
            block_policy
            for source in self._sources
            for block_policy in source.phase(spread, tolerance)
        )

    def _priced(self, gains: Floats, tolerance: float) -> _Priced:
        """Generate phases until the pools' prices settle. With no pool, one phase does."""
        pools, ceilings = self.pools, self.single_class.ceilings / self.group.q
        if not pools.links:
            unbounded = np.full(len(gains), np.inf)
            policy = pools.policy([self._phase(gains, tolerance)], np.ones(1), unbounded)
            return _Priced(policy, np.zeros(0), gains)
        phases = list(self._phases)
        for _ in range(_MOST_PRICINGS):
            policy, prices = pools.share_out(gains, phases, ceilings)
            net = np.maximum(gains - pools.costs(prices), 0.0)
            phase, spread = self._phase(net, tolerance / 2), self.group.spread(net)
            known = max(worth_of(each, spread) for each in phases)
            enough = max(tolerance / 2, _SETTLED * float(gains @ (policy.service / self.group.q)))
            if worth_of(phase, spread) <= known + enough:
                break
            phases.append(phase)
        self._phases = list(dict.fromkeys([*policy.phases, *phases[-10:]]))
        return _Priced(policy, prices, net)

    def _cut(self, weights: Floats, priced: _Priced, tolerance: float) -> Cut:
        spread, tolerance = (
            self.group.spread(priced.net_gains),
            tolerance / max(1, len(self._sources)),
        )
        limits: list[Limit] = []
        for source in self._sources:
            limits += source.limits(spread, tolerance / 2 if self.pools.links else tolerance)
        if not self.exact:
            return best_cut(self.group, weights, limits + self._shared, self.single_class.limits)
        terms = [(1.0, limit) for limit in limits]
        terms += zip(priced.prices.tolist(), self.pools.limits, strict=True)
        return cut_from(
            self.group, weights, [term for term in terms if term[0]], self.single_class.limits
        )

    def _best_known(self, policy: Policy, weights: Floats) -> Policy:
        """Prefer keeping nothing if that does better, and an earlier rule if it does nearly."""
        if self._at_most_unstored(weights) > weights @ policy.service and self._unstored:
            other = self._unstored.price(weights).policy
            policy = other if weights @ other.service > weights @ policy.service else policy
        earlier = max(self._policies, key=lambda each: weights @ each.service, default=None)
        worthwhile = _WORTHWHILE / math.sqrt(len(weights))
        if earlier and weights @ earlier.service * (1 + worthwhile) >= weights @ policy.service:
            return earlier
        self._policies = [*self._policies[-_POLICIES_REMEMBERED:], policy]
        return policy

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
        single_class = StoredSingleClass(Pools(group), Solvers())
        clusters, swaps = single_class.pools.clusters(), group.spread(single_class.rates / group.q)
        sources = [
            source_for(each, single_class.solvers, swaps, 1 / len(clusters)) for each in clusters
        ]
        super().__init__(single_class, sources, unstored)

    @property
    def has_teams(self) -> bool:
        """Whether some cluster has so many links that it is split into teams."""
        return any(isinstance(each, Coarsened) and each.teams for each in self._sources)

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Move every cluster that is coarsened to its next finer design."""
        refined = [source.refine(deadline) for source in self._sources]
        return any(refined)

    def estimate(self, lower: float, margin_by: Callable[[Oracle], float]) -> float | None:
        """Extrapolate from the margins at two strides to a stride of 1."""

        def margin_with(sources: Sequence[Source]) -> float:
            return margin_by(SourcedOracle(self.single_class, sources, lambda: None))

        return extrapolate(self._sources, self.single_class.solvers, margin_with)
