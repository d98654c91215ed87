"""Finding the names, lengths, coordinates and demands in a graph's attributes.

No standard fixes what they are called, or their units.
"""

import math
import numbers
import re
import statistics
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from capacity.files.imports.draft import Keys, Notes, Place
from capacity.files.imports.graph_formats import Attributes, Graph, node_id
from capacity.files.imports.lengths import EARTH_RADIUS_KM, bare_length_unit, great_circle
from capacity.files.imports.titles import is_unit, quantity, read_title, read_unit, unit_title
from capacity.files.imports.topology import Fibre, Topology
from capacity.model import units, values
from capacity.support.errors import InputError, located, suggestion
from capacity.support.text import listing, quote

_title = lru_cache(maxsize=1024)(read_title)

# How programs write a value that they lack.
_MISSING = ("", "nan", "none", "null", "na", "n/a", "<na>")
# Attributes that only tell one node or edge from another.
_BOOKKEEPING = ("id", "key", "multigraph")


class _Edge(NamedTuple):
    """`stated` is a length in km, unless the file gave no unit and it is `bare`."""

    ends: tuple[str, str]
    directed: bool
    stated: float | None
    bare: bool
    keys: Keys


def read_graph(graph: Graph, length_unit: str | None, notes: Notes) -> Topology:
    """Take each edge's length from the file, or else from the coordinates of its ends.

    Each attribute is removed from `graph` as it is read, so that the notes can list the rest.
    """
    # OSMnx names a coordinate reference system, gives x and y in it, and measures in metres.
    from_osmnx = "crs" in graph.attributes and any("x" in data for data in graph.nodes.values())
    crs = str(graph.attributes.pop("crs")) if from_osmnx else ""
    in_degrees = re.search(r"epsg:4326|longlat|crs84", crs, re.IGNORECASE) is not None
    labels = {node: _label(node, data) for node, data in graph.nodes.items()}
    places = {node: at for node, data in graph.nodes.items() if (at := _place(data, in_degrees))}
    drawn = places or _positions(graph.nodes)

    edges, of_all = [], _unit_attribute(graph.attributes)
    for ends, data, directed in graph.edges:
        with located(_edge_name(ends, labels)):
            stated, bare = _length(data, of_all)
            keys = _probability(data) if stated is None else {}
        edges.append(_Edge(ends, directed, stated, bare, keys))

    km_a_unit = 1.0
    if bare_edges := [edge for edge in edges if edge.bare]:
        shown = ("m", "the graph has a crs, as OSMnx's do") if from_osmnx else None
        shown = shown or _unit_by_geography(bare_edges, places)
        longest = max(bare_edges, key=lambda edge: edge.stated or 0.0)
        with located(_edge_name(longest.ends, labels)):
            unit = bare_length_unit(longest.stated or 0.0, length_unit, shown, notes)
        km_a_unit = units.LENGTH.read(f"1 {unit}", "length")

    demands = _demands(graph)
    _note_unread("Each node's", graph.nodes.values(), notes)
    _note_unread("Each edge's", (edge.attributes for edge in graph.edges), notes)
    _note_unread("The graph's", [graph.attributes], notes)
    fibres = [_fibre(edge, km_a_unit, places) for edge in edges]
    return Topology(labels, fibres, notes, places=places, drawn=drawn, demands=demands)


def _edge_name(ends: tuple[str, str], labels: Mapping[str, str]) -> str:
    return f"the edge from {quote(labels[ends[0]])} to {quote(labels[ends[1]])}"


def _is_missing(value: object) -> bool:
    return str(value).strip().casefold() in _MISSING


def _keys_meaning(meaning: str, data: Attributes) -> list[str]:
    return [key for key in data if _title(key).meaning == meaning]


def _label(node: str, data: Attributes) -> str:
    by_folded = {key.strip().casefold(): key for key in data}
    for key in filter(None, map(by_folded.get, ("label", "name"))):
        label = data[key]
        if isinstance(label, str) and label.strip():
            return str(data.pop(key))
        if isinstance(label, numbers.Real) and not _is_missing(label):
            return node_id(data.pop(key))
    return node


def _place(data: Attributes, x_and_y_in_degrees: bool) -> Place | None:
    """Return a node's latitude and longitude, if it has both."""
    keys = [*_keys_meaning("latitude", data)[:1], *_keys_meaning("longitude", data)[:1]]
    if len(keys) < 2:
        keys = ["y", "x"] if x_and_y_in_degrees else []
    if not keys or (place := _on_earth(*map(data.get, keys))) is None:
        return None
    for key in keys:
        del data[key]
    return place


def _on_earth(latitude: object, longitude: object) -> Place | None:
    with suppress(InputError):
        north, east = values.number(latitude, "latitude"), values.number(longitude, "longitude")
        if abs(north) <= 90 and abs(east) <= 360:
            return north, east if abs(east) <= 180 else math.remainder(east, 360)
    return None


def _positions(nodes: Mapping[str, Attributes]) -> dict[str, Place]:
    """Return a drawing's x and y as longitudes and latitudes, if they could all be such."""
    for keys in (("pos",), ("position",), ("x", "y")):
        having = {node: data for node, data in nodes.items() if all(key in data for key in keys)}
        found = {node: _position([data[key] for key in keys]) for node, data in having.items()}
        if found and all(found.values()):
            for data in having.values():
                for key in keys:
                    del data[key]
            return {node: place for node, place in found.items() if place}
    return {}


def _position(written: list[Any]) -> Place | None:
    """Read x and y from two attributes, or from one: a pair, or text such as "[4.9, 52.4]"."""
    pair = written[0] if len(written) == 1 else written
    if isinstance(pair, str):
        pair = pair.strip("[]() ").replace(",", " ").split()
    parts = list(pair) if isinstance(pair, Iterable) else []
    return _on_earth(parts[1], parts[0]) if len(parts) == 2 else None


def _unit_attribute(data: Attributes) -> str:
    """Return the unit of lengths, if an attribute such as `length_unit` or `unit` states it."""
    for key, value in data.items():
        of = unit_title(key) if isinstance(value, str) else None
        if of == "length" or (of == "" and is_unit(value, "length")):
            return read_unit(data.pop(key))
    return ""


def _length(data: Attributes, unit_of_all: str) -> tuple[float | None, bool]:
    """Return an edge's length, and whether it is a bare number and not one of kilometres."""
    for key in _keys_meaning("length", data):
        if _is_missing(data[key]):
            del data[key]
    unit = _unit_attribute(data)
    if not (keys := _keys_meaning("length", data)):
        return None, False
    # Beside a length, a distance is likely to be as the crow flies.
    key = min(keys, key=lambda key: "length" not in key.casefold())
    written = quantity(str(data.pop(key)).strip(), _title(key).unit or unit or unit_of_all)
    if units.has_unit(written):
        return units.LENGTH.read(written, key), False
    return values.non_negative(written, key), True


def _probability(data: Attributes) -> Keys:
    """Return the `p` that may describe an edge in place of a length."""
    for key in _keys_meaning("p", data):
        if not _is_missing(data[key]):
            written = quantity(str(data.pop(key)), _title(key).unit)
            return {"p": values.probability(written, key)}
    return {}


def _straight_km(edge: _Edge, places: Mapping[str, Place]) -> float | None:
    one, other = map(places.get, edge.ends)
    return great_circle(one, other) if one and other else None


def _unit_by_geography(edges: list[_Edge], places: Mapping[str, Place]) -> tuple[str, str] | None:
    """Return the unit of bare lengths and the reason, if geography shows it."""
    if max(edge.stated or 0.0 for edge in edges) > math.pi * EARTH_RADIUS_KM:
        return "m", "in km, one would reach over half way round the Earth"
    straight = ((edge.stated, _straight_km(edge, places)) for edge in edges)
    detours = [stated / km for stated, km in straight if stated and km]
    if not detours:
        return None
    # Fibre is somewhat longer than the great circle, and a metre is a thousandth of a kilometre.
    usual = statistics.median(detours)
    if usual > 100:
        return "m", "they are hundreds of times the kilometres between the coordinates"
    return ("km", "the coordinates agree") if 0.8 < usual < 3 else None


def _fibre(edge: _Edge, km_a_unit: float, places: Mapping[str, Place]) -> Fibre:
    fibre = Fibre(edge.ends, None, edge.keys, directed=edge.directed)
    if edge.stated is not None:
        return fibre._replace(km=edge.stated * km_a_unit if edge.bare else edge.stated)
    if edge.keys or (straight := _straight_km(edge, places)) is None:
        return fibre
    return fibre._replace(km=round(straight, 3), straight=True)


def _demands(graph: Graph) -> list[tuple[str, str, str]]:
    """Read the graph's `demands[origin][destination]`, as TopoHub writes them."""
    key = next((key for key in graph.attributes if key.strip().casefold() == "demands"), "")
    table = graph.attributes.get(key)
    if not isinstance(table, Mapping) or not all(isinstance(r, Mapping) for r in table.values()):
        return []
    demands = [
        (node_id(origin), node_id(destination), str(rate))
        for origin, row in graph.attributes.pop(key).items()
        for destination, rate in row.items()
    ]
    for end in (end for demand in demands for end in demand[:2]):
        if end not in graph.nodes:
            hint = suggestion(end, graph.nodes)
            raise InputError(f"demands: {quote(end)} is not the id of a node. {hint}")
    return demands


def _note_unread(whose: str, left: Iterable[Attributes], notes: Notes) -> None:
    keys = {key for data in left for key in data if key.casefold() not in _BOOKKEEPING}
    if keys:
        notes.ignored.append(f"{whose} {listing(sorted(keys), most=12)}.")
