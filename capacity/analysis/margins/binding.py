"""The links and nodes behind a network's bottleneck, and the link that is best to improve."""

from collections import Counter

import numpy as np

from capacity.analysis.margins.evidence import Inequality
from capacity.lp.bounds import Bracket, Witness
from capacity.lp.methods import solver_for
from capacity.model import Network
from capacity.model.network.routes import Route
from capacity.support.arrays import Floats
from capacity.support.text import figure, listing, paragraph

# A link or node that accounts for less of a bound than this is there only by a solver's noise.
_NOISE = 1e-6
_MOST_NAMED = 5


def binding_parts(
    network: Network, requests: list[int], witness: Witness | None
) -> tuple[list[int], list[int]]:
    """Return the links and the nodes that hold back the requests at the positions `requests`.

    They are those with a price. Without prices, they are the links that all the routes share, or
    else all the routes' links, and the nodes on the routes that have a `max_swaps`.
    """
    if (shares := priced_shares(network, witness)) is not None:
        return _largest_first(shares[0]), _largest_first(shares[1])
    routes = _routes_of(network, requests)
    uses = Counter(link for route in routes for link in route.links)
    shared = sorted(link for link, times in uses.items() if times == len(routes))
    links = shared if shared and len(requests) > 1 else [link for link, _ in uses.most_common()]
    limited = {k for route in routes for k in route.swaps if network.nodes[k].max_swaps}
    return links, sorted(limited)


def what_binds(network: Network, bottleneck: Inequality) -> str:
    """Say what holds back the bottleneck's requests. The heaviest are named first."""
    weights, witness = bottleneck.weights / bottleneck.weights.max(), bottleneck._witness
    requests = sorted(np.flatnonzero(weights).tolist(), key=lambda i: -round(weights[i], 4))
    names = listing([network.request_names[i] for i in requests], most=4)
    links, nodes = binding_parts(network, requests, witness)
    if priced_shares(network, witness) is not None:
        parts = [_links(network, links)] if links else []
        if nodes:
            parts.append(f"the max_swaps of {_names(network.node_names, nodes)}")
        verb = "limits" if len(links) + len(nodes) == 1 else "limit"
        return f"{', and '.join(parts)} {verb} {names}"
    if not links:
        return f"all the network's links limit {names}"
    if len(requests) == 1:
        cause = f"{names} alone, on {_links(network, links)}"
    elif all(links[0] in route.links for route in _routes_of(network, requests)):
        cause = f"{names} {'both' if len(requests) == 2 else 'all'} need {_links(network, links)}"
    else:
        cause = f"{names} compete for {_links(network, links)}"
    return f"{cause}, with max_swaps at {_names(network.node_names, nodes)}" if nodes else cause


def _routes_of(network: Network, requests: list[int]) -> list[Route]:
    return [route for i in requests for route in network.request_routes[i] or ()]


def best_link(network: Network, found: Bracket) -> str:
    """Name the link to which the bottleneck's bound is most sensitive. The bounds must have met."""
    cut = found.cut
    if (shares := priced_shares(network, cut.witness)) is not None:
        elasticities, change = shares[0], "1% more pairs"
    else:
        elasticities, change = _elasticities_in_p(network, found), "a 1% better chance of a pair"
    if not (links := _largest_first(elasticities)):
        return ""
    best = [link for link in links if elasticities[link] >= elasticities[links[0]] * (1 - 1e-4)]
    gain = figure(elasticities[best[0]] * cut.bound / cut.slack(found.base), 2)
    where = "there" if len(best) == 1 else "on any one"
    return paragraph(
        f"Best link to improve: {_names(network.link_names, sorted(best), last='or')}. By this "
        f"bottleneck, {change} {where} would add an estimated {gain}% to the margin. Another may "
        "bind first, so `capacity sensitivity` solves again."
    )


def priced_shares(network: Network, witness: Witness | None) -> tuple[Floats, Floats] | None:
    """Return each link's and each node's share of a bound that is a sum of prices × capacities.

    Only `stepwise` has such bounds.
    """
    if network.swapping != "stepwise" or witness is None:
        return None
    entry, links, nodes = (
        witness.entry(),
        np.zeros(len(network.links)),
        np.zeros(len(network.nodes)),
    )
    for link, price in entry["link_prices"]:
        links[link] = price * network.supplies[link].mean
    for node, price in entry["node_prices"]:
        nodes[node] = price * network.node_max_swaps[node]
    total = links.sum() + nodes.sum()
    return links / total, nodes / total


def _elasticities_in_p(network: Network, found: Bracket) -> Floats:
    """Return d log(bound)/d log(p) for each link; 0 for one that has no p, or cannot improve."""
    mixture, cut = found.binding()
    group, slopes = mixture.group, np.zeros(len(network.links))
    slopes[list(group.links)] = solver_for(group).oracle.slopes_of(cut, mixture)
    chances = np.array([link.try_probability for link in network.links])
    return np.where(chances < 1, slopes * chances / cut.bound, 0.0)


def _largest_first(shares: Floats) -> list[int]:
    order = np.argsort(-shares.round(9), kind="stable")
    return [position for position in order.tolist() if shares[position] > _NOISE]


def _links(network: Network, links: list[int]) -> str:
    return f"{'link' if len(links) == 1 else 'links'} {_names(network.link_names, links)}"


def _names(names: tuple[str, ...], positions: list[int], last: str = "and") -> str:
    return listing([names[position] for position in positions], most=_MOST_NAMED, last=last)
