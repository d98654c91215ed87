"""Past the reach of any one chain: small teams of links, each run by a policy of its own."""

import numpy as np

from capacity.lp.models.stored.designs import Block, Design
from capacity.lp.models.stored.policies import Phase, worth_of
from capacity.lp.models.stored.sizing import Cluster
from capacity.lp.models.stored.solvers import Solvers
from capacity.support.arrays import Floats

# The links in a team, and the work that its design may take: about 5 ms for a policy.
_SIZES = (3, 4, 6, 8, 10)
_WORK = 6e4

# Teams share `max_swaps` by looking in different slots, if a link makes fewer pairs than this
# between its looks. Otherwise only as many teams run as there are swaps.
_PAIRS_WHILE_WAITING = 0.5


class Teams:
    """Splits a cluster's links into the teams that seem to gain most."""

    def __init__(self, cluster: Cluster, solvers: Solvers, swaps_alone: Floats) -> None:
        from scipy import sparse

        self._cluster, self._solvers = cluster, solvers
        self._size: int | None = None
        self._requests = np.array(cluster.requests)
        self._swaps_alone = swaps_alone[self._requests]
        self._sizes = np.array([len(links) for links in cluster.needs])
        ends = np.append(0, self._sizes.cumsum())
        links = np.array([link for links in cluster.needs for link in links], dtype=np.int64)
        shape = len(self._requests), len(cluster.links)
        self._needs = sparse.csr_array((np.ones(len(links)), links, ends), shape=shape)
        self._users = self._needs.T.tocsr()

    def phase(self, gains: Floats) -> Phase:
        """Return a policy for each team. The first gains decide how large the teams are."""
        if self._size is None:
            self._size = max(_SIZES, key=lambda size: worth_of(self._phase(gains, size), gains))
        return self._phase(gains, self._size)

    def _phase(self, gains: Floats, size: int) -> Phase:
        teams = self._teams(gains[self._requests] * self._swaps_alone, size)
        limit, step = self._cluster.max_swaps, 1
        if limit is not None and teams:
            step = -(-len(teams) // limit)
            if not self._can_wait(step):
                teams, step = teams[:limit], 1
            limit = max(1, limit // len(teams))
        block_policies = []
        for number, team in enumerate(teams):
            if block := self._block(team, limit, step):
                block = block._replace(offset=number % step)
                own = gains[list(block.requests)]
                block_policies.append(self._solvers.block_policy(block, own))
        return tuple(block_policies)

    def _can_wait(self, slots: int) -> bool:
        cluster = self._cluster
        fastest = max((cluster.switch.supplies[link].mean for link in cluster.links), default=1.0)
        lasting = all(each.cutoff is None or each.cutoff >= slots for each in cluster.storages)
        return lasting and fastest * slots < _PAIRS_WHILE_WAITING

    def _teams(self, worth: Floats, most: int) -> list[tuple[int, ...]]:
        """Start each team from the best type left, and add the link that brings most with it."""
        teams, worth = [], worth.copy()
        while worth.any():
            seed = int((worth / np.maximum(self._sizes, 1)).argmax())
            members = np.zeros(len(self._cluster.links))
            members[list(self._cluster.needs[seed])] = 1
            while members.sum() < most:
                one_short = self._needs @ members == self._sizes - 1
                brings = self._users @ (worth * one_short) * (1 - members)
                if not brings.any():
                    break
                members[brings.argmax()] = 1
            inside = self._needs @ members
            team = (inside == self._sizes) & (worth > 0)
            teams.append(tuple(self._requests[team].tolist()))
            worth[team | (inside > 0)] = 0.0
        return teams

    def _block(self, team: tuple[int, ...], limit: int | None, step: int) -> Block | None:
        cluster = Cluster(self._cluster.switch, team, limit)
        design = quick_design(cluster, _WORK, step)
        return design and cluster.block(design)


def quick_design(cluster: Cluster, work: float, step: int = 1) -> Design | None:
    """Return a way to run a cluster within `work`, or failing that within some more."""
    if step == 1 and cluster.itself().work <= work:
        return cluster.itself()
    for allowed in (work, 30 * work, 1e7):
        if shape := cluster.first_guess(allowed, step):
            return cluster.restricted(allowed, *shape, step)
    return None
