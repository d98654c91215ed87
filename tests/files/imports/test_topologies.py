"""GML, GraphML, SeQUeNCe's JSON and tables of fibres. Every file here is made up."""

import json
import math
import random
from itertools import combinations

import pytest
from scipy.sparse.csgraph import csgraph_from_dense, floyd_warshall
from tolerance import near

from capacity import InputError

KM_A_DEGREE = 6371.0088 * math.pi / 180


def gml(nodes, edges):
    """Nodes are labels or (label, attributes). Edges are (source, target, attributes)."""

    def keys(attributes):
        return " ".join(f"{key} {json.dumps(value)}" for key, value in attributes.items())

    lines = [f'node [ id {i} label "{name}" {keys(more)} ]' for i, (name, more) in numbered(nodes)]
    lines += [f"edge [ source {one} target {other} {keys(more)} ]" for one, other, more in edges]
    return "\n".join(['Creator "a graph [ tool"', "graph [", *lines, "]"])


def graphml(nodes, edges):
    def data(attributes):
        return "".join(f'<data key="{key}">{value}</data>' for key, value in attributes.items())

    lines = [
        f'<node id="{i}">{data({"label": n} | more)}</node>' for i, (n, more) in numbered(nodes)
    ]
    lines += [f'<edge id="e" source="{a}" target="{b}">{data(more)}</edge>' for a, b, more in edges]
    names = ("label", "length", "dist_m", "Latitude", "Longitude", "speed")
    keys = [f'<key id="{name}" attr.name="{name}" attr.type="string"/>' for name in names]
    start = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return "\n".join([start, *keys, "<graph>", *lines, "</graph></graphml>"])


def numbered(nodes):
    return enumerate((node, {}) if isinstance(node, str) else node for node in nodes)


def at(name, north, east):
    return name, {"Latitude": north, "Longitude": east}


def km(length):
    return {"length": length}


def lengths(switch):
    return {link.name: float(link.length.removesuffix(" km")) for link in switch.links}


either = pytest.mark.parametrize("write", [gml, graphml])
SITES = ["hub", "mill", "port", "farm", "isle"]
FIBRES = [(0, 1, km(20)), (2, 0, km(7.5)), (2, 3, km(4) | {"speed": 10}), (1, 3, km(1))]


@either
def test_the_users_are_the_neighbours_each_by_its_shortest_path(imported, write):
    switch, notes = imported(write(SITES, FIBRES), hub="HUB")
    assert (switch.name, lengths(switch)) == ("hub", {"mill": 12.5, "port": 7.5})
    assert switch.request_names == ("mill-port",)
    for said in ("taken to be in km", "placeholder", "edge's speed", "2 other nodes", "repeater"):
        assert said in notes


def test_named_users_against_floyd_and_warshall(imported):
    draw = random.Random(0)
    pairs = [pair for pair in combinations(range(30), 2) if draw.random() < 0.2]
    edges = [(*pair, km(draw.choice([0, 1, 7, 20, 33]))) for pair in pairs + pairs[::3]]
    direct = [[math.inf] * 30 for _ in range(30)]
    for one, other, keys in edges:
        direct[one][other] = min(direct[one][other], keys["length"])
    expected = floyd_warshall(csgraph_from_dense(direct, null_value=math.inf), directed=False)[0]
    names = [f"n{number}" for number in range(30)]
    switch, _ = imported(gml(names, edges), hub="n0", users=names[:0:-1])
    assert list(lengths(switch).values()) == list(expected[:0:-1])


@either
def test_lengths_from_coordinates(imported, write):
    nodes = [at("hub", 0, 179.5), at("east", 0, -179.5), at("pole", 90, 0), at("dug", 1, 179.5)]
    switch, notes = imported(write(nodes, [(0, 1, {}), (0, 2, {}), (0, 3, km(130))]), hub="hub")
    expected = [KM_A_DEGREE, 90 * KM_A_DEGREE, 130]
    assert list(lengths(switch).values()) == pytest.approx(expected, abs=5e-4)
    assert "The lengths of east and pole come from coordinates" in notes


@either
def test_parallel_edges_loops_and_a_length_of_zero(imported, write):
    edges = [(0, 1, km(9)), (1, 0, km(5)), (0, 1, km(7)), (0, 0, km(1)), (0, 2, km(0))]
    switch, notes = imported(write(SITES, edges), hub="hub")
    assert lengths(switch) == {"mill": 5, "port": 0}
    assert "parallel edges on the way to mill" in notes
    assert "length zero, on the way to port" in notes
    assert "1 edge from a node to itself, at hub" in notes


@either
def test_repeated_labels_get_their_ids(imported, write):
    text = write(["hub", "mill", "mill"], [(0, 1, km(1)), (0, 2, km(2))])
    assert lengths(imported(text, hub="0")[0]) == {"mill (1)": 1, "mill (2)": 2}
    with pytest.raises(InputError, match=r'"mill" could be "mill \(1\)" or "mill \(2\)"'):
        imported(text, hub="mill")


@either
@pytest.mark.parametrize(
    "stated", [{"dist_m": 120_000}, km("120 km"), km("120000 m"), km(120_000), km(120)]
)
def test_the_unit_of_a_length(imported, write, stated):
    nodes = [at("hub", 0, 0), at("a", 1, 0), at("b", 0, 1)]
    switch, _ = imported(write(nodes, [(0, 1, stated), (0, 2, stated)]), hub="hub")
    assert lengths(switch) == {"a": 120, "b": 120}


@either
def test_long_bare_lengths_are_what_the_option_or_the_coordinates_say(imported, write):
    edges = [(0, 1, km(2400)), (0, 2, km(1300))]
    assert lengths(imported(write(SITES, edges), hub="hub", length_unit="m")[0])["mill"] == 2.4
    nodes = [at("hub", 0, 0), at("a", 20, 0), at("b", 0, 10)]
    assert lengths(imported(write(nodes, edges), hub="hub")[0]) == {"a": 2400, "b": 1300}


@either
def test_a_neighbour_at_an_unknown_distance_is_left_out_unless_it_is_named(imported, write):
    nodes = [at("hub", 0, 0), "peer", at("a", 1, 0), at("b", 0, 1)]
    text = write(nodes, [(0, 1, {}), (0, 2, {}), (0, 3, {})])
    switch, notes = imported(text, hub="hub")
    assert switch.link_names == ("a", "b")
    assert "1 neighbour at an unknown distance: peer" in notes
    with pytest.raises(InputError, match='no coordinates for "peer"'):
        imported(text, hub="hub", users=["a", "peer"])


@either
def test_a_user_at_the_hub_has_a_link_of_no_length(imported, write):
    switch, notes = imported(write(SITES, FIBRES), hub="hub", users=["port", "hub"])
    assert lengths(switch) == {"port": 7.5, "hub": 0}
    assert switch.p[1] == 1
    assert "3 other nodes" in notes


def test_a_gml_exponent_needs_no_point(imported):
    text = gml(["hub", "1e3", "b"], [(0, 1, km(0)), (0, 2, km(1e-05))]).replace("h 0", "h 2e+01")
    assert lengths(imported(text, hub="hub")[0]) == {"1e3": 20, "b": 1e-5}


def test_graphml_keeps_to_its_declared_encoding_and_defaults(imported):
    text = graphml(["hub", "Győr", "b"], [(0, 1, {}), (0, 2, km(3))]).replace(
        '"length" attr.type="string"/>', '"length" for="edge"><default>8</default></key>'
    )
    data = f'<?xml version="1.0" encoding="ISO-8859-2"?>{text}'.encode("iso-8859-2")
    assert lengths(imported(data, hub="hub")[0]) == {"Győr": 8, "b": 3}


@pytest.mark.parametrize("entity", ['"mill"', 'SYSTEM "input"'])
def test_xml_entities_are_not_expanded(imported, entity):
    text = f"<!DOCTYPE graphml [<!ENTITY e {entity}>]>" + graphml(["hub", "&e;", "b"], FIBRES[:2])
    with pytest.raises(InputError, match="XML entities, which are not expanded"):
        imported(text, hub="hub")


@either
@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (FIBRES[:3], {}, "are:\n  hub: 2 neighbours\n  port: 2 neighbours\n  mill: 1 neighbour"),
        (FIBRES, {"hub": "hbu"}, 'Did you mean "hub"?'),
        (FIBRES, {"hub": "hub", "users": ["mill", "isle"]}, 'no fibre path leads from "hub" to'),
        (FIBRES, {"hub": "hub", "users": ["mill", "1"]}, '"mill" is named twice'),
        (FIBRES, {"hub": "isle"}, "needs two users, and there is none"),
        ([*FIBRES, (0, 4, {})], {"hub": "hub", "users": ["mill", "isle"]}, "edge with no length"),
        ([(0, 1, {}), (0, 2, {})], {"hub": "hub"}, "no edge has a length"),
        ([(0, 1, km(2400)), (0, 2, km(8))], {"hub": "hub"}, "2400 could be in metres or kilo"),
        (FIBRES, {"hub": "hub", "length_unit": "mi"}, 'unknown length unit "mi"'),
        ([(0, 1, km(-3))], {"hub": "hub"}, 'from "hub" to "mill": length must be 0 or more'),
        ([], {}, "no edges"),
    ],
)
def test_what_cannot_be_imported_is_named(imported, write, edges, options, message):
    with pytest.raises(InputError) as error:
        imported(write(SITES, edges), **options)
    assert message in str(error.value)


def sequence(**changes):
    routers = [{"name": name, "type": "QuantumRouter", "memo_size": 4} for name in "habc"]
    document = {
        "nodes": [*routers, {"name": "mid", "type": "BSMNode"}],
        "qconnections": [
            {"node1": "a", "node2": "h", "distance": 1500, "attenuation": 0.0002},
            {"node1": "a", "node2": "c", "distance": 500, "attenuation": 0.0006},
        ],
        "qchannels": [
            {"source": "h", "destination": "mid", "distance": 10_000, "attenuation": 0.0002},
            {"source": "b", "destination": "mid", "distance": 30_000, "attenuation": 0.0004},
        ],
        "cconnections": [{"node1": "h", "node2": "c", "distance": 1}],
    }
    return json.dumps(document | changes)


def test_sequence_is_in_metres_and_a_bsm_node_is_no_user(imported):
    switch, notes = imported(sequence(), hub="h")
    assert lengths(switch) == {"a": 1.5, "b": 40}
    assert switch.p == near([10 ** (-0.3 / 10), 10 ** (-(2 + 12) / 10)])
    assert "memo_size" in notes
    assert "cconnections" in notes
    switch, _ = imported(sequence(), hub="h", users=["c", "a"])
    assert switch.p[0] == near(10 ** (-(0.3 + 0.3) / 10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sequence(qconnections=[{"node1": "a", "node2": "x"}]), 'entry 1: "x" is not a node'),
        (sequence(qconnections=[{"node1": "a", "node2": "h"}]), '"distance" is missing'),
        (sequence(nodes=[{"name": "a"}, {"name": "a"}]), 'two nodes are named "a"'),
        ('{"links": {}, "requests": []}', "not a SeQUeNCe topology"),
        ("graph [ node [ id 0 ] edge [ source 0 target 1 ] ]", "not valid GML: edge #0"),
        ("<graphml><graph>", "not valid GraphML"),
        ("<html/>", "not a GraphML file"),
        ("", "empty"),
    ],
)
def test_malformed_files(imported, text, message):
    with pytest.raises(InputError, match=message):
        imported(text, hub="h")


def test_a_table_of_fibres_is_a_topology(imported):
    text = "from,to,length (km),loss (dB),efficiency\nh,a,10,1,0.5\nb,A,40,2,0.25\n"
    switch, notes = imported(text, hub="h", users=["a", "b"])
    assert switch.p == near([0.5 * 10 ** (-3 / 10), 10 ** (-13 / 10)])
    assert "The efficiency of the several fibres that lead to b" in notes
