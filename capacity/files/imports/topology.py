"""A fibre topology, as every format is read: named nodes, and the fibres between them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from capacity.files.imports.draft import Keys, Notes, Place, short
from capacity.model import values
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote


class Fibre(NamedTuple):
    """An edge between two nodes, given by their ids.

    Attributes:
        km: Its length, or None if that is not known.
        keys: What else the file says of it, as a link's keys.
        straight: Whether the length is the distance between its ends' coordinates.
        directed: Whether the file says that it runs only from its first end to its second.
    """

    ends: tuple[str, str]
    km: float | None
    keys: Keys
    straight: bool = False
    directed: bool = False

    @property
    def link_keys(self) -> Keys:
        """The keys of a link over this fibre. There are none if the file does not describe it."""
        return self.keys if self.km is None else {"length": f"{short(self.km)} km", **self.keys}


class Topology:
    """Nodes and the fibres between them. Everything is keyed by the nodes' ids.

    Attributes:
        names: Each node's name. A label that several share has the id added.
        places: The latitudes and longitudes that the file states.
        drawn: Where to draw the nodes: their `places`, or else the positions of the file's drawing.
        demands: The file's own traffic, as an origin, a destination and a rate as it is written.
    """

    def __init__(
        self,
        labels: Mapping[str, str],
        fibres: list[Fibre],
        notes: Notes,
        *,
        places: Mapping[str, Place] | None = None,
        drawn: Mapping[str, Place] | None = None,
        demands: Sequence[tuple[str, str, str]] = (),
    ) -> None:
        self.labels = {node: values.short_name(labels[node], "a node's name") for node in labels}
        times = Counter(self.labels.values())
        self.names = {
            node: label if times[label] == 1 else values.tidy(f"{label} ({node})")
            for node, label in self.labels.items()
        }
        self.places, self.drawn, self.demands = places or {}, drawn or {}, demands
        self._nodes = list(self.names)
        self._index = NameIndex(list(self.names.values()), "node")

        if looped := [fibre.ends[0] for fibre in fibres if fibre.ends[0] == fibre.ends[1]]:
            edges = count(len(looped), "edge")
            notes.ignored.append(f"{edges} from a node to itself, at {self.listed(looped)}.")
        self.fibres = _undirected([f for f in fibres if f.ends[0] != f.ends[1]], notes)
        if not self.fibres:
            raise InputError("the topology has no edges between its nodes.")
        if not any(fibre.link_keys for fibre in self.fibres):
            raise InputError(
                'no edge has a length. Give the edges a "length" or a "p", or the nodes a '
                '"latitude" and a "longitude".'
            )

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

    def find_users(self, users: Sequence[str]) -> list[str]:
        """Return the ids of the nodes that `--users` names."""
        with located("users"):
            nodes = [self.find(user) for user in users]
            for node, times in Counter(nodes).items():
                if times > 1:
                    raise InputError(f"{quote(self.names[node])} is named twice.")
        return nodes

    def neighbours(self, fibres: Iterable[Fibre]) -> dict[str, list[str]]:
        """Return each node's neighbours along `fibres`, in the order of the file's nodes."""
        adjacent: dict[str, set[str]] = {node: set() for node in self.names}
        for one, other in (fibre.ends for fibre in fibres):
            adjacent[one].add(other)
            adjacent[other].add(one)
        order = {node: position for position, node in enumerate(self.names)}
        return {node: sorted(near, key=order.__getitem__) for node, near in adjacent.items()}

    def listed(self, nodes: Iterable[str]) -> str:
        """Name some nodes in a sentence, each once."""
        return listing([self.names[node] for node in dict.fromkeys(nodes)])

    def note_shared_labels(self, nodes: Iterable[str], notes: Notes) -> None:
        """Say which of `nodes` have a name that is not their label."""
        if renamed := self.listed(n for n in nodes if self.names[n] != self.labels[n]):
            notes.assumed.append(f"Where nodes share a label, the id is added: {renamed}.")


def _undirected(fibres: list[Fibre], notes: Notes) -> list[Fibre]:
    """Make one fibre of an edge and its reverse, which would otherwise double the capacity.

    That applies to directed edges, and to all edges if every one is listed both ways.
    """
    listed = Counter(fibre.ends for fibre in fibres)
    both_ways = all(listed[other, one] == times for (one, other), times in listed.items())
    unmatched: dict[tuple[str, ...], int] = defaultdict(int)
    reverses = set()
    by_length = sorted(enumerate(fibres), key=lambda each: (not each[1].link_keys, each[1].km or 0))
    for position, fibre in by_length:
        if not (fibre.directed or both_ways):
            continue
        if unmatched[fibre.ends[::-1]]:
            unmatched[fibre.ends[::-1]] -= 1
            reverses.add(position)
        else:
            unmatched[fibre.ends] += 1
    if any(fibre.directed for fibre in fibres):
        notes.assumed.append("The edges have directions, but a fibre serves both ways.")
    if reverses:
        notes.assumed.append(
            f"An edge and its reverse are one fibre, which leaves {len(fibres) - len(reverses):,} "
            f"of the {len(fibres):,} edges. Where the two differ, the shorter or the first is kept."
        )
    return [fibre for position, fibre in enumerate(fibres) if position not in reverses]
