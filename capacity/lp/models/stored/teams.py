"""A heuristic for clusters too large for any MDP: small teams of links, each with its own MDP."""

import numpy as np

from capacity.lp.models.stored.clusters import Cluster
from capacity.lp.models.stored.policies import Phase, gain_of
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.support.arrays import Floats
from capacity.support.deadlines import overdue

# The links in a team, and the `MDPSpec.work` that its MDP may take: about 5 ms for a policy.
_SIZES = (3, 4, 6, 8, 10)
_WORK = 6e4

# Teams share `max_swaps` by deciding in different slots, if a link makes fewer pairs than this
# between its decision epochs. Otherwise only as many teams run as there are swaps.
_PAIRS_WHILE_WAITING = 0.5


class Teams:
    """Splits a cluster's links, greedily, into the disjoint teams that seem to gain most.

    `swaps_alone` has the single-class swap rate of each of the switch's types.
    """

    def __init__(self, cluster: Cluster, solver: MDPSolver, swaps_alone: Floats) -> None:
        """Build the 0/1 matrix of the links that each type needs, `_needs`, and its transpose."""
        from scipy import sparse

        self._cluster, self._solver = cluster, solver
        self._team_size: int | None = None
        self._requests = np.array(cluster.requests)
        self._swaps_alone = swaps_alone[self._requests]
        self._links_needed = np.array([len(links) for links in cluster.needs])
        ends = np.append(0, self._links_needed.cumsum())
        links = np.array([link for links in cluster.needs for link in links], dtype=np.int64)
        shape = len(self._requests), len(cluster.links)
        self._needs = sparse.csr_array((np.ones(len(links)), links, ends), shape=shape)
        self._users = self._needs.T.tocsr()

    def phase(self, rewards: Floats) -> Phase:
        """Return a policy for each team (a few links with their own MDP), to run side by side.

        `rewards` is for a swap of each of the switch's types. The first call tries several sizes of
        team, and the one that gains most is kept for all later calls.
        """
        if self._team_size is None:
            self._team_size = max(_SIZES, key=lambda n: gain_of(self._phase(rewards, n), rewards))
        return self._phase(rewards, self._team_size)

    def _phase(self, rewards: Floats, team_size: int) -> Phase:
        """Split the links into disjoint teams of about `team_size`, and return each one's policy.

        `rewards` is for a swap of each of the switch's types. If the teams outnumber `max_swaps`,
        they decide in different slots, in rotation; or, if waiting would lose too much, only the
        first run.
        """
        teams = self._form_teams(rewards[self._requests] * self._swaps_alone, team_size)
        max_swaps, turns = self._cluster.max_swaps, 1  # Each team decides in one slot of `turns`.
        if max_swaps is not None and teams:
            turns = -(-len(teams) // max_swaps)  # Rounded up.
            if not self._can_wait(turns):
                teams, turns = teams[:max_swaps], 1
            max_swaps = max(1, max_swaps // len(teams))
        policies = []
        for number, requests in enumerate(teams):
            if overdue():  # The teams that are left stay idle.
                break
            team = Cluster(self._cluster.switch, requests, max_swaps)
            if spec := team.quick_restriction(_WORK, turns):
                block = team.block(spec, offset=number % turns)
                policies.append(self._solver.policy(block, rewards[list(requests)]))
        return tuple(policies)

    def _can_wait(self, slots: int) -> bool:
        """Tell whether little is lost by deciding once in `slots`: pairs last, and few are made."""
        cluster = self._cluster
        fastest = max((cluster.switch.supplies[link].mean for link in cluster.links), default=1.0)
        lasting = all(each.cutoff is None or each.cutoff >= slots for each in cluster.storages)
        return lasting and fastest * slots < _PAIRS_WHILE_WAITING

    def _form_teams(self, gains_alone: Floats, team_size: int) -> list[tuple[int, ...]]:
        """Return the types of each team, given what each of the cluster's types would gain alone.

        A team starts from the type left that gains most for each link. It grows by the link that
        completes the types of most gain, until it has `team_size` links.
        """
        teams, left = [], gains_alone.copy()
        while left.any():
            seed = int((left / np.maximum(self._links_needed, 1)).argmax())
            members = np.zeros(len(self._cluster.links))
            members[list(self._cluster.needs[seed])] = 1
            while members.sum() < team_size:
                # Find the types that lack one link, and then the gain that each outside link adds.
                one_short = self._needs @ members == self._links_needed - 1
                completes = self._users @ (left * one_short) * (1 - members)
                if not completes.any():
                    break
                members[completes.argmax()] = 1
            links_inside = self._needs @ members
            team = (links_inside == self._links_needed) & (left > 0)
            teams.append(tuple(self._requests[team].tolist()))
            # Types that touch this team's links can be in no later team.
            left[team | (links_inside > 0)] = 0.0
        return teams
