"""From a topology to a star: a hub, and the shortest fibre path to each of its users."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from capacity.files.imports.draft import DraftLink, Keys, Notes, short
from capacity.files.imports.network import Fibre, Network
from capacity.model import units
from capacity.model.switch import require_size
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

_HUBS_LISTED = 10
_USUAL_ATTENUATION = "0.2 dB/km"


class _Route(NamedTuple):
    user: str
    fibres: list[Fibre]
    through: list[str]


def find_hub(network: Network, name: str | None) -> str:
    """Return the hub's id, or without a name raise an error that lists the likeliest."""
    if not network.fibres:
        raise InputError("the topology has no edges between its nodes.")
    if name is not None:
        with located("hub"):
            return network.find(name)
    degrees = Counter({node: len(near) for node, near in network.neighbours().items()})
    lines = [
        f"  {network.names[node]}: {count(degree, 'neighbour')}"
        for node, degree in degrees.most_common(_HUBS_LISTED)
    ]
    heading = "say which node is the switch, with --hub. The best-connected nodes are:"
    raise InputError("\n".join([heading, *lines]))


def star_links(
    network: Network, hub: str, users: Sequence[str] | None, notes: Notes
) -> list[DraftLink]:
    """Return a link for each of `users`, or else for each of the hub's neighbours."""
    chosen = network.neighbours()[hub] if users is None else _named(network, hub, users)
    require_size(len(chosen), 0, 0)
    routes = _routes(network, hub, chosen)
    _note_lengths(network, routes, notes)
    _note_paths(network, routes, notes)
    _note_nodes(network, hub, chosen, notes)
    return [_link(network, route, notes) for route in routes]


def _named(network: Network, hub: str, users: Sequence[str]) -> list[str]:
    with located("users"):
        nodes = [network.find(user) for user in users]
        for node, times in Counter(nodes).items():
            if node == hub:
                raise InputError(f"{quote(network.names[hub])} is the hub, so it is not a user.")
            if times > 1:
                raise InputError(f"{quote(network.names[node])} is named twice.")
    return nodes


def _routes(network: Network, hub: str, users: list[str]) -> list[_Route]:
    import networkx  # type: ignore[import-untyped]

    graph = networkx.Graph()
    graph.add_node(hub)
    measured = [fibre for fibre in network.fibres if fibre.km is not None]
    # Of parallel fibres the shortest comes last, and so takes the others' place.
    for fibre in sorted(measured, key=lambda fibre: fibre.km or 0.0, reverse=True):
        graph.add_edge(*fibre.ends, weight=fibre.km, fibre=fibre)
    before, _ = networkx.dijkstra_predecessor_and_distance(graph, hub)

    routes = []
    for user in users:
        if user not in before:
            raise _unreachable(network, hub, user)
        path = [user]
        while path[-1] != hub:
            path.append(before[path[-1]][0])
        path.reverse()
        fibres = [graph.edges[step]["fibre"] for step in pairwise(path)]
        routes.append(_Route(user, fibres, path[1:-1]))
    return routes


def _unreachable(network: Network, hub: str, user: str) -> InputError:
    import networkx

    graph = networkx.Graph([fibre.ends for fibre in network.fibres])
    graph.add_nodes_from([hub, user])
    ends = f"from {quote(network.names[hub])} to {quote(network.names[user])}"
    remedy = "Mend the file, or name the other users with --users."
    if not networkx.has_path(graph, hub, user):
        return InputError(f"no fibre path leads {ends}. {remedy}")
    path = networkx.shortest_path(graph, hub, user)
    unplaced = [quote(network.names[node]) for node in path if node in network.unplaced]
    cause = f", and there are no coordinates for {listing(unplaced)}" if unplaced else ""
    return InputError(f"every path {ends} has an edge with no length{cause}. {remedy}")


def _link(network: Network, route: _Route, notes: Notes) -> DraftLink:
    km = math.fsum(fibre.km or 0.0 for fibre in route.fibres)
    name = network.names[route.user]
    others = _combined(name, route.fibres, km, notes) if route.through else route.fibres[0].keys
    remarks = []
    if route.through:
        remarks.append(f"through {listing([network.names[node] for node in route.through])}")
    if any(fibre.straight for fibre in route.fibres):
        remarks.append("from coordinates")
    return DraftLink(name, {"length": f"{short(km)} km", **others}, "; ".join(remarks))


def _combined(name: str, fibres: list[Fibre], km: float, notes: Notes) -> Keys:
    """Return the keys of fibres joined end to end, whose losses in decibels add up."""
    stated = {key for fibre in fibres for key in fibre.keys}
    keys: Keys = {}
    if "attenuation" in stated and km > 0:
        decibels = math.fsum((fibre.km or 0.0) * _attenuation(fibre) for fibre in fibres)
        keys["attenuation"] = f"{short(decibels / km)} dB/km"
    if "loss" in stated:
        losses = (units.LOSS.read(fibre.keys.get("loss", "0 dB"), "loss") for fibre in fibres)
        keys["loss"] = f"{short(math.fsum(losses))} dB"
    if others := sorted(stated - {"attenuation", "loss"}):
        notes.ignored.append(f"The {listing(others)} of the several fibres that lead to {name}.")
    return keys


def _attenuation(fibre: Fibre) -> float:
    return units.ATTENUATION.read(fibre.keys.get("attenuation", _USUAL_ATTENUATION), "attenuation")


def _note_lengths(network: Network, routes: list[_Route], notes: Notes) -> None:
    if straight := _users_with(network, routes, lambda fibre: fibre.straight):
        notes.assumed.append(
            f"The lengths of {straight} come from coordinates, as great circles. Real fibre is "
            "longer, so these links look better than they are."
        )
    if zero := _users_with(network, routes, lambda fibre: fibre.km == 0):
        notes.assumed.append(f"An edge of length zero, on the way to {zero}, loses nothing.")
    if unknown := sum(fibre.km is None for fibre in network.fibres):
        notes.ignored.append(
            f"{count(unknown, 'edge')} with no length and no coordinates to give one. "
            "Shorter paths may lead that way."
        )


def _note_paths(network: Network, routes: list[_Route], notes: Notes) -> None:
    edges = Counter(frozenset(fibre.ends) for fibre in network.fibres)
    if doubled := _users_with(network, routes, lambda fibre: edges[frozenset(fibre.ends)] > 1):
        notes.assumed.append(
            f"Of the parallel edges on the way to {doubled}, only the shortest is used. "
            "If they all carry pairs, give the link channels."
        )
    if any(route.through for route in routes):
        notes.assumed.append(
            "A path passes through other nodes with no loss and no repeater, and paths that "
            "share a fibre do not compete for it."
        )


def _note_nodes(network: Network, hub: str, users: list[str], notes: Notes) -> None:
    renamed = [network.names[n] for n in (hub, *users) if network.names[n] != network.labels[n]]
    if renamed:
        notes.assumed.append(f"Where nodes share a label, the id is added: {listing(renamed)}.")
    if others := len(network.names) - len(users) - 1:
        notes.ignored.append(f"{count(others, 'other node')}. --users names any that are users.")


def _users_with(network: Network, routes: list[_Route], test: Callable[[Fibre], bool]) -> str:
    """List the users whose paths have a fibre that passes `test`."""
    return listing([network.names[route.user] for route in routes if any(map(test, route.fibres))])
