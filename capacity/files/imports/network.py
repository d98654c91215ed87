"""A topology, whichever kind of file it came from."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from capacity.files.imports.draft import Keys
from capacity.model import values
from capacity.model.names import NameIndex
from capacity.support.errors import InputError
from capacity.support.text import listing, quote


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


class Network:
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
