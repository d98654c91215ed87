"""GML and GraphML: parsing them, and finding names and lengths, which no standard fixes."""

import math
import re
import statistics
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree import ElementTree

from capacity.files import tables
from capacity.files.imports.draft import Notes
from capacity.files.imports.titles import read_title
from capacity.files.imports.topology import Fibre, Topology
from capacity.model import units, values
from capacity.support.errors import InputError, located
from capacity.support.text import listing, printable, quote

_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}?encoding=["']([\w-]{1,30})""")
_GML_TOKEN = re.compile(
    r'"[^"]*+"|#.*|(?P<graph>\bgraph\s*+\[)|(?<![\w.])(?P<digits>\d++)(?=[eE][+-]?\d)'
)


def declared_text(data: bytes) -> str | None:
    """Decode XML in the encoding that it declares, if it declares one and keeps to it."""
    declared = _DECLARED.match(data)
    if declared:
        with suppress(LookupError, ValueError):
            text = data.decode(declared[1].decode())
            return text if text.startswith("<?xml") else None
    return None


def parse_gml(text: str) -> Any:
    """Read GML. Nodes keep their ids, since labels may repeat."""
    import networkx  # type: ignore[import-untyped]

    def mended(token: re.Match[str]) -> str:
        if token["graph"]:  # Files with parallel edges seldom declare them.
            return f"{token[0]} multigraph 1 "
        if token["digits"]:  # networkx would read 1e+05 as 1, and then a key called e.
            return f"{token[0]}.0"
        return token[0]

    with _parsing("GML"):
        return networkx.parse_gml(_GML_TOKEN.sub(mended, text), label=None)


def parse_graphml(text: str) -> Any:
    """Read GraphML, refusing entities: they can fetch other files, or grow without bound."""
    import defusedxml.ElementTree  # type: ignore[import-untyped]
    import networkx

    with _parsing("GraphML"):
        try:
            root = defusedxml.ElementTree.fromstring(text.lstrip())
        except defusedxml.DefusedXmlException:
            raise InputError("it declares XML entities, which are not expanded.") from None
        for element in root.iter():
            if not element.tag.startswith("{"):
                element.tag = _GRAPHML + element.tag
        if len(root.findall(f"{_GRAPHML}graph")) != 1:
            raise InputError("this XML is not a GraphML file of one graph.")
        # networkx would let an edge take the place of a parallel one with the same id or key.
        for number, edge in enumerate(root.iter(f"{_GRAPHML}edge")):
            edge.set("id", str(number))
        return networkx.parse_graphml(ElementTree.tostring(root), force_multigraph=True)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about ports and types, which go unread.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # For a malformed file, networkx raises errors of many kinds.
        reason = printable(" ".join(str(error)[:200].split())).rstrip(".")
        raise InputError(f"this is not valid {kind}: {reason}.") from None


EARTH_RADIUS_KM = 6371.0088  # The mean radius of the WGS 84 ellipsoid.

_Attributes = Mapping[str, Any]
_title = lru_cache(maxsize=1024)(read_title)


class _Edge(NamedTuple):
    """`stated` is in km, unless the file gave no unit and it is `bare`."""

    ends: tuple[str, str]
    stated: float | None
    bare: bool
    straight_km: float | None


def read_graph(graph: Any, notes: Notes) -> Topology:
    """Take each edge's length from the file, or else from the coordinates of its ends."""
    node_default, edge_default = (_defaults(graph, kind) for kind in ("node", "edge"))
    nodes = {str(node): node_default | data for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("two nodes have the same id, once as a number and once as text.")
    labels = {node: _label(node, data) for node, data in nodes.items()}
    places = {node: place for node, data in nodes.items() if (place := _place(data))}

    edges, of_edges = [], set()
    for *pair, data in graph.edges(data=True):
        one, other = map(str, pair)
        with located(f"the edge from {quote(labels[one])} to {quote(labels[other])}"):
            stated, bare = _length(edge_default | data)
        placed = one in places and other in places
        straight = great_circle(places[one], places[other]) if placed else None
        edges.append(_Edge((one, other), stated, bare, straight))
        of_edges.update(data)

    km_a_unit = _unit_of_bare_lengths(edges, notes)
    if graph.is_directed():
        notes.assumed.append("The edges have directions, but a fibre serves both ways.")
    _note_unread("node", {key for data in nodes.values() for key in data}, notes)
    _note_unread("edge", of_edges, notes)
    fibres = [_fibre(edge, km_a_unit) for edge in edges]
    return Topology(labels, fibres, frozenset(nodes.keys() - places.keys()))


def great_circle(one: tuple[float, float], other: tuple[float, float]) -> float:
    """Return the kilometres between two (latitude, longitude) pairs, by the haversine formula."""
    north, east = (math.radians(b - a) for a, b in zip(one, other, strict=True))
    cosines = math.cos(math.radians(one[0])) * math.cos(math.radians(other[0]))
    haversine = math.sin(north / 2) ** 2 + cosines * math.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, haversine)))


def _defaults(graph: Any, kind: str) -> dict[str, Any]:
    defaults = graph.graph.get(f"{kind}_default")
    return defaults if isinstance(defaults, dict) else {}


def _label(node: str, data: _Attributes) -> str:
    by_key = {key.casefold(): value for key, value in data.items()}
    for label in (by_key.get("label"), by_key.get("name")):
        if isinstance(label, str | int | float) and str(label).strip():
            return str(label)
    return node


def _place(data: _Attributes) -> tuple[float, float] | None:
    """Return a latitude and a longitude. A drawing's x and y are not on any scale."""
    by_meaning = {_title(key).meaning: value for key, value in data.items()}
    try:
        north, east = (values.number(by_meaning.get(key), key) for key in ("latitude", "longitude"))
    except InputError:
        return None
    return (north, east) if abs(north) <= 90 and abs(east) <= 360 else None


def _length(data: _Attributes) -> tuple[float | None, bool]:
    """Return an edge's length, and whether it is a bare number and not one of kilometres."""
    keys = [key for key, value in data.items() if _title(key).meaning == "length" and value != ""]
    if not keys:
        return None, False
    # Beside a length, a distance is likely to be as the crow flies.
    key = min(keys, key=lambda key: "length" not in key.casefold())
    written = tables.with_unit(str(data[key]), _title(key).unit)
    if units.has_unit(written):
        return units.LENGTH.read(written, key), False
    return values.non_negative(written, key), True


def _unit_of_bare_lengths(edges: list[_Edge], notes: Notes) -> float:
    """Return how many kilometres the unit of lengths that have none is taken to be."""
    bare = [(edge.stated or 0.0, edge.straight_km) for edge in edges if edge.bare]
    if not bare:
        return 1.0
    detours = [stated / straight for stated, straight in bare if straight]
    if detours and statistics.median(detours) > 100:
        reason = "they are hundreds of times the kilometres between the coordinates"
    elif max(stated for stated, _ in bare) > math.pi * EARTH_RADIUS_KM:
        reason = "in km, one would reach over half way round the Earth"
    else:
        notes.assumed.append("The file's lengths have no unit, and are taken to be in km.")
        return 1.0
    notes.assumed.append(f"The file's lengths have no unit, and are taken as metres: {reason}.")
    return 1e-3


def _fibre(edge: _Edge, km_a_unit: float) -> Fibre:
    if edge.stated is not None:
        return Fibre(edge.ends, edge.stated * km_a_unit if edge.bare else edge.stated, {})
    if edge.straight_km is None:
        return Fibre(edge.ends, None, {})
    return Fibre(edge.ends, round(edge.straight_km, 3), {}, straight=True)


def _note_unread(kind: str, keys: Iterable[str], notes: Notes) -> None:
    read = ("name", "id", "latitude", "longitude") if kind == "node" else ("id", "length")
    if unread := sorted(key for key in keys if _title(key).meaning not in read and key != "key"):
        notes.ignored.append(f"Each {kind}'s {listing(unread, most=12)}.")
