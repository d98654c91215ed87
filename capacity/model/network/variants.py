"""Networks that are made from another, to compare it with."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from capacity.model.link import STORAGE_KEYS, Link, awaits_herald
from capacity.model.network.network import Network


def with_perfect_memories(network: Network) -> Network:
    """Return a `stepwise` network that can serve whatever this one can.

    Its links make at least as many usable pairs, and nothing restricts its routes. They keep their
    rounds of purification, unless perfect memories could change those. Then every raw pair counts.
    """
    if network.purification is None or any(map(_memory_limits_purifying, network.links)):
        unstated: dict[str, Any] = dict.fromkeys((*STORAGE_KEYS, "rounds"))
        links = [replace(link, **unstated) for link in network.links]
    else:
        links = [
            Link(link.name, pairs=tuple(supply.distribution), between=link.between)
            for link, supply in zip(network.links, network.supplies, strict=True)
        ]
    requests = [replace(request, routes=None, max_hops=None) for request in network.requests]
    return Network(links, requests, nodes=network.nodes, swapping="stepwise", slot=network.slot)


def _memory_limits_purifying(link: Link) -> bool:
    """Tell whether a link's memories lower the number or the fidelity of a slot's fresh pairs."""
    decays_in_flight = awaits_herald(link) and bool(link.coherence or link.dephasing)
    return decays_in_flight or link.most_pairs < replace(link, buffer=None).most_pairs


def without_links(network: Network, failed: Collection[int]) -> Network:
    """Return the network in which the links at these positions make no pairs."""
    links = tuple(
        Link(link.name, 0.0, between=link.between) if j in failed else link
        for j, link in enumerate(network.links)
    )
    return replace(network, links=links)
