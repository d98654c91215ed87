"""GML, GraphML, node-link JSON and networkx's own graphs, each as plain nodes and edges."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

from capacity.files.imports.draft import Notes
from capacity.model import values
from capacity.support.errors import InputError, located, suggestion
from capacity.support.text import count, listing, printable, quote

Attributes = dict[str, Any]


class Edge(NamedTuple):
    """The ids of an edge's ends, and what the file says of it."""

    ends: tuple[str, str]
    attributes: Attributes
    directed: bool


class Graph(NamedTuple):
    """The attributes of each node by its id, the edges, and the attributes of the whole."""

    nodes: dict[str, Attributes]
    edges: list[Edge]
    attributes: Attributes


def node_id(node: object) -> str:
    """Return an id as text, since JSON gives the same one as a number and as an object's key."""
    if isinstance(node, float) and node.is_integer():
        return str(int(node))
    return values.tidy(str(tuple(node) if isinstance(node, list) else node))


def from_networkx(graph: Any) -> Graph:
    """Copy a networkx graph of any class. The defaults that `read_graphml` keeps are applied."""
    whole = _by_text(graph.graph)
    of_nodes, of_edges = (_by_text(whole.pop(f"{kind}_default", {})) for kind in ("node", "edge"))
    nodes: dict[str, Attributes] = {}
    for node, data in graph.nodes(data=True):
        _add_node(nodes, node_id(node), of_nodes | _by_text(data))
    edges = [
        Edge((node_id(one), node_id(other)), of_edges | _by_text(data), graph.is_directed())
        for one, other, data in graph.edges(data=True)
    ]
    return Graph(nodes, edges, whole)


def _by_text(data: object) -> Attributes:
    return {str(key): value for key, value in data.items()} if isinstance(data, Mapping) else {}


def _add_node(nodes: dict[str, Attributes], node: str, attributes: Attributes) -> None:
    if node in nodes:
        raise InputError(f"two nodes have the id {quote(node)}. Ids must differ.")
    nodes[node] = attributes


def _not_valid(kind: str, error: Exception) -> InputError:
    reason = printable(" ".join(str(error)[:200].split())).rstrip(".")
    return InputError(f"this is not valid {kind}: {reason}.")


_GML_TOKEN = re.compile(
    r'(?P<string>"[^"]*+")|(?P<comment>#.*)|(?P<graph>\bgraph\s*+\[)'
    r"|(?<![\w.])(?P<digits>\d++)(?=[eE][+-]?\d)|\b(?P<nan>NaN|nan)\b|\b(?P<key>directed|key)(?=\s)"
)


def is_gml(text: str) -> bool:
    """Tell GML from a table, in which a cell might happen to hold "graph ["."""
    opens_a_line = re.search(r"^[ \t]*graph\s*\[", text, re.MULTILINE)
    return bool(opens_a_line) or all(re.search(rf"\b{key}\s*\[", text) for key in ("graph", "node"))


def parse_gml(text: str) -> Graph:
    """Read GML through networkx. Nodes keep their ids, since labels may repeat."""
    import networkx  # type: ignore[import-untyped]

    try:
        graph = from_networkx(networkx.parse_gml(_GML_TOKEN.sub(_mended, text), label=None))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # For a malformed file, networkx raises errors of many kinds.
        raise _not_valid("GML", error) from None
    directed = graph.attributes.pop("DIRECTED", 0) == 1
    return graph._replace(edges=[edge._replace(directed=directed) for edge in graph.edges])


def _mended(token: re.Match[str]) -> str:
    """Rewrite a token that networkx would misread or refuse."""
    match token.lastgroup:
        case "string":  # It joins a string's lines only if the last ends with the quotation mark.
            return " ".join(token[0].splitlines()) + "\n" * token[0].count("\n")
        case "comment":  # A quotation mark in one would open a string.
            return ""
        case "graph":  # Keep every edge, and the order of its ends, whatever the file declares.
            return f"{token[0]} multigraph 1 directed 1 "
        case "digits":  # It would read 1e+05 as 1, and then a key called e.
            return f"{token[0]}.0"
        case _:  # It knows only NAN. In capitals, `directed` and `key` are plain attributes.
            return token[0].upper()


_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}?encoding=["']([\w-]{1,30})""")


def declared_text(data: bytes) -> str | None:
    """Decode XML in the encoding that it declares, if it declares one and keeps to it."""
    declared = _DECLARED.match(data)
    if declared:
        with suppress(LookupError, ValueError):
            text = data.decode(declared[1].decode())
            return text if text.startswith("<?xml") else None
    return None


def parse_graphml(text: str, notes: Notes) -> Graph:
    """Read GraphML, with nested graphs flattened.

    networkx's reader is not used: it drops nested graphs and the defaults of keys with no `for`,
    and refuses keys with no name and graphs with both directed and undirected edges.
    """
    root = _xml(text)
    if len(root.findall("{*}graph")) != 1:
        raise InputError("this XML is not a GraphML file of one graph.")
    keys = _GraphmlKeys(root)
    top, *nested = graphs = root.findall(".//{*}graph")
    nodes: dict[str, Attributes] = {}
    for node in root.findall(".//{*}graph/{*}node"):
        _add_node(nodes, _required(node, "id"), keys.attributes(node, "node"))
    edges = []
    for graph in graphs:
        usual = "true" if graph.get("edgedefault") == "directed" else "false"
        for edge in graph.findall("{*}edge"):
            ends = _required(edge, "source"), _required(edge, "target")
            directed = edge.get("directed", usual) in ("true", "1")
            edges.append(Edge(ends, keys.attributes(edge, "edge"), directed))

    if nested:
        notes.assumed.append("The nodes and edges of a nested graph are part of the whole.")
    if undeclared := sorted({end for edge in edges for end in edge.ends} - nodes.keys()):
        notes.assumed.append(f"Only the edges name {listing(undeclared)}. Each is taken as a node.")
        nodes |= {node: {} for node in undeclared}
    if hyperedges := root.findall(".//{*}hyperedge"):
        notes.ignored.append(f"{count(len(hyperedges), 'hyperedge')}. A fibre has two ends.")
    return Graph(nodes, edges, keys.attributes(top, "graph"))


def _xml(text: str) -> Element:
    """Parse XML, refusing entities: they can fetch other files, or grow without bound."""
    import defusedxml.ElementTree  # type: ignore[import-untyped]

    try:
        root: Element = defusedxml.ElementTree.fromstring(text.lstrip())
    except defusedxml.DefusedXmlException:
        raise InputError("it declares XML entities, which are not expanded.") from None
    except (ParseError, ValueError) as error:
        raise _not_valid("GraphML", error) from None
    return root


def _required(element: Element, attribute: str) -> str:
    if (value := element.get(attribute)) is None:
        tag = element.tag.rpartition("}")[2]
        raise InputError(f"this is not valid GraphML: one <{tag}> has no {attribute}.")
    return node_id(value)


class _GraphmlKeys:
    """The attributes that a GraphML file declares. Values stay text, whatever their type."""

    def __init__(self, root: Element) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, Attributes] = {"node": {}, "edge": {}, "graph": {}}
        for key in root.findall("{*}key"):
            key_id = _required(key, "id")
            name = self._names[key_id] = key.get("attr.name") or key.get("yfiles.type") or key_id
            default = key.findtext("{*}default", "").strip()
            for kind, defaults in self._defaults.items():
                if default and key.get("for", "all") in (kind, "all"):
                    defaults[name] = default

    def attributes(self, element: Element, kind: str) -> Attributes:
        """Return an element's data over the defaults for its kind."""
        found = dict(self._defaults[kind])
        for data in element.findall("{*}data"):
            key_id = _required(data, "key")
            found[self._names.get(key_id, key_id)] = (data.text or "").strip()
            if len(data) and (drawn := data.findtext(".//{*}NodeLabel", "").strip()):  # By yEd
                found.setdefault("label", drawn)
        return found


def is_node_link(document: object) -> bool:
    """Tell node-link JSON, whose nodes and edges are lists, from a switch file or a network's."""
    entries = _by_folded_key(document)
    listed = {key for key, entry in entries.items() if isinstance(entry, list)}
    return "nodes" in listed and not listed.isdisjoint(("edges", "links"))


def parse_node_link(document: object) -> Graph:
    """Read what `networkx.node_link_data` writes. Older releases called the edges "links".

    `node_link_graph` is not used: it overwrites repeated nodes and edges, and invents a node for
    a misspelt end.
    """
    entries = _by_folded_key(document)
    nodes: dict[str, Attributes] = {}
    for position, node in enumerate(objects(entries.pop("nodes"), "nodes")):
        attributes = dict(node)
        _add_node(nodes, node_id(_take(attributes, "id", position)), attributes)

    key = "edges" if entries.get("edges") or "links" not in entries else "links"
    directed = str(entries.pop("directed", False)).casefold() in ("true", "1")
    edges = []
    for number, edge in enumerate(objects(entries.pop(key), key), 1):
        attributes = dict(edge)
        with located(f"{key}, entry {number}"):
            one, other = (_end(attributes, end, nodes) for end in ("source", "target"))
        edges.append(Edge((one, other), attributes, directed))
    whole = _by_text(entries.pop("graph")) if isinstance(entries.get("graph"), dict) else {}
    return Graph(nodes, edges, entries | whole)


def objects(entries: object, key: str) -> list[Attributes]:
    """Check that the value of a JSON key is a list of objects."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{key} must be a list of objects, not {quote(entries)}.")
    return entries


def _by_folded_key(document: object) -> Attributes:
    return {key.strip().casefold(): value for key, value in _by_text(document).items()}


def _take(attributes: Attributes, key: str, default: object = None) -> object:
    """Remove and return an attribute whose name may be in any letter case."""
    written = (name for name in attributes if name.strip().casefold() == key)
    return attributes.pop(key if key in attributes else next(written, key), default)


def _end(attributes: Attributes, key: str, nodes: Mapping[str, Attributes]) -> str:
    if (written := _take(attributes, key)) is None:
        raise InputError(f"the key {quote(key)} is missing.")
    if (node := node_id(written)) not in nodes:
        raise InputError(f"{quote(written)} is not the id of a node. {suggestion(node, nodes)}")
    return node
