"""Past the reach of any one chain: small teams of links, each run by a policy of its own."""

import numpy as np

from capacity.lp.oracles.stored.designs import Block, Design
from capacity.lp.oracles.stored.rules import Phase
from capacity.lp.oracles.stored.sizing import Cluster
from capacity.lp.oracles.stored.solvers import Solvers
from capacity.support.arrays import Floats

# The links in a team, as it grows, and the work that its design may take.
_SIZES = ((4, 3e3), (6, 2e4), (8, 6e4))

# Teams share `max_swaps` by looking in different slots, if a link makes fewer pairs than this
# between its looks. Otherwise only as many teams run as there are swaps.
_PAIRS_WHILE_WAITING = 0.5


class Teams:
    """Splits a cluster's links into the teams that seem to gain most."""

    def __init__(self, cluster: Cluster, solvers: Solvers, solo_swaps: Floats) -> None:
        from scipy import sparse

        self._cluster, self._solvers, self._level = cluster, solvers, 0
        self._requests = np.array(cluster.requests)
        self._solo_swaps = solo_swaps[self._requests]
        self._sizes = np.array([len(links) for links in cluster.needs])
        ends = np.append(0, self._sizes.cumsum())
        links = np.array([link for links in cluster.needs for link in links], dtype=np.int64)
        shape = len(self._requests), len(cluster.links)
        self._needs = sparse.csr_array((np.ones(len(links)), links, ends), shape=shape)
        self._users = self._needs.T.tocsr()
        self._blocks: dict[tuple[tuple[int, ...], int | None, int], Block | None] = {}

    def grow(self) -> bool:
        """Allow larger teams, or return False if they are as large as they get."""
        if self._level + 1 == len(_SIZES):
            return False
        self._level += 1
        self._blocks.clear()
        return True

    def phase(self, gains: Floats) -> Phase:
        """Return a policy for each team."""
        teams = self._teams(gains[self._requests] * self._solo_swaps)
        limit, step = self._cluster.max_swaps, 1
        if limit is not None and teams:
            step = -(-len(teams) // limit)
            if not self._can_wait(step):
                teams, step = teams[:limit], 1
            limit = max(1, limit // len(teams))
        policies = []
        for number, team in enumerate(teams):
            if block := self._block(team, limit, step):
                block = block._replace(offset=number % step)
                policies.append(self._solvers.policy(block, gains[list(block.requests)]))
        return tuple(policies)

    def _can_wait(self, slots: int) -> bool:
        cluster = self._cluster
        fastest = max((cluster.switch.supplies[link].mean for link in cluster.links), default=1.0)
        lasting = all(each.cutoff is None or each.cutoff >= slots for each in cluster.storages)
        return lasting and fastest * slots < _PAIRS_WHILE_WAITING

    def _teams(self, worth: Floats) -> list[tuple[int, ...]]:
        """Start each team from the best type left, and add the link that brings most with it."""
        teams, most = [], _SIZES[self._level][0]
        worth = worth.copy()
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
        if (team, limit, step) not in self._blocks:
            cluster = Cluster(self._cluster.switch, team, limit)
            design = quick_design(cluster, _SIZES[self._level][1], step)
            self._blocks[team, limit, step] = design and cluster.block(design)
        return self._blocks[team, limit, step]


def quick_design(cluster: Cluster, work: float, step: int = 1) -> Design | None:
    """Return a way to run a cluster within `work`, or failing that within some more."""
    if step == 1 and cluster.itself().work <= work:
        return cluster.itself()
    for allowed in (work, 30 * work, 1e7):
        if shape := cluster.first_guess(allowed, step):
            return cluster.restricted(allowed, *shape, step)
    return None
