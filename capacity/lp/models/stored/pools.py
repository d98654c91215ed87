"""Links with unlimited storage. Their pairs pile up, so all that matters is how many are made."""

import math
from collections.abc import Sequence

import numpy as np
import rustworkx

from capacity.lp.groups import Group
from capacity.lp.highs import SparseRow, solve_packing_lp
from capacity.lp.models.stored.designs import most_in_a_slot
from capacity.lp.models.stored.limits import ROUNDED_UP, shared_limits
from capacity.lp.models.stored.policies import Phase, StoredPolicy, swaps_of
from capacity.lp.models.stored.sizing import Cluster, own_links
from capacity.model import hardware_of
from capacity.support.arrays import Bools, Floats


class Pools:
    """A group's pooled links, and the clusters that its other links fall into.

    Attributes:
        links: The pooled links, as positions in the switch.
        max_swaps: The limit that the clusters must keep to, if it can bind.
        free: The types that are in no cluster: they swap whenever the pools allow.
        limits: What the pools can give, and `max_swaps` if no cluster keeps to it.
        loads: For each limit and type, the share of the limit that a swap in each slot takes.
    """

    def __init__(self, group: Group) -> None:
        self.group, switch = group, group.switch
        self.links = [link for link in group.links if hardware_of(switch).storages[link].unlimited]
        self.max_swaps = group.max_swaps if self._can_reach(group.max_swaps) else None
        if self.max_swaps is None:
            self.free: Bools = np.array([not own_links(switch, i) for i in group.requests])
        else:
            self.free = np.full(len(group.requests), False)
        self.limits = shared_limits(group, self.links)
        if not self.free.all():
            self.limits = self.limits[: len(self.links)]
        place = dict(zip(group.requests, range(len(group.requests)), strict=True))
        self._users = [np.array([place[i] for i in limit.requests]) for limit in self.limits]
        self._room = np.array([limit.bound for limit in self.limits]) / ROUNDED_UP**2
        self.loads = np.zeros((len(self.limits), len(group.requests)))
        for row, users, room in zip(self.loads, self._users, self._room, strict=True):
            row[users] = 1 / room

    def clusters(self) -> list[Cluster]:
        """Split the types that are not free, so that clusters share nothing but pools."""
        switch = self.group.switch
        requests = np.array(self.group.requests)[~self.free].tolist()
        if self.max_swaps is not None:
            return [Cluster(switch, requests, self.max_swaps)]
        graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph()
        graph.add_nodes_from(range(len(switch.links)))
        needs = [own_links(switch, request) for request in requests]
        graph.add_edges_from_no_data([(first, link) for first, *rest in needs for link in rest])
        label = {
            link: min(links) for links in rustworkx.connected_components(graph) for link in links
        }
        parts: dict[int, list[int]] = {}
        for request, links in zip(requests, needs, strict=True):
            parts.setdefault(label[links[0]], []).append(request)
        return [Cluster(switch, part, None) for part in parts.values()]

    def policy(self, phases: Sequence[Phase], shares: Floats, wanted: Floats) -> StoredPolicy:
        """Return the rule that swaps as much of `wanted` as the phases and the pools allow."""
        used = np.flatnonzero(shares > 0).tolist()
        shares = shares / max(1.0, math.fsum(shares)) / ROUNDED_UP
        offered = np.zeros(len(self.group.switch.requests))
        for k in used:
            for block_policy in phases[k]:
                offered[list(block_policy.block.requests)] += (
                    shares[k] * block_policy.stationary.swaps
                )
        offered = self.group.take(offered) / (ROUNDED_UP + 2.0**-52 * len(used))
        swaps = np.where(self.free, wanted, np.minimum(wanted, offered))
        used_types = np.flatnonzero(swaps)
        loads = self.loads[:, used_types] @ swaps[used_types]
        for limit in np.flatnonzero(loads > 1).tolist():
            users = self._users[limit]
            swaps[users] /= max(1.0, swaps[users].sum() / self._room[limit])
        service = self.group.q * swaps
        return StoredPolicy(tuple(phases[k] for k in used), tuple(shares[used].tolist()), service)

    def share_out(
        self, gains: Floats, phases: Sequence[Phase], ceilings: Floats
    ) -> tuple[StoredPolicy, Floats]:
        """Return the best mixture of `phases` that the pools can feed, and the price of each limit.

        `ceilings` bounds each type's swaps, and is the unit in which the LP is written.
        """
        types, offers = len(gains), np.array([swaps_of(self.group, phase) for phase in phases])
        mixture = types + np.arange(len(phases))
        rows: list[SparseRow] = [
            (users, ceilings[users] / room)
            for users, room in zip(self._users, self._room, strict=True)
        ]
        rows.append((mixture, np.ones(len(phases))))
        room = np.ones(len(rows))
        for i in np.flatnonzero(~self.free):
            rows.append((np.append(i, mixture), np.append(1.0, -offers[:, i] / ceilings[i])))
        room = np.append(room, np.zeros(len(rows) - len(room)))
        x, prices = solve_packing_lp(
            np.append(gains * ceilings, np.zeros(len(phases))), rows, room, most=2.0
        )
        pooled = self.loads.any(axis=0)
        return self.policy(
            phases, x[types:], np.where(pooled, x[:types] * ceilings, np.inf)
        ), prices[: len(self._room)] / self._room

    def costs(self, prices: Floats) -> Floats:
        """Return what a swap of each type pays, at a price for each of `limits`."""
        costs: Floats = prices @ (self.loads > 0)
        return costs

    def _can_reach(self, max_swaps: int | None) -> bool:
        """Tell whether clusters, with the pools' steady flow beside them, could pass the limit."""
        storages = [hardware_of(self.group.switch).storages[link] for link in self.group.links]
        if max_swaps is None or all(storage.unlimited for storage in storages):
            return False
        pairs = [most_in_a_slot(each) if each.unlimited else each.buffer for each in storages]
        return None in pairs or sum(filter(None, pairs)) > max_swaps
