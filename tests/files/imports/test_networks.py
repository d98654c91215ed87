"""`--network`: a whole topology, from each format."""

import json
from pathlib import Path

import networkx
import pytest
from command_line import run

import capacity
from capacity import InputError, LimitError

HEADER = "from,to,length (km)\n"
CHAIN = f"{HEADER}a,b,50\nb,c,100\n"
APART = f"{CHAIN}x,y,10\n"


def fibres(network):
    return sorted((*sorted(link.between), link.length) for link in network.links)


def pairs(network):
    return sorted("".join(sorted(request.users)) for request in network.requests)


def chain(kind=networkx.Graph):
    return kind([("a", "b", {"km": 50}), ("b", "c", {"km": 100})])


def sequence(key, ends, spans):
    entries = [
        dict(zip(ends, span[:2], strict=True), distance=span[2], attenuation=0.0002)
        for span in spans
    ]
    return json.dumps({"nodes": [{"name": name} for name in "abc"], key: entries})


SPANS = [("a", "b", 50_000), ("b", "c", 100_000)]
FORMATS = {
    "table": CHAIN,
    "table of both ways": f"{CHAIN}b,a,50\nc,b,101\n",
    "workbook": {"Fibres": [["Site A", "Site B", "km"], ["a", "b", 50], ["b", "c", 100]]},
    "networkx": chain(),
    "directed networkx": networkx.DiGraph(chain()),
    "GML": "\n".join(networkx.generate_gml(chain())),
    "directed GML": "\n".join(networkx.generate_gml(networkx.DiGraph(chain()))),
    "GraphML": "".join(networkx.generate_graphml(chain())),
    "node-link": json.dumps(
        {
            "nodes": [{"id": name} for name in "abc"],
            "edges": [{"source": a, "target": b, "dist_m": metres} for a, b, metres in SPANS],
        }
    ),
    "SeQUeNCe": sequence("qconnections", ("node1", "node2"), SPANS),
    "SeQUeNCe channels": sequence(
        "qchannels", ("source", "destination"), [*SPANS, ("b", "a", 50_000)]
    ),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_network(imported, kind):
    network, notes = imported(FORMATS[kind], network=True)
    assert isinstance(network, capacity.Network)
    assert network.swapping == "stepwise"
    assert fibres(network) == [("a", "b", "50 km"), ("b", "c", "100 km")]
    assert pairs(network) == ["ab", "ac", "bc"]
    for said in ("unlimited memories", "q = 1", "placeholder rate"):
        assert said in notes


@pytest.mark.usefixtures("in_empty_folder")
def test_from_a_topology_to_a_margin():
    ran = run("capacity import - --network --out network.toml", stdin=CHAIN.encode())
    assert ran.out.startswith("Wrote network.toml: 3 nodes, 2 links and 3 request types.")
    # Link b-c makes 0.01 pairs a slot. Request b-c takes one of them, and a-c takes 1/q = 2.
    margin = run("capacity margin network.toml --set q=0.5 --json")
    assert margin.json["scale"] == pytest.approx(0.01 / (3 * 0.001))


def test_users_make_the_requests_and_other_nodes_relay(imported):
    network, _ = imported(CHAIN, network=True, users=["C", "a"])
    assert (pairs(network), len(network.links)) == (["ac"], 2)


def test_traffic(imported):
    network, _ = imported(CHAIN, "from,to,rate (Hz)\na,c,5\nb,a,2", network=True)
    assert {request.name: request.rate for request in network.requests} == {
        "a-b": "2 Hz",
        "a-c": "5 Hz",
    }
    graph = chain()
    graph.graph["demands"] = {"c": {"a": 3}}
    assert list(imported(graph, network=True)[0].rates) == [3]


def test_each_parallel_edge_is_a_link(imported):
    network, notes = imported(f"{CHAIN}a,b,50\nb,a,70\n", network=True)
    assert network.link_names == ("a-b", "b-c", "a-b (2)", "b-a")
    assert "parallel edge is a link" in notes


def test_names_that_could_be_confused_stay_apart(imported):
    graph = networkx.path_graph(["a", "b", "A", "a-b"])
    networkx.set_edge_attributes(graph, 5, "km")
    network, _ = imported(graph, network=True)
    assert network.node_names == ("a", "b", "A", "a-b")
    assert network.link_ends == ((0, 1), (1, 2), (2, 3))


def test_every_pair_means_those_that_a_path_joins(imported):
    network, notes = imported(APART, network=True)
    assert pairs(network) == ["ab", "ac", "bc", "xy"]
    assert "2 unconnected parts, of 3 and 2" in notes


def test_stated_traffic_between_parts_is_kept(imported):
    network, notes = imported(APART, "a,c,1\na,x,1", network=True)
    assert pairs(network) == ["ac", "ax"]
    assert "such as a and x, so the margin is 0" in notes
    assert capacity.margin(network).upper == 0


def test_an_edge_with_no_length_is_left_out(imported):
    graph = chain()
    graph.add_edge("c", "peer")
    network, notes = imported(graph, network=True)
    assert pairs(network) == ["ab", "ac", "bc"]
    assert "1 edge with no length and no coordinates to give one: c-peer" in notes
    assert "1 node with no link: peer" in notes
    with pytest.raises(
        InputError, match=r'"peer" cannot be served: none of its edges has a length'
    ):
        imported(graph, network=True, users=["a", "peer"])


@pytest.mark.parametrize(
    ("attributes", "measures"),
    [
        (lambda north, east: {"Latitude": north, "Longitude": east}, True),
        (lambda north, east: {"pos": (east, north)}, False),
        (lambda north, east: {"position": f"[{east}, {north}]"}, False),
        (lambda north, east: {"x": east, "y": north}, False),
    ],
)
def test_coordinates_are_kept_and_only_true_ones_give_lengths(imported, attributes, measures):
    graph, places = chain(), {"a": (50, 8), "b": (50.4, 8), "c": (51, 8.5)}
    graph.add_nodes_from((node, attributes(*place)) for node, place in places.items())
    graph.add_edge("a", "c")
    network, _ = imported(graph, network=True)
    assert {node.name: (node.latitude, node.longitude) for node in network.nodes} == places
    assert len(network.links) == (3 if measures else 2)


def test_a_table_gives_its_links_their_hardware(imported):
    network, notes = imported("from,to,p,channels,cutoff\na,b,0.5,2,3 slots\nb,c,1,,", network=True)
    link = network.links[0]
    assert (link.p, link.channels, link.cutoff) == (0.5, 2, "3 slots")
    assert network.swapping == "together"
    assert "cannot model the links' cutoff" in notes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CHAIN, {"hub": "b"}, "--network takes every node and --hub takes one"),
        ("name,km\na,1\nb,2", {}, "takes no --network"),
        (f"{CHAIN}c.,d,1", {}, '"c" and "c." look like one node'),
        (f"{CHAIN}d,á,1", {}, '"a" and "á" look like one node'),
        (CHAIN, {"users": ["a"]}, "a pair needs two users"),
        (APART, {"users": ["a", "c", "x"]}, 'no fibre path leads from "x" to another user'),
    ],
)
def test_what_cannot_be_a_network_is_named(imported, text, options, message):
    with pytest.raises(InputError, match=message):
        imported(text, network=True, **options)


def test_a_slip_in_a_network_file_does_not_change_it_silently(imported):
    imported(CHAIN, network=True, out="network.json")
    document = json.loads(Path("network.json").read_text())
    with pytest.raises(InputError, match='"q" is null'):
        capacity.loads(json.dumps(document | {"q": None}))
    document["links"]["b-c"]["between"] = ["b.", "c"]
    document["nodes"] = {}
    with pytest.raises(InputError, match=r'"b" and "b\." look like one'):
        capacity.loads(json.dumps(document))
    document["nodes"] = {"b": {}, "b.": {}}
    assert len(capacity.loads(json.dumps(document)).nodes) == 4


def test_too_many_pairs(imported):
    with pytest.raises(LimitError, match=r"701 users make 245,350 pairs.*--users"):
        imported(HEADER + "".join(f"n{n},n{n + 1},1\n" for n in range(700)), network=True)
