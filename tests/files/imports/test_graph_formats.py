"""The corners of GML, GraphML and node-link JSON, and networkx's graphs. All are made up."""

import json

import networkx
import pytest

from capacity import InputError

STAR = {"mill": "12 km", "port": "30 km"}


def lengths(switch):
    return {link.name: link.length for link in switch.links}


GML = """graph [
  node [ id 0 label "hub" ] node [ id 1 label "mill" ] node [ id 2 label "port" ]
  edge [ source 0 target 1 km 12
  MORE
  ] edge [ source 0 target 2 km 30
  owner "us"
  ]
]"""


@pytest.mark.parametrize(
    "text",
    [
        GML.replace("MORE", '# in a 4" duct'),
        GML.replace("MORE", 'note "rack #4" # see "plan'),
        GML.replace("MORE", 'note "two\nlines" year 1999'),
        GML.replace("MORE", "key 0 ] edge [ source 0 target 1 key 0 km 50"),
        GML.replace("MORE", "] edge [ source 1 target 2 km NaN"),
        'Creator "a tool" Version 2 ' + " ".join(GML.replace("MORE", "").split()),
    ],
    ids=["comment", "hash", "long string", "repeated key", "nan", "one line"],
)
def test_gml(imported, text):
    assert lengths(imported(text, hub="hub")[0]) == STAR


def edge(one, other, km=None, more=""):
    data = "" if km is None else f'<data key="d">{km}</data>'
    return f'<edge source="{one}" target="{other}" {more}>{data}</edge>'


KM = '<key id="d" for="edge" attr.name="km" attr.type="double"/>'
NODES = '<node id="hub"/><node id="mill"/><node id="port"/>'
EDGES = edge("hub", "mill", 12) + edge("hub", "port", 30)
YED = '<data key="g"><y:ShapeNode xmlns:y="y"><y:NodeLabel>port</y:NodeLabel></y:ShapeNode></data>'


def graphml(keys=KM, nodes=NODES, edges=EDGES):
    start = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return f'{start}{keys}<graph edgedefault="undirected">{nodes}{edges}</graph></graphml>'


GRAPHML = {
    "empty default": graphml(KM + '<key id="n" for="node" attr.name="label"><default/></key>'),
    "mixed": graphml(edges=edge("hub", "mill", 12) + edge("port", "hub", 30, 'directed="true"')),
    "no name": graphml(KM + '<key id="extra" for="edge"/>'),
    "nan": graphml(edges=EDGES + edge("mill", "port", "NaN")),
    "no for": graphml(
        '<key id="d" attr.name="km" attr.type="double"><default>30</default></key>',
        edges=edge("hub", "mill", 12) + edge("hub", "port"),
    ),
    "nested": graphml(
        nodes='<node id="mill"/><node id="port"/><node id="campus"><graph><node id="hub"/>'
        f'<node id="hut"/>{edge("hub", "hut", 5)}</graph></node>',
        edges=edge("hub", "mill", 90) + edge("hut", "mill", 7) + edge("hub", "port", 30),
    ),
    "yEd": graphml(
        KM + '<key id="g" for="node" yfiles.type="nodegraphics"/>',
        NODES.replace('"port"/>', f'"n2">{YED}</node>'),
        EDGES.replace("port", "n2"),
    ),
}


@pytest.mark.parametrize("case", GRAPHML)
def test_graphml(imported, case):
    assert lengths(imported(GRAPHML[case], hub="hub", users=list(STAR))[0]) == STAR


def test_hyperedges_and_undeclared_nodes_are_noted(imported):
    _, notes = imported(graphml(edges=EDGES + edge("mill", "hut", 1) + "<hyperedge/>"), hub="hub")
    assert "1 hyperedge" in notes
    assert "Only the edges name hut" in notes


def as_graphml(graph):
    return "".join(networkx.generate_graphml(graph))


def test_osmnx_measures_in_metres(imported):
    graph = networkx.MultiDiGraph(crs="epsg:4326")
    for name, east in (("hub", 0), ("mill", 0.001), ("port", -0.01)):
        graph.add_node(name, x=east, y=0)
    graph.add_edge("hub", "mill", length=120)
    graph.add_edge("hub", "port")
    assert lengths(imported(as_graphml(graph), hub="hub")[0]) == {
        "mill": "0.12 km",
        "port": "1.112 km",  # A hundredth of a degree of the equator.
    }


def star(kind=networkx.Graph, **attributes):
    graph = kind(**attributes)
    graph.add_nodes_from((n, {"name": name}) for n, name in enumerate(["hub", *STAR]))
    graph.add_edges_from([(0, 1, {"dist": 12}), (2, 0, {"dist": 30.0})])
    return graph


def node_link(graph, edges="edges"):
    listed = [{"source": a, "target": b, **data} for a, b, data in graph.edges(data=True)]
    nodes = [{"id": node, **data} for node, data in graph.nodes(data=True)]
    return json.dumps({"graph": graph.graph, "nodes": nodes, edges: listed})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", [networkx.Graph, networkx.MultiDiGraph])
@pytest.mark.parametrize(
    "write",
    [
        lambda g: g,
        lambda g: node_link(g, "links"),
        lambda g: json.dumps(networkx.node_link_data(g)),
    ],
    ids=["graph", "links", "node_link_data"],
)
def test_a_graph_and_its_demands(imported, kind, write):
    graph = star(kind, demands={1: {2: 0.25, 0: 9}, 2: {1: 0.5}}, year=2026)
    before = node_link(graph)
    switch, notes = imported(write(graph), hub="hub")
    assert lengths(switch) == STAR
    assert list(switch.rates) == [0.75]
    for said in ("graph's own demands", "nodes that are not users: hub", "The graph's year"):
        assert said in notes
    assert node_link(graph) == before


def test_other_traffic_takes_the_place_of_demands(imported):
    switch, notes = imported(node_link(star(demands={1: {2: 5}})), "mill,port,2", hub="hub")
    assert list(switch.rates) == [2]
    assert "in favour of --traffic" in notes
    switch, notes = imported(node_link(star(demands={1: {0: 5}})), hub="hub")
    assert list(switch.rates) == [0.001]
    assert "none of which is between two users" in notes


def test_the_nodes_of_a_grid_are_tuples(imported):
    grid = networkx.grid_2d_graph(2, 2)
    networkx.set_edge_attributes(grid, 0.5, "p")
    switch, _ = imported(grid, hub=(0, 0), users=[(0, 1), (1, 0)])
    assert (switch.link_names, list(switch.p)) == (("(0, 1)", "(1, 0)"), [0.5, 0.5])


def test_a_drawing_says_nothing_of_the_unit(imported):
    graph = networkx.Graph([(0, 1, {"length": 1200}), (0, 2, {"length": 1200})])
    networkx.set_node_attributes(graph, {0: (0, 0), 1: (10, 0), 2: (0, 10)}, "pos")
    with pytest.raises(InputError, match="could be in metres or kilometres"):
        imported(graph, hub=0)


def test_an_attribute_may_hold_the_unit(imported):
    graph = star(length_unit="m")
    graph.edges[0, 2]["unit"] = "km"
    assert lengths(imported(graph, hub="hub")[0]) == {"mill": "0.012 km", "port": "30 km"}


def test_attributes_that_lose_to_others_are_noted(imported):
    graph = star()
    graph.edges[0, 1]["length"] = 15
    graph.nodes[1].update(label="Mill", lat=91, lon=0)
    switch, notes = imported(graph, hub="hub")
    assert lengths(switch)["Mill"] == "15 km"
    assert "Each node's lat, lon and name. - Each edge's dist." in notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"target": 1', '"target": 7', "edges, entry 1: 7 is not the id of a node"),
        ('"target": 1', '"to": 1', 'the key "target" is missing'),
        ('"id": 2', '"id": "1"', 'two nodes have the id "1"'),
        ('{"2": 5}', '{"7": 5}', 'demands: "7" is not the id of a node'),
        ('{"2": 5}', '{"2": -5}', 'demands: from "mill" to "port": the rate must be 0 or more'),
    ],
)
def test_what_is_wrong_in_node_link_json_is_named(imported, old, new, message):
    with pytest.raises(InputError, match=message):
        imported(node_link(star(demands={1: {2: 5}})).replace(old, new), hub="hub")
