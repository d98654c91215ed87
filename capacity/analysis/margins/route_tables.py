"""The parts of a network's report that list its fullest links and its routes."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from capacity.lp.flows import RouteFlow
from capacity.model import Network
from capacity.support.arrays import Floats
from capacity.support.text import columns, count, figure, listing, paragraph, sections

_LINKS_SHOWN, _REQUESTS_SHOWN, _ROUTES_SHOWN, _NOTES_SHOWN = 10, 6, 3, 4
_ALL_IN_JSON = "--json or to_dict() has them all."


def unrouted_notes(network: Network, load: Floats) -> str:
    """Name the requests that have a rate and no route, but for the first: the bottleneck."""
    _, *others = [i for i in np.flatnonzero(load).tolist() if network.why_unservable(i)] or [0]
    notes = [
        f"Nor can {network.request_names[i]} be served: {network.why_unservable(i)}."
        for i in others[:_NOTES_SHOWN]
    ]
    if len(others) > _NOTES_SHOWN:
        notes.append(f"Nor can {count(len(others) - _NOTES_SHOWN, 'more request')}.")
    return "\n".join(map(paragraph, notes))


def fullest_tables(
    network: Network, utilisation: Floats, rank: Floats, swaps: Floats, where: str
) -> str:
    """Tabulate the fullest links, and the fullest of the nodes that have a `max_swaps`.

    Links are in falling order of `rank`. `swaps` has each node's attempts in a slot, and `where`
    says at which rates all this is.
    """
    seconds = network.slot_seconds or 1.0
    per = "a slot" if network.slot_seconds is None else "a second"
    links = [
        (
            network.link_names[j],
            listing(network.links[j].between or ()),
            network.supplies[j].mean / seconds,
            _percent(utilisation[j]),
        )
        for j in _fullest_first(rank)
        if utilisation[j] > 0
    ]
    if not links:
        return ""
    table = columns(["link", "between", f"pairs {per}", "used"], links, most=_LINKS_SHOWN)
    shares = swaps / network.node_max_swaps
    nodes = [
        (network.node_names[k], network.nodes[k].max_swaps, _percent(shares[k]))
        for k in _fullest_first(shares)
    ]
    node_table = columns(["node", "max_swaps", "used"], nodes[:_LINKS_SHOWN]) if nodes else ""
    return sections(f"The fullest links, {where}:\n{table}", node_table)


def route_lines(network: Network, flows: Sequence[RouteFlow], weights: Floats, where: str) -> str:
    """List the busiest routes of each request; or of many, those of the greatest `weights`."""
    by_request = defaultdict(list)
    for flow in flows:
        by_request[flow.request].append(flow)
    if not by_request:
        return ""
    unit = "requests a slot" if network.slot_seconds is None else "Hz"
    shown, whose = list(by_request), ""
    if len(shown) > _REQUESTS_SHOWN:
        shares = (weights / (weights.max() or 1.0)).round(6)
        shown = sorted(shown, key=lambda request: -shares[request])[:_REQUESTS_SHOWN]
        whose = " of the requests that weigh most in the bottleneck"
    lines = [paragraph(f"Routes{whose}, {where}, in {unit}:")]
    links_between = Counter(map(frozenset, network.link_ends))
    for request in shown:
        lines.append(network.request_names[request])
        for flow in by_request[request][:_ROUTES_SHOWN]:
            rate = f"  {_rate(network, flow.rate):>9}  "
            text = _route(network, flow, links_between)
            wrapped = textwrap.wrap(text, 92 - len(rate), break_on_hyphens=False)
            lines.append(rate + f"\n{' ' * len(rate)}".join(wrapped))
        if rest := by_request[request][_ROUTES_SHOWN:]:
            total = _rate(network, sum(flow.rate for flow in rest))
            lines.append(f"  {total:>9}  in {count(len(rest), 'other way')}")
    if hidden := len(by_request) - len(shown):
        lines.append(f"... and {count(hidden, 'more request')}; {_ALL_IN_JSON}")
    return "\n".join(lines)


def _route(network: Network, flow: RouteFlow, links_between: Counter[frozenset[int]]) -> str:
    """Write a route's nodes, any links that they leave in doubt, and the order of its swaps."""
    nodes = [network.node_names[node] for node in flow.nodes]
    order = [network.node_names[node] for node in flow.order]
    text = " > ".join(nodes)
    named = [j for j in flow.links if links_between[frozenset(network.link_ends[j])] > 1]
    if len(network.request_nodes[flow.request]) > 2:
        text, named = f"fused at {nodes[0]}", list(flow.links)
    if named:
        names = list(dict.fromkeys(network.link_names[j] for j in named))
        text += f", by {listing(names, most=len(names))}"
    if network.swapping == "stepwise" and len(order) > 1:
        along = order == nodes[1:-1]
        text += "; swaps in that order" if along else f"; swaps in the order {', '.join(order)}"
    return text


def _rate(network: Network, rate: float) -> str:
    return figure(rate / (network.slot_seconds or 1.0), 3)


def _fullest_first(shares: Floats) -> list[int]:
    # Rounding keeps those that differ only by noise in their own order.
    order = np.argsort(-(shares / (shares.max() or 1.0)).round(5), kind="stable")
    return [position for position in order.tolist() if shares[position] > 0]


def _percent(share: float) -> str:
    return f"{figure(100 * min(share, 1.0), 3)}%"
