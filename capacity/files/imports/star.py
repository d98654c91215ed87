"""The star in a topology: a hub, and the shortest fibre path to each of its users."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from capacity.files.imports.draft import DraftLink, Keys, Notes, short
from capacity.files.imports.topology import Fibre, Topology
from capacity.model import units
from capacity.model.switch import require_size
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

_HUBS_LISTED = 10
_USUAL_ATTENUATION = "0.2 dB/km"


class _FibrePath(NamedTuple):
    user: str
    fibres: list[Fibre]
    through: list[str]


def find_hub(topology: Topology, name: str | None) -> str:
    """Return the hub's id, or without a name raise an error that lists the likeliest."""
    if name is not None:
        with located("hub"):
            return topology.find(name)
    neighbours = topology.neighbours(fibre for fibre in topology.fibres if fibre.link_keys)
    degrees = Counter({node: len(near) for node, near in neighbours.items()})
    lines = [
        f"  {topology.names[node]}: {count(degree, 'neighbour')}"
        for node, degree in degrees.most_common(_HUBS_LISTED)
    ]
    heading = (
        "say which node is the switch, with --hub, or take every node, with --network.\n"
        "The best-connected nodes are:"
    )
    raise InputError("\n".join([heading, *lines]))


def star_links(
    topology: Topology, hub: str, users: Sequence[str] | None, notes: Notes
) -> list[DraftLink]:
    """Return a link for each of `users`, or else for each neighbour whose distance is known."""
    neighbours = topology.neighbours(topology.fibres)[hub]
    chosen = neighbours if users is None else topology.find_users(users)
    require_size(len(chosen), 0, 0)
    paths = _shortest_paths(topology, hub, chosen)
    reached = [path.user for path in paths]
    if lost := [user for user in chosen if user not in reached]:
        if users is not None or len(reached) < 2:
            raise _unreachable(topology, hub, lost[0])
        notes.ignored.append(
            f"{count(len(lost), 'neighbour')} at an unknown distance: {topology.listed(lost)}."
        )
    _note_lengths(topology, paths, notes)
    _note_paths(topology, paths, notes)
    topology.note_shared_labels([hub, *reached], notes)
    if hub in reached:
        notes.assumed.append(
            f"The user at {topology.names[hub]}, the hub, has a link of no length."
        )
    if others := len(topology.names.keys() - {hub, *chosen}):
        notes.ignored.append(f"{count(others, 'other node')}. --users names any that are users.")
    return [_link(topology, path, notes) for path in paths]


def _shortest_paths(topology: Topology, hub: str, users: list[str]) -> list[_FibrePath]:
    """Return a path for each user that has one. A fibre with a `p` and no length ends there."""
    import networkx  # type: ignore[import-untyped]

    graph = networkx.Graph()
    graph.add_node(hub)
    measured = [fibre for fibre in topology.fibres if fibre.km is not None]
    # Of parallel fibres the shortest comes last, and so takes the others' place.
    for fibre in sorted(measured, key=lambda fibre: fibre.km or 0.0, reverse=True):
        graph.add_edge(*fibre.ends, weight=fibre.km, fibre=fibre)
    before, _ = networkx.dijkstra_predecessor_and_distance(graph, hub)

    unmeasured = {frozenset(f.ends): f for f in topology.fibres[::-1] if f.km is None and f.keys}

    paths = []
    for user in users:
        if own := unmeasured.get(frozenset((hub, user))):
            paths.append(_FibrePath(user, [own], []))
        if own or user not in before:
            continue
        nodes = [user]
        while nodes[-1] != hub:
            nodes.append(before[nodes[-1]][0])
        nodes.reverse()
        fibres = [graph.edges[step]["fibre"] for step in pairwise(nodes)]
        paths.append(_FibrePath(user, fibres, nodes[1:-1]))
    return paths


def _unreachable(topology: Topology, hub: str, user: str) -> InputError:
    import networkx

    graph = networkx.Graph([fibre.ends for fibre in topology.fibres])
    graph.add_nodes_from([hub, user])
    ends = f"from {quote(topology.names[hub])} to {quote(topology.names[user])}"
    remedy = "Mend the file, or name the other users with --users."
    if not networkx.has_path(graph, hub, user):
        return InputError(f"no fibre path leads {ends}. {remedy}")
    path = networkx.shortest_path(graph, hub, user)
    unplaced = [quote(topology.names[node]) for node in path if node not in topology.places]
    cause = f", and there are no coordinates for {listing(unplaced)}" if topology.places else ""
    return InputError(f"every path {ends} has an edge with no length{cause}. {remedy}")


def _link(topology: Topology, path: _FibrePath, notes: Notes) -> DraftLink:
    km = math.fsum(fibre.km or 0.0 for fibre in path.fibres)
    name = topology.names[path.user]
    if len(path.fibres) == 1:
        keys = path.fibres[0].link_keys
    else:
        keys = {"length": f"{short(km)} km", **_combined(name, path.fibres, km, notes)}
    remarks = []
    if path.through:
        remarks.append(f"through {topology.listed(path.through)}")
    if any(fibre.straight for fibre in path.fibres):
        remarks.append("from coordinates")
    return DraftLink(name, keys, "; ".join(remarks))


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


def _note_lengths(topology: Topology, paths: list[_FibrePath], notes: Notes) -> None:
    if straight := _users_with(topology, paths, lambda fibre: fibre.straight):
        notes.assumed.append(
            f"The lengths of {straight} come from coordinates, as great circles. Real fibre is "
            "longer, so these links look better than they are."
        )
    if zero := _users_with(topology, paths, lambda fibre: fibre.km == 0):
        notes.assumed.append(f"An edge of length zero, on the way to {zero}, loses nothing.")
    if unknown := sum(not fibre.link_keys for fibre in topology.fibres):
        notes.ignored.append(
            f"{count(unknown, 'edge')} with no length and no coordinates to give one. "
            "Shorter paths may lead that way."
        )


def _note_paths(topology: Topology, paths: list[_FibrePath], notes: Notes) -> None:
    edges = Counter(frozenset(fibre.ends) for fibre in topology.fibres)
    if doubled := _users_with(topology, paths, lambda fibre: edges[frozenset(fibre.ends)] > 1):
        notes.assumed.append(
            f"Of the parallel edges on the way to {doubled}, only the shortest is used. "
            "If they all carry pairs, give the link channels."
        )
    if any(path.through for path in paths):
        notes.assumed.append(
            "A path passes through other nodes with no loss and no repeater, and paths that "
            "share a fibre do not compete for it."
        )


def _users_with(topology: Topology, paths: list[_FibrePath], test: Callable[[Fibre], bool]) -> str:
    """List the users whose paths have a fibre that passes `test`."""
    return topology.listed(path.user for path in paths if any(map(test, path.fibres)))
