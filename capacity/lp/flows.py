"""How a schedule serves the requests of a network: the rate on each route or swap tree."""

from typing import NamedTuple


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
