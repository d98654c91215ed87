"""A fibre topology, and the star in it: a hub, and the shortest path to each of its users."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from capacity.files.imports.draft import DraftLink, Keys, Notes, short
from capacity.model import units, values
from capacity.model.switch import require_size
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote


class Fibre(NamedTuple):
    """An edge between two nodes, given by their ids.

    Attributes:
        km: Its length, or None if that is not known.
        keys: What else the file says of it, as a link's keys.
        straight: Whether the length is the distance between its ends' coordinates.
    """

    ends: tuple[str, str]
    km: float | None
    keys: Keys
    straight: bool = False


class Topology:
    """Nodes and the fibres between them.

    Attributes:
        names: Each node's name, by its id. A label that several share has the id added.
        unplaced: The nodes that have no coordinates, in a kind of file that could give them.
    """

    def __init__(
        self, labels: Mapping[str, str], fibres: list[Fibre], unplaced: frozenset[str] = frozenset()
    ) -> None:
        self.labels = {node: values.short_name(labels[node], "a node's name") for node in labels}
        times = Counter(self.labels.values())
        self.names = {
            node: label if times[label] == 1 else values.tidy(f"{label} ({node})")
            for node, label in self.labels.items()
        }
        self.fibres = [fibre for fibre in fibres if fibre.ends[0] != fibre.ends[1]]
        self.unplaced = unplaced
        self._nodes = list(self.names)
        self._index = NameIndex(list(self.names.values()), "node")

    def find(self, name: str) -> str:
        """Return the id of the node that has this name, or else this id."""
        position = self._index.find(name)
        if position is not None:
            return self._nodes[position]
        label = values.tidy(name).casefold()
        alike = [quote(self.names[n]) for n in self._nodes if self.labels[n].casefold() == label]
        if alike:
            raise InputError(f"{quote(name)} could be {listing(alike, last='or')}. Say which.")
        return name if name in self.names else self._nodes[self._index[name]]

    def neighbours(self) -> dict[str, list[str]]:
        """Return each node's neighbours, in the order of the file's nodes."""
        adjacent: dict[str, set[str]] = {node: set() for node in self.names}
        for one, other in (fibre.ends for fibre in self.fibres):
            adjacent[one].add(other)
            adjacent[other].add(one)
        order = {node: position for position, node in enumerate(self.names)}
        return {node: sorted(near, key=order.__getitem__) for node, near in adjacent.items()}


_HUBS_LISTED = 10
_USUAL_ATTENUATION = "0.2 dB/km"


class _FibrePath(NamedTuple):
    user: str
    fibres: list[Fibre]
    through: list[str]


def find_hub(topology: Topology, name: str | None) -> str:
    """Return the hub's id, or without a name raise an error that lists the likeliest."""
    if not topology.fibres:
        raise InputError("the topology has no edges between its nodes.")
    if name is not None:
        with located("hub"):
            return topology.find(name)
    degrees = Counter({node: len(near) for node, near in topology.neighbours().items()})
    lines = [
        f"  {topology.names[node]}: {count(degree, 'neighbour')}"
        for node, degree in degrees.most_common(_HUBS_LISTED)
    ]
    heading = "say which node is the switch, with --hub. The best-connected nodes are:"
    raise InputError("\n".join([heading, *lines]))


def star_links(
    topology: Topology, hub: str, users: Sequence[str] | None, notes: Notes
) -> list[DraftLink]:
    """Return a link for each of `users`, or else for each of the hub's neighbours."""
    chosen = topology.neighbours()[hub] if users is None else _named(topology, hub, users)
    require_size(len(chosen), 0, 0)
    paths = _shortest_paths(topology, hub, chosen)
    _note_lengths(topology, paths, notes)
    _note_paths(topology, paths, notes)
    _note_nodes(topology, hub, chosen, notes)
    return [_link(topology, path, notes) for path in paths]


def _named(topology: Topology, hub: str, users: Sequence[str]) -> list[str]:
    with located("users"):
        nodes = [topology.find(user) for user in users]
        for node, times in Counter(nodes).items():
            if node == hub:
                raise InputError(f"{quote(topology.names[hub])} is the hub, so it is not a user.")
            if times > 1:
                raise InputError(f"{quote(topology.names[node])} is named twice.")
    return nodes


def _shortest_paths(topology: Topology, hub: str, users: list[str]) -> list[_FibrePath]:
    import networkx  # type: ignore[import-untyped]

    graph = networkx.Graph()
    graph.add_node(hub)
    measured = [fibre for fibre in topology.fibres if fibre.km is not None]
    # Of parallel fibres the shortest comes last, and so takes the others' place.
    for fibre in sorted(measured, key=lambda fibre: fibre.km or 0.0, reverse=True):
        graph.add_edge(*fibre.ends, weight=fibre.km, fibre=fibre)
    before, _ = networkx.dijkstra_predecessor_and_distance(graph, hub)

    paths = []
    for user in users:
        if user not in before:
            raise _unreachable(topology, hub, user)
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
    unplaced = [quote(topology.names[node]) for node in path if node in topology.unplaced]
    cause = f", and there are no coordinates for {listing(unplaced)}" if unplaced else ""
    return InputError(f"every path {ends} has an edge with no length{cause}. {remedy}")


def _link(topology: Topology, path: _FibrePath, notes: Notes) -> DraftLink:
    km = math.fsum(fibre.km or 0.0 for fibre in path.fibres)
    name = topology.names[path.user]
    others = _combined(name, path.fibres, km, notes) if path.through else path.fibres[0].keys
    remarks = []
    if path.through:
        remarks.append(f"through {listing([topology.names[node] for node in path.through])}")
    if any(fibre.straight for fibre in path.fibres):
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


def _note_lengths(topology: Topology, paths: list[_FibrePath], notes: Notes) -> None:
    if straight := _users_with(topology, paths, lambda fibre: fibre.straight):
        notes.assumed.append(
            f"The lengths of {straight} come from coordinates, as great circles. Real fibre is "
            "longer, so these links look better than they are."
        )
    if zero := _users_with(topology, paths, lambda fibre: fibre.km == 0):
        notes.assumed.append(f"An edge of length zero, on the way to {zero}, loses nothing.")
    if unknown := sum(fibre.km is None for fibre in topology.fibres):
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


def _note_nodes(topology: Topology, hub: str, users: list[str], notes: Notes) -> None:
    renamed = [topology.names[n] for n in (hub, *users) if topology.names[n] != topology.labels[n]]
    if renamed:
        notes.assumed.append(f"Where nodes share a label, the id is added: {listing(renamed)}.")
    if others := len(topology.names) - len(users) - 1:
        notes.ignored.append(f"{count(others, 'other node')}. --users names any that are users.")


def _users_with(topology: Topology, paths: list[_FibrePath], test: Callable[[Fibre], bool]) -> str:
    """List the users whose paths have a fibre that passes `test`."""
    return listing([topology.names[path.user] for path in paths if any(map(test, path.fibres))])
