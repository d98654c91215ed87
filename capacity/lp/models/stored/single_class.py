"""Single-class capacities with stored pairs: bounds on what each type can be served alone.

Every type gets closed forms, all at once: rounds of filling its links from below (`filling.py`),
and counts of pairs from above. Those can be a few times apart. So the types that carry most load
also get a small MDP on their own links, for as long as the caller's time limit allows.
"""

from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Policy, single_class_cut
from capacity.lp.models.one_slot.oracle import MatchingPolicy
from capacity.lp.models.stored import filling
from capacity.lp.models.stored.clusters import Cluster
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.inequalities import (
    ROUNDED_UP,
    Inequality,
    SumOfInequalities,
    cut_from,
    overlap_rate,
    supply_inequalities,
)
from capacity.lp.models.stored.link_arrays import LinkArrays, types_by_size
from capacity.lp.models.stored.partners import (
    meeting_rate,
    partner_inequalities,
    partners_reason,
    scarcest_partners,
)
from capacity.lp.models.stored.policies import Phase
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.support import progress
from capacity.support.arrays import Floats, Ints
from capacity.support.deadlines import overdue

# The size, as `MDPSpec.work`, of the MDP of one type alone: at most, for all types together, and
# at least. Larger MDPs give tighter single-class capacities, but delay every answer.
_MOST_WORK_ALONE = 1e5
_WORK_ALONE_IN_ALL = 2e6
_LEAST_WORK_ALONE = 500.0

# Every type gets an MDP if the types are no more than the first, or the second for each link.
# Otherwise each is a small part of its links' load, and only the third number of them do.
_FEW_TYPES = 500
_FEW_TYPES_A_LINK = 3
_BUSIEST_TYPES = 30

# A mean time of filling is summed in this many blocks, shared among the types. One type's bounds
# are then within 1e-7 of each other. The second figure limits the blocks times the links.
_BLOCKS_IN_ALL = 2**16
_MOST_BLOCK_TERMS = 2**23

# Bounds this near each other need no MDP.
_MET = 1 + 1e-7

# An MDP's policy can run beside others, so it is preferred unless it falls short by this factor.
_AS_GOOD = 1 + 1e-9


class StoredSingleClass:
    """Bounds on what each type can be served alone.

    Attributes:
        inequalities: For each type, the tightest bound found on its swaps alone.
        phases: For each type, the phase of its MDP's policy. That is empty for a stateless type,
            whose links all have unlimited storage, and None if no MDP was solved or none serves it.
    """

    def __init__(self, decomposition: Decomposition, solver: MDPSolver) -> None:
        """Bound each type alone, for its achievable service (`rates`) and a bound (`ceilings`)."""
        self.group = group = decomposition.group
        self.decomposition, self.solver = decomposition, solver
        self._links, self._by_size = LinkArrays.of(group), types_by_size(group)
        self._needs: dict[int, Ints] = {}  # Each type's links, numbered as in the group.
        self._rounds: dict[int, filling.Round] = {}
        counted: dict[int, Inequality] = {}
        for types, needs in self._by_size:
            numbers = types.tolist()
            self._needs.update(zip(numbers, needs, strict=True))
            rounds = filling.quick_rounds(self._links.at(needs))
            self._rounds.update(zip(numbers, rounds, strict=True))
            counted.update(zip(numbers, self._counting_bounds(types, needs), strict=True))
        self.inequalities = [counted[i] for i in range(len(group.requests))]
        self.phases: list[Phase | None] = [() if each else None for each in decomposition.stateless]

        chosen = self._worth_an_mdp()
        by_one_slot = np.zeros(len(group.requests))
        for done, i in enumerate(chosen):
            if overdue():
                break
            progress.report("Serving each type alone", done / len(chosen))
            self._tighten(i)
            if self.phases[i] is None:  # Its links are too many for an MDP.
                by_one_slot[i] = group.swaps_alone[i]

        bounds = np.array([each.bound for each in self.inequalities])
        by_phase = np.array([_swaps_offered(phase) for phase in self.phases])
        # The bound was rounded up. Three factors go below it with room for later rounding.
        by_phase = np.minimum(by_phase, bounds) / ROUNDED_UP**3
        by_rounds = np.array([self._rounds[i].swaps for i in range(len(bounds))])
        # For each type, its swaps under its phase, in rounds, and if it keeps nothing.
        swaps = np.array([by_phase, by_rounds, by_one_slot])
        self._best_way = (swaps / _AS_GOOD ** np.arange(3)[:, None]).argmax(axis=0)
        self.rates: Floats = group.q * self._best_way.choose(swaps)
        self.ceilings = group.q * bounds
        group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> Policy:
        """Return a policy that serves only the group's type number `request`.

        It is the best of three: its MDP's, rounds of filling its links, and keeping nothing.
        """
        group, way, phase = self.group, self._best_way[request], self.phases[request]
        if way == 1:
            links = self._links.at(self._needs[request])
            return filling.FillPolicy(group, request, links, self._rounds[request])
        only_this = group.unit_vector(request)
        if way == 2 or phase is None:
            every_link = np.ones(len(group.links), dtype=bool)
            return MatchingPolicy(every_link, only_this, only_this * self.rates)
        return self.decomposition.policy([phase], np.ones(1), only_this * self.rates / group.q)

    def cut(self, request: int) -> Cut:
        """Return the cut that bounds the service of the group's type number `request` alone."""
        term = float(self.group.q[request]), self.inequalities[request]
        weights = self.group.unit_vector(request)
        return Cut(weights, float(self.ceilings[request]), SumOfInequalities((term,)))

    @property
    def solves_the_group(self) -> bool:
        """Whether the group has one type, whose rounds of filling already meet its bound."""
        alone = len(self.rates) == 1 and self.phases[0] is None
        return alone and bool(self.ceilings[0] <= _MET * self.rates[0])

    @cached_property
    def link_inequalities(self) -> list[Inequality]:
        """What needs no MDP: each link's supply, `max_swaps`, and how often pairs meet partners."""
        supplies = supply_inequalities(self.group, self.group.links)
        return supplies + partner_inequalities(self.group, self._links, self._by_size)

    def cheap_cut(self, base: Floats, direction: Floats) -> Cut:
        """Of the cuts of one type, one link and `max_swaps`, return the first that a ray meets."""
        group = self.group
        if len(group.requests) == 1:  # Its own cut is the least of them already.
            return self.cut(0)
        base_swaps, more_swaps = group.spread(base / group.q), group.spread(direction / group.q)

        def step_length(inequality: Inequality) -> float:
            users = np.array(inequality.requests, dtype=np.int64)
            slack, cost = inequality.bound - base_swaps[users].sum(), more_swaps[users].sum()
            return float(slack / cost) if cost else np.inf

        first = min(self.link_inequalities, key=step_length)
        weights = np.isin(group.requests, first.requests) / group.q
        by_link = cut_from(group, weights, [(1.0, first)], self.inequalities)
        cuts = single_class_cut(self, base, direction), by_link
        return min(cuts, key=lambda cut: cut.step_length(base, direction))

    def _counting_bounds(self, types: Ints, needs: Ints) -> list[Inequality]:
        """Bound the swaps of each of `types`, given a row of its links in `needs`, with no MDP.

        Each gets the least of the bounds from each link's supply, the chance that its links hold
        pairs together, `max_swaps`, and how often each link's pairs meet those of one partner.
        """
        group, links, size = self.group, self._links.at(needs), needs.shape[1]
        max_swaps = np.full(len(types), group.max_swaps or np.inf)
        columns = [links.mean * ROUNDED_UP, overlap_rate(links), max_swaps]
        partners = needs
        if size > 1:
            partners = scarcest_partners(self._links, needs)
            columns.append(meeting_rate(links, self._links.at(partners[:, :, None])))
        bounds = np.column_stack(columns)

        def reason(row: int, column: int) -> dict[str, object]:
            """Name the argument behind one entry of `bounds`."""
            if column < size:
                return {"by": "link", "link": group.links[needs[row, column]]}
            if column == size:
                return {"by": "overlap", "request": group.requests[types[row]]}
            if column == size + 1:
                return {"by": "max_swaps"}
            place = row, column - size - 2
            return partners_reason(group.links[needs[place]], [group.links[partners[place]]])

        one, least, best = np.ones(1), bounds.min(axis=1).tolist(), bounds.argmin(axis=1).tolist()
        return [
            Inequality((group.requests[i],), one, least[row], reason(row, best[row]))
            for row, i in enumerate(types.tolist())
        ]

    def _worth_an_mdp(self) -> list[int]:
        """List the types to tighten, first those whose stated rate is nearest to their bound."""
        group = self.group
        bounds = np.array([max(each.bound, 1e-250) for each in self.inequalities])
        rates = group.take(group.switch.rates)
        by_load = np.argsort(-rates / group.q / bounds, kind="stable")
        order = by_load[np.argsort(rates[by_load] == 0, kind="stable")]  # A rate of 0 goes last.
        order = order[~self.decomposition.stateless[order]]
        few = len(order) <= max(_FEW_TYPES, _FEW_TYPES_A_LINK * len(group.links))
        return list(order.tolist() if few else order[:_BUSIEST_TYPES].tolist())

    def _tighten(self, i: int) -> None:
        """Improve both bounds of the group's type number `i`, by finer sums and by small MDPs."""
        request, one = self.group.requests[i], np.ones(1)
        # The types that may carry load share the work. One with a rate of 0 shares it with all.
        may_carry = self.group.take(self.group.switch.rates) != 0
        work = _WORK_ALONE_IN_ALL / (may_carry.sum() if may_carry[i] else len(may_carry))
        work = min(max(work, _LEAST_WORK_ALONE), _MOST_WORK_ALONE)
        cluster = Cluster(self.group.switch, [request], self.decomposition.max_swaps)
        exact = cluster.exact_relaxation()
        if exact.work > work:
            self._sum_finely(i)
            many_links = len(cluster.links) > 2  # With two, the MDP's policy is worth having.
            if many_links and self.inequalities[i].bound <= _MET * self._rounds[i].swaps:
                return
        restriction = cluster.quick_restriction(work)
        policy = restriction and self.solver.policy(cluster.block(restriction), one)
        if policy and policy.occupation.swaps[0]:
            self.phases[i] = (policy,)
        if relaxation := exact if exact.work <= work else cluster.ageless_relaxation(work):
            self._keep_if_tighter(i, self.solver.inequality(cluster.block(relaxation), one))

    def _sum_finely(self, i: int) -> None:
        """Bound type number `i` from both sides by the mean time that its links take to fill."""
        links = self._links.at(self._needs[i])
        blocks = filling.FEW_BLOCKS
        if np.isinf(links.life).all():  # Nothing expires, so the two bounds can meet.
            share = _BLOCKS_IN_ALL // len(self.group.requests)
            blocks = max(blocks, min(share, _MOST_BLOCK_TERMS // len(links.up)))
        finer = filling.best_round(links, blocks)
        self._rounds[i] = max(self._rounds[i], finer, key=lambda each: each.swaps)
        if links.one_memory.sum() > 1:
            request, refilled = self.group.requests[i], links.at(links.one_memory)
            self._keep_if_tighter(i, filling.refill_inequality(request, refilled, blocks))

    def _keep_if_tighter(self, i: int, inequality: Inequality) -> None:
        """Make `inequality` the bound on the swaps of type number `i`, if it is the least."""
        self.inequalities[i] = min(self.inequalities[i], inequality, key=lambda each: each.bound)


def _swaps_offered(phase: Phase | None) -> float:
    """Return the swaps a slot of one type's phase: 0 if it has none, and ∞ if it needs none."""
    if phase is None:
        return 0.0
    return min((float(policy.swaps[0]) for policy in phase), default=np.inf)
