"""A whole topology as a network: a link for each fibre, and requests between its nodes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from capacity.files.imports.draft import Demand, DraftLink, DraftNetwork, Keys, Notes
from capacity.files.imports.topology import Fibre, Topology
from capacity.model import values
from capacity.model.link import UNLIMITED
from capacity.model.network import checks
from capacity.support.errors import InputError
from capacity.support.text import count, listing, quote


class Whole(NamedTuple):
    """A network's links and nodes, its users' names, and those in each of its connected parts."""

    links: list[DraftLink]
    network: DraftNetwork
    users: list[str]
    parts: list[list[str]]


def whole_network(topology: Topology, users: Sequence[str] | None, notes: Notes) -> Whole:
    """Take every fibre that the file describes. The users are those named, or else all nodes."""
    import networkx  # type: ignore[import-untyped]

    fibres = [fibre for fibre in topology.fibres if fibre.link_keys]
    graph = networkx.Graph([fibre.ends for fibre in fibres])
    linked = [node for node in topology.names if node in graph]
    checks.require_size(len(fibres), 0, 0, len(linked))
    chosen = linked if users is None else topology.find_users(users)
    for node in chosen:
        if node not in graph:
            raise InputError(f"users: {_why_unlinked(topology, node)}")

    components = sorted(networkx.connected_components(graph), key=len, reverse=True)
    parts = [[topology.names[node] for node in chosen if node in part] for part in components]
    _note_fibres(topology, fibres, notes)
    _note_nodes(topology, linked, notes)
    nodes = {topology.names[node]: topology.drawn.get(node) for node in linked}
    network = DraftNetwork(_swapping(fibres, notes), nodes)
    return Whole(_links(topology, fibres), network, [topology.names[n] for n in chosen], parts)


def _why_unlinked(topology: Topology, node: str) -> str:
    has_edges = any(node in fibre.ends for fibre in topology.fibres)
    reason = "none of its edges has a length" if has_edges else "it has no edge"
    return (
        f"{quote(topology.names[node])} cannot be served: {reason}. Mend the file, or leave it out."
    )


def _links(topology: Topology, fibres: list[Fibre]) -> list[DraftLink]:
    """Name each link after its ends, with a number if a link or a node has that name."""
    links, taken = [], set(topology.names.values())
    times = Counter[str]()
    for fibre in fibres:
        ends = [topology.names[end] for end in fibre.ends]
        name = stem = "-".join(ends)[: values.MAX_NAME - 10].strip()
        while name in taken:
            times[stem] += 1
            name = f"{stem} ({times[stem] + 1})"
        taken.add(name)
        keys: Keys = {"between": ends, **fibre.link_keys}
        links.append(DraftLink(name, keys, "from coordinates" if fibre.straight else ""))
    return links


def _swapping(fibres: list[Fibre], notes: Notes) -> str:
    """Choose `stepwise`, unless the links have memories that it cannot model."""
    stated = {key for fibre in fibres for key, value in fibre.keys.items() if value != UNLIMITED}
    if limits := sorted(stated & {"buffer", "lifetime", "cutoff"}):
        notes.assumed.append(
            f'swapping = "together", since "stepwise" cannot model the links\' {listing(limits)}. '
            "All the swaps of a route happen in one slot."
        )
        return "together"
    notes.assumed.append(
        'swapping = "stepwise": any node may swap, and keeps half-built pairs in perfect, '
        "unlimited memories. Real memories serve less."
    )
    return "stepwise"


def _note_fibres(topology: Topology, fibres: list[Fibre], notes: Notes) -> None:
    def those(which: list[Fibre]) -> str:
        names = ("-".join(topology.names[end] for end in fibre.ends) for fibre in which)
        return listing(list(dict.fromkeys(names)), most=4)

    if straight := [fibre for fibre in fibres if fibre.straight]:
        notes.assumed.append(
            f"Coordinates give the length of {count(len(straight), 'link')}, as great circles. "
            "Real fibre is longer, so these links look better than they are."
        )
    if zero := [fibre for fibre in fibres if fibre.km == 0]:
        notes.assumed.append(f"A fibre of length zero loses nothing: {those(zero)}.")
    edges = Counter(frozenset(fibre.ends) for fibre in fibres)
    if parallel := [fibre for fibre in fibres if edges[frozenset(fibre.ends)] > 1]:
        notes.assumed.append(
            f"Each parallel edge is a link that makes its own pairs: {those(parallel)}. "
            "Remove any that only repeat a fibre."
        )
    if unknown := [fibre for fibre in topology.fibres if not fibre.link_keys]:
        notes.ignored.append(
            f"{count(len(unknown), 'edge')} with no length and no coordinates to give one: "
            f"{those(unknown)}. With them, the network might serve more."
        )


def _note_nodes(topology: Topology, linked: list[str], notes: Notes) -> None:
    topology.note_shared_labels(linked, notes)
    if topology.drawn and not topology.places:
        notes.assumed.append(
            "The nodes' positions are drawn as longitude and latitude. No length comes from them."
        )
    kept = set(linked)
    if unlinked := [node for node in topology.names if node not in kept]:
        notes.ignored.append(
            f"{count(len(unlinked), 'node')} with no link: {topology.listed(unlinked)}."
        )


def connected_users(parts: list[list[str]], named: bool, notes: Notes) -> list[list[str]]:
    """Return the sets of users within which every pair is requested.

    A pair that no path joins would make the margin 0, and so hide all else about the network.

    Args:
        named: Whether `--users` named them, so that none may go without a request.
    """
    parts = [part for part in parts if part]
    if named and (alone := [part[0] for part in parts if len(part) == 1]):
        raise InputError(
            f"users: no fibre path leads from {quote(alone[0])} to another user. Mend the file, "
            "or leave it out."
        )
    if len(parts) > 1:
        sizes = listing([f"{len(part):,}" for part in parts], most=20)
        notes.assumed.append(
            f"The users are in {len(parts):,} unconnected parts, of {sizes}. No pair is requested "
            "between parts, since nothing could serve it."
        )
    return parts


def note_unconnected(demands: list[Demand], parts: list[list[str]], notes: Notes) -> None:
    """Warn of stated traffic that no path can carry. It is kept, since a verdict must count it."""
    part_of = {user: number for number, part in enumerate(parts) for user in part}
    apart = [users for users, _ in demands if part_of[users[0]] != part_of[users[1]]]
    if apart:
        notes.assumed.append(
            f"No path joins {count(len(apart), 'requested pair')}, such as {listing(apart[0])}, so "
            "the margin is 0. Mend the file, or choose connected nodes with --users."
        )
