"""The JSON topologies of the SeQUeNCe simulator, which are in metres and decibels a metre."""

from collections import defaultdict
from typing import Any, NamedTuple

from capacity.files.imports.draft import Keys, Notes, short
from capacity.files.imports.graph_formats import objects
from capacity.files.imports.topology import Fibre, Topology
from capacity.model import values
from capacity.support.errors import InputError, located, suggestion
from capacity.support.text import listing, quote

_ENDS = {"qconnections": ("node1", "node2"), "qchannels": ("source", "destination")}
_MIDPOINT = "bsmnode"


class _Span(NamedTuple):
    ends: tuple[str, str]
    km: float
    decibels_a_km: float
    directed: bool = False


def is_sequence(document: object) -> bool:
    """Tell whether JSON is a SeQUeNCe topology."""
    return isinstance(document, dict) and "nodes" in document and bool(_ENDS.keys() & document)


def read_sequence(document: Any, notes: Notes) -> Topology:
    """Read the quantum connections and channels. Two channels to a BSM node make one fibre."""
    kinds = _node_kinds(document)
    spans = [span for key in _ENDS for span in _spans(document, key, kinds)]
    midpoints = {name for name, kind in kinds.items() if kind == _MIDPOINT}
    fibres = [_fibre(span) for span in _joined(spans, midpoints)]

    notes.assumed.append(
        "Distances are in metres and attenuations in dB/m, as SeQUeNCe has them. A link loses "
        "light over its whole length; a measurement at its midpoint belongs in its efficiency."
    )
    _note_unread(document, notes)
    return Topology({name: name for name in kinds if name not in midpoints}, fibres, notes)


def _entries(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    return objects(document.get(key) or [], key)


def _field(entry: dict[str, Any], key: str) -> object:
    if entry.get(key) is None:
        raise InputError(f"the key {quote(key)} is missing.")
    return entry[key]


def _node_kinds(document: dict[str, Any]) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for number, node in enumerate(_entries(document, "nodes"), 1):
        with located(f"node {number}"):
            name = values.name(_field(node, "name"), "name")
            if name in kinds:
                raise InputError(f"two nodes are named {quote(name)}. Names must differ.")
        kinds[name] = str(node.get("type")).strip().casefold()
    return kinds


def _spans(document: dict[str, Any], key: str, nodes: dict[str, str]) -> list[_Span]:
    spans = []
    for number, entry in enumerate(_entries(document, key), 1):
        with located(f"{key}, entry {number}"):
            one, other = (values.name(_field(entry, end), end) for end in _ENDS[key])
            for name in (one, other):
                if name not in nodes:
                    raise InputError(f"{quote(name)} is not a node. {suggestion(name, nodes)}")
            metres = values.non_negative(_field(entry, "distance"), "distance")
            attenuation = values.non_negative(_field(entry, "attenuation"), "attenuation")
        spans.append(_Span((one, other), metres / 1000, attenuation * 1000, key == "qchannels"))
    return spans


def _joined(spans: list[_Span], midpoints: set[str]) -> list[_Span]:
    whole, halves = [], defaultdict(list)
    for span in spans:
        if midpoints.isdisjoint(span.ends):
            whole.append(span)
        for midpoint in midpoints.intersection(span.ends):
            halves[midpoint].append(span)
    for midpoint, parts in halves.items():
        ends = [end for part in parts for end in part.ends if end not in midpoints]
        if len(ends) != 2 or len(parts) != 2:
            raise InputError(f"the BSM node {quote(midpoint)} must have channels from two routers.")
        km = sum(part.km for part in parts)
        decibels = sum(part.km * part.decibels_a_km for part in parts)
        whole.append(_Span((ends[0], ends[1]), km, decibels / km if km else 0.0))
    return whole


def _fibre(span: _Span) -> Fibre:
    keys: Keys = {"attenuation": f"{short(span.decibels_a_km)} dB/km"}
    return Fibre(span.ends, span.km, keys, directed=span.directed)


def _note_unread(document: dict[str, Any], notes: Notes) -> None:
    of_nodes = {key for node in document["nodes"] or () for key in node} - {"name", "type"}
    if of_nodes:
        notes.ignored.append(f"Each node's {listing(sorted(of_nodes), most=12)}.")
    for kind, ends in _ENDS.items():
        stated = {key for entry in _entries(document, kind) for key in entry}
        if unread := sorted(stated - {*ends, "distance", "attenuation"}):
            notes.ignored.append(f"The {listing(unread, most=12)} of the {kind}.")
    if others := [key for key in document if key not in ("nodes", *_ENDS)]:
        notes.ignored.append(f"The file's {listing(others, most=12)}.")
