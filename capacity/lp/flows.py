"""How a schedule serves the requests of a network: the rate on each route or swap tree."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from capacity.model import Network


class RouteFlow(NamedTuple):
    """One route or swap tree, and what it carries. Requests, nodes and links are positions.

    Attributes:
        nodes: The walk from one user to the other, which may visit a node twice. For three or more
            users, the node that fuses their pairs comes first, and then the other nodes used.
        links: The links along it. One that is used twice may be listed twice.
        order: The nodes that swap, as a flat tuple in which each swap comes after those that feed
            it. Where all swap at once, they are in path order.
        rate: The requests served in a slot.
        pairs: For each of `links`, the pairs taken from it in a slot.
        swaps: For each of `order`, the swaps attempted there in a slot.
    """

    request: int
    nodes: tuple[int, ...]
    links: tuple[int, ...]
    order: tuple[int, ...]
    rate: float
    pairs: tuple[float, ...]
    swaps: tuple[float, ...] = ()


def without_needless_loops(flows: Iterable[RouteFlow], network: Network) -> list[RouteFlow]:
    """Shorten each walk whose swaps never fail to a simple path, and merge those that then agree.

    With q = 1 neither a loop nor the order of swaps gains anything, but an LP may choose any.
    """
    kept, rates = [], defaultdict[tuple[int, tuple[int, ...], tuple[int, ...]], float](float)
    fallible = set(np.flatnonzero(network.node_q < 1).tolist())
    for flow in flows:
        if len(network.request_nodes[flow.request]) > 2 or not fallible.isdisjoint(flow.order):
            kept.append(flow)
            continue
        nodes, links = [flow.nodes[0]], list[int]()
        for link, node in zip(flow.links, flow.nodes[1:], strict=True):
            nodes.append(node)
            links.append(link)
            first_visit = nodes.index(node)
            del nodes[first_visit + 1 :], links[first_visit:]
        rates[flow.request, tuple(nodes), tuple(links)] += flow.rate
    for (request, path, used), rate in rates.items():
        pairs, swaps = (rate,) * len(used), (rate,) * (len(used) - 1)
        kept.append(RouteFlow(request, path, used, path[1:-1], rate, pairs, swaps))
    return kept
