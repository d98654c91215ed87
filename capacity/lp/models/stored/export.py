"""A mixture of policies for stored pairs, written out as plain tables in as few phases as will do.

Occupation measures add up: the randomised policy that takes each action as often as some policies
do together serves what their mixture serves (Puterman 1994, section 8.9). So policies on the same
MDP are merged into one table. So are all those with one waiting pair, by drawing one for each
cycle. Only the others take turns.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.filling import split_off_fills
from capacity.lp.models.stored.mdp import MDP, Block
from capacity.lp.models.stored.policies import StationaryPolicy, split_by_memory
from capacity.lp.models.stored.waiting import WaitingPolicy, waiting_table
from capacity.lp.tables import decision_table
from capacity.model import StoredPlan, StoredTable, Switch, WaitingTable
from capacity.support.arrays import Floats, Ints, distinct_rows, frozen

# Policies that seldom visit the same states would take too long to mix, so they take turns instead.
_LEAST_OVERLAP = 1e-3

# A share this small only mends rounding, and gets no phase of its own.
_NO_PHASE = 1e-9

# A cycle lasts this many times its phases' warm-up times, so that little is lost to them.
_WARM_UPS_A_CYCLE = 300

# Rows that are followed this much less often than the rarest type is swapped are left out.
_NEGLIGIBLE = 1e-13

# The tables that run side by side in a phase, after its share of the time.
_WrittenPhase = tuple[float, tuple[StoredTable | WaitingTable, ...]]

# Policies of MDPs that run side by side.
_MDPPhase = tuple[StationaryPolicy, ...]


def export_mixture(mixture: PolicyMixture) -> StoredPlan:
    """Write a mixture out as phases of tables, which the simulator runs in a cycle.

    A table is a stationary policy on some links, as its actions in each state. A phase is a set of
    tables that run side by side for a share of the cycle. The cycle is long enough that little is
    lost while the buffers settle after each change of phase.
    """
    group, decomposition = mixture.group, Decomposition(mixture.group)
    fills, others = split_off_fills(mixture)
    stored, one_slot_share, one_slot = split_by_memory(others)
    timed_phases = [
        (policy_share * phase_share, phase)
        for policy_share, policy in stored
        for phase, phase_share in zip(policy.phases, policy.shares, strict=True)
    ]
    # A policy with one waiting pair has its phase to itself.
    waiting, of_mdps = list[tuple[float, WaitingPolicy]](), list[tuple[float, _MDPPhase]]()
    for share, phase in timed_phases:
        if phase and isinstance(phase[0], WaitingPolicy):
            waiting.append((share, phase[0]))
        else:
            of_mdps.append((share, tuple(p for p in phase if isinstance(p, StationaryPolicy))))
    phases = _merge_phases(of_mdps, swaps_limited=decomposition.max_swaps is not None)
    if (waiting_share := sum(share for share, _ in waiting)) > 0:
        phases.insert(0, (waiting_share, (waiting_table(waiting),)))
    if one_slot_share > 0:
        phases.append((one_slot_share, (_one_slot_table(one_slot, decomposition),)))
    phases = [(share, tables) for share, tables in phases if share > _NO_PHASE]
    # Rounds of filling one type's links have a phase to themselves, with no table.
    fills = [(share, fill) for share, fill in fills if share > _NO_PHASE]
    rules = (*(None for _ in phases), *(fill.rule() for _, fill in fills))
    phases = [*phases, *((share, ()) for share, _ in fills)] or [(1.0, ())]
    shares = np.array([share for share, _ in phases])
    warm_up = sum(
        max((_warm_up_slots(group.switch, table) for table in tables), default=1.0)
        for _, tables in phases
    )
    warm_up += sum(1 / fill.round.swaps for _, fill in fills)
    return StoredPlan(
        links=group.links,
        requests=group.requests,
        phases=tuple(tables for _, tables in phases),
        shares=frozen(shares / shares.sum()),
        cycle=int(min(_WARM_UPS_A_CYCLE * warm_up, 1e15)),
        pooled=tuple(decomposition.unlimited_links),  # The public name of these links.
        swap_rates=frozen(mixture.service / group.q),
        fills=rules if fills else (),
    )


class _MergedPolicy:
    """Policies on some or all of one block's links, run as one randomised policy.

    A member that is None idles: it empties every link at each decision epoch.
    """

    def __init__(self, block: Block, mdp: MDP) -> None:
        """Start with no policies merged in. `mdp` is the MDP of `block`'s links."""
        self._block, self._mdp = block, mdp
        self._members: list[tuple[float, StationaryPolicy | None]] = []
        self._visits = np.zeros(mdp.size)  # The members' distributions, times their shares.

    def fits(self, policy: StationaryPolicy) -> bool:
        """Tell whether `policy` can be merged in: it decides in the same slots, on the same links.

        It may use only some of the links, but must model each with the same buffer and cutoff.
        """
        own, other = self._block, policy.block
        models = dict(zip(own.links, own.spec.links, strict=True))
        theirs = zip(other.links, other.spec.links, strict=True)
        alike = all(models.get(link) == model for link, model in theirs)
        return alike and (own.spec.epoch_slots, own.offset) == (
            other.spec.epoch_slots,
            other.offset,
        )

    def overlap(self, policy: StationaryPolicy | None) -> float:
        """Return 1 − the total variation between a policy's state distribution and the members'.

        The members are the policies merged so far. None is the policy that discards everything.
        """
        members = self._visits / self._visits.sum()
        return float(np.minimum(self._distribution(policy), members).sum())

    def add(self, share: float, policy: StationaryPolicy | None) -> None:
        """Merge in a policy for `share` of the time. None is the one that discards everything."""
        self._members.append((share, policy))
        self._visits += share * self._distribution(policy)

    def table(self) -> StoredTable:
        """Write out the policy that takes each action as often as the merged ones do together.

        The table has a row for each state and action, whose `shares` entry is the action's chance
        in that state. `stride` is the slots between decisions, and `kept` the pairs left on each
        link.
        """
        mdp, spec = self._mdp, self._block.spec
        blocks = [policy.block for _, policy in self._members if policy]
        requests = sorted({request for block in blocks for request in block.requests})
        # A row has a state, a post-decision state, and the swaps of each type in `requests`.
        rows: Ints = np.zeros((0, 2 + len(requests)), np.int64)
        frequencies = np.zeros(0)
        for share, policy in self._members:
            more_rows, more = self._state_actions(policy, requests)
            rows, frequencies = distinct_rows(
                np.vstack([rows, more_rows]), np.append(frequencies, share * more)
            )
        states, post_states, matchings = rows[:, 0], rows[:, 1], rows[:, 2:]
        _, state_of_row = np.unique(states, return_inverse=True)
        pairs_left = mdp.link_states(post_states)
        for place, link in enumerate(mdp.links):
            pairs_left[:, place] = link.pair_counts[pairs_left[:, place]]
        return StoredTable(
            links=self._block.links,
            requests=tuple(requests),
            stride=spec.epoch_slots,
            offset=self._block.offset,
            buffers=tuple(link.buffer for link in spec.links),
            cutoffs=tuple(link.cutoff for link in spec.links),
            holdings=tuple(frozen(link.age_classes) for link in mdp.links),
            states=frozen(mdp.link_states(states)),
            matchings=frozen(matchings),
            kept=frozen(pairs_left),
            shares=frozen(frequencies / np.bincount(state_of_row, frequencies)[state_of_row]),
        )

    def _state_actions(
        self, policy: StationaryPolicy | None, requests: list[int]
    ) -> tuple[Ints, Floats]:
        """Return one merged policy's state-action pairs in the joint MDP, and their frequencies.

        A row has the state, the post-decision state, and the swaps of each type in `requests`.
        States that are negligibly rare are left out. A `policy` of None swaps nothing and leaves
        state 0.
        """
        distribution = self._distribution(policy)
        swaps = np.zeros(0) if policy is None else policy.occupation.swaps
        rarest = swaps[swaps > 0].min(initial=1.0)
        states = np.flatnonzero(distribution > max(1e-280, _NEGLIGIBLE * rarest))
        if policy is None:
            return np.pad(states[:, None], ((0, 0), (0, 1 + len(requests)))), distribution[states]
        own_mdp = self._mdp_of(policy)
        # Keep the digits of the policy's own links, and number the states as its MDP does.
        own_states = self._mdp.link_states(states)[:, self._places(policy)] @ own_mdp.place_values
        actions = policy.actions(own_mdp, own_states)
        states = states[actions.places]
        rows = np.zeros((len(states), 2 + len(requests)), np.int64)
        rows[:, 0] = states
        rows[:, 1] = self._embedded(policy, own_mdp, actions.post_states)
        rows[:, 2 + np.searchsorted(requests, policy.block.requests)] = actions.matchings
        return rows, distribution[states] * actions.chances

    def _distribution(self, policy: StationaryPolicy | None) -> Floats:
        """Return the stationary chance of each state just before `policy` decides.

        Links that it does not run are emptied at every decision: all of them, if it is None.
        """
        if policy is None:
            return self._mdp.distribution_after(np.zeros(1, np.int64), np.ones(1))
        post_states, shares, _ = policy.occupation
        embedded = self._embedded(policy, self._mdp_of(policy), post_states)
        return self._mdp.distribution_after(embedded, shares)

    def _embedded(self, policy: StationaryPolicy, own_mdp: MDP, states: Ints) -> Ints:
        """Renumber `states` of `policy`'s own MDP as the merged MDP's, with other links empty."""
        place_values = self._mdp.place_values[self._places(policy)]
        embedded: Ints = own_mdp.link_states(states) @ place_values
        return embedded

    def _mdp_of(self, policy: StationaryPolicy) -> MDP:
        """Return the MDP that `policy` was made for, reusing the merged one if they are equal."""
        spec = policy.block.spec
        return self._mdp if spec == self._block.spec else MDP(spec)

    def _places(self, policy: StationaryPolicy) -> list[int]:
        """Return the index of each of `policy`'s links among the merged policy's links."""
        return [self._block.links.index(link) for link in policy.block.links]


class _MergedPhase:
    """Phases that run as one: a merged policy on each of some disjoint blocks of links."""

    def __init__(self, parts: Sequence[_MergedPolicy]) -> None:
        self.parts, self.share = parts, 0.0

    def assign(self, phase: _MDPPhase) -> list[StationaryPolicy | None] | None:
        """Match the simultaneous policies of `phase` to `parts`, the merged policies here.

        Returns, for each part, the policy that it can take in, or None if it would idle. Returns
        None in place of the list if some policy fits no free part.
        """
        assigned: list[StationaryPolicy | None] = [None] * len(self.parts)
        for policy in phase:
            free = (k for k, part in enumerate(self.parts) if not assigned[k] and part.fits(policy))
            if (place := next(free, None)) is None:
                return None
            assigned[place] = policy
        return assigned

    def mixes_with(self, assigned: Sequence[StationaryPolicy | None]) -> bool:
        """Tell whether each merged policy in `parts` visits much the same states as its newcomer.

        `assigned` has the newcomers, with None for idling. With too little overlap, the Markov
        chain of the merger would take too long to reach its steady state.
        """
        pairs = zip(self.parts, assigned, strict=True)
        return all(part.overlap(policy) >= _LEAST_OVERLAP for part, policy in pairs)

    def add(self, share: float, assigned: Sequence[StationaryPolicy | None]) -> None:
        """Merge assigned[k] into parts[k], the k-th merged policy, for `share` of the time.

        None means that those links idle.
        """
        self.share += share
        for part, policy in zip(self.parts, assigned, strict=True):
            part.add(share, policy)


def _merge_phases(
    timed_phases: list[tuple[float, _MDPPhase]], *, swaps_limited: bool
) -> list[_WrittenPhase]:
    """Merge phases (sets of simultaneous policies) into fewer that serve the same rates.

    Each is given as (share of the time, phase), and joins the first merged phase that models its
    links alike and visits similar states. Returns (share, tables of actions) for each merged phase.
    `swaps_limited` says that `max_swaps` can bind.
    """

    def order(timed_phase: tuple[float, _MDPPhase]) -> tuple[bool, int, float]:
        """Put first the phases with most links, which can take in others; the negligible last."""
        share, phase = timed_phase
        return share <= _NO_PHASE, -sum(len(policy.block.links) for policy in phase), -share

    merged, mdp_of = list[_MergedPhase](), lru_cache(MDP)
    for share, phase in sorted((each for each in timed_phases if each[0] > 0), key=order):
        for earlier in merged:
            if swaps_limited and len(earlier.parts) > 1:
                continue  # Tables side by side have shared out `max_swaps`, each in their own way.
            assigned = earlier.assign(phase)
            if assigned is not None and (share <= _NO_PHASE or earlier.mixes_with(assigned)):
                earlier.add(share, assigned)
                break
        else:
            parts = [_MergedPolicy(policy.block, mdp_of(policy.block.spec)) for policy in phase]
            merged.append(_MergedPhase(parts))
            merged[-1].add(share, phase)
    return [
        (each.share, tuple(part.table() for part in each.parts))
        for each in merged
        if each.share > _NO_PHASE
    ]


def _one_slot_table(mixture: PolicyMixture, decomposition: Decomposition) -> StoredTable:
    """Write a mixture of policies that keep nothing as a table over the links of finite storage.

    The fresh pairs of each unlimited link are averaged out, since its stock supplies the swaps.
    """
    group, table = mixture.group, decision_table(mixture)
    unlimited = np.isin(group.links, decomposition.unlimited_links)
    finite, with_state = np.flatnonzero(~unlimited).tolist(), ~decomposition.stateless
    shares = table.shares
    for place in np.flatnonzero(unlimited):
        shares = shares * group.distributions[place][table.states[:, place]]
    # A row has the pairs on each finite link, and then a matching. What is left of a state idles.
    # So `busy` is a state's chance of some matching, and 1 − busy goes to a row of no swaps.
    acting = np.hstack([table.states[:, finite], table.matchings[:, with_state]])
    states, busy = distinct_rows(table.states[:, finite], shares)
    idling = np.pad(states, ((0, 0), (0, int(np.count_nonzero(with_state)))))
    rows, shares = distinct_rows(
        np.vstack([idling, acting]), np.append(np.maximum(1 - busy, 0), shares)
    )
    rows, shares = rows[shares > 0], shares[shares > 0]
    buffers = [group.shape[place] - 1 for place in finite]
    # Holding number n is n pairs of age class 0, padded with −1.
    holdings = [np.tri(pairs + 1, pairs, -1, dtype=np.int64) - 1 for pairs in buffers]
    return StoredTable(
        links=tuple(group.links[place] for place in finite),
        requests=tuple(np.array(group.requests)[with_state].tolist()),
        stride=1,
        offset=0,
        buffers=tuple(buffers),
        cutoffs=(0,) * len(finite),
        holdings=tuple(map(frozen, holdings)),
        states=frozen(rows[:, : len(finite)]),
        matchings=frozen(rows[:, len(finite) :]),
        kept=frozen(np.zeros((len(rows), len(finite)), np.int64)),
        shares=frozen(shares),
    )


def _warm_up_slots(switch: Switch, table: StoredTable | WaitingTable) -> float:
    """Return roughly the slots that a table takes to come from empty to its steady state.

    A link's stock is a random walk, which takes about buffer² arrivals to cross its buffer.

    With a cutoff, the time is capped at one pair's life for each memory. `stride`, the slots
    between decisions, is added for the wait until the first. With one waiting pair, the time is
    about that in which the slowest link makes a pair.
    """
    if isinstance(table, WaitingTable):
        return 1 / min(switch.supplies[link].mean for link in table.links)
    slots = 1.0
    for link, buffer, cutoff in zip(table.links, table.buffers, table.cutoffs, strict=True):
        crossing = buffer**2 / switch.supplies[link].mean
        slots = max(slots, crossing if cutoff is None else min(crossing, buffer * (cutoff + 1)))
    return slots + table.stride
