"""`capacity import`, and the file that it writes."""

import csv
import io
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from command_line import run
from hypothesis import given, settings
from hypothesis import strategies as st

import capacity
from capacity import InputError

pytestmark = pytest.mark.usefixtures("in_empty_folder")

FIBRES = 'from,to,km\nhub,"Washington, DC",50\nhub,b,100\nhub,c,1\n'


def test_from_a_topology_to_a_margin():
    ran = run("capacity import - --hub hub --users '\"Washington, DC\", b'", stdin=FIBRES.encode())
    assert '"Washington, DC" = { length = "50 km" }' in ran.out
    assert "rate = 0.001  # A placeholder" in ran.out
    assert "placeholder" in ran.err
    margin = run("capacity margin - --json", stdin=ran.out.encode())
    assert margin.json["scale"] == pytest.approx(0.1 * 0.01 / 0.001)


@pytest.mark.parametrize("name", ["switch.toml", "switch.json"])
def test_out(name):
    ran = run(f"capacity import - --hub hub --out {name}", stdin=FIBRES.encode())
    assert ran.out.startswith(f"Wrote {name}: 3 links and 3 request types.\n\nAssumed:")
    assert capacity.load(name).link_names == ("Washington, DC", "b", "c")


@pytest.mark.parametrize("flags", ["--out switch.toml", "--hub hub --out fibres.csv"])
def test_a_failure_loses_nothing(flags):
    files = {Path("fibres.csv"): FIBRES, Path("switch.toml"): "mine"}
    for path, text in files.items():
        path.write_text(text)
    ran = run(f"capacity import fibres.csv {flags}")
    assert (ran.code, ran.out) == (2, "")
    assert {path: path.read_text() for path in files} == files


def test_length_unit():
    ran = run("capacity import - --hub h --length-unit m", stdin=b"from,to,length\nh,a,2500\nh,b,9")
    assert 'a = { length = "2.5 km" }' in ran.out


def test_names_stay_text(imported):
    names = [
        'a" = 1 # \\',
        "=1+1",
        "x.y",
        "007",
        "true",
        "all",
        "\x1b[31m\x7f\u202e",
        "[links]",
        "😀",
    ]
    csv.writer(text := io.StringIO()).writerows(
        [["from", "to", "km", "x\nslot = 1"], *(["h", name, 1, "x"] for name in names)]
    )
    switch, _ = imported(text.getvalue(), hub="h", out="switch.toml")
    assert switch.link_names == tuple(names)
    assert capacity.load("switch.toml") == switch
    assert Path("switch.toml").read_text("utf-8").replace("\n", "").isprintable()


def test_the_libraries_load_only_when_they_are_needed():
    code = "import sys, capacity.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"networkx", "openpyxl", "defusedxml", "chardet"}.isdisjoint(loaded)


SAMPLES = [
    (FIBRES, "hub"),
    ("name,length (km),loss,Remarks\na,5,1,x\nb,7,2,\nTotal,12,3,\n", None),
    (
        'graph [ node [ id 0 label "h" lat 1 lon 2 ] node [ id 1 lat 2 lon 2 ] node [ id 2 ]\n'
        "edge [ source 0 target 1 ] edge [ source 0 target 2 length 5 ] ]",
        "h",
    ),
    (
        '<graphml><key id="d" attr.name="km" attr.type="double"/><graph><node id="h"/>'
        '<edge source="h" target="a"><data key="d">1</data></edge>'
        '<edge source="h" target="b"><data key="d">2</data></edge></graph></graphml>',
        "h",
    ),
    (
        '{"graph": {"demands": {"1": {"2": 5}}}, "nodes": [{"id": "h", "pos": [1, 2]}, {"id": 1},'
        '{"id": 2}], "edges": [{"source": "h", "target": 1, "km": 1},'
        '{"source": "h", "target": 2, "p": 0.5}]}',
        "h",
    ),
    (
        '{"nodes": [{"name": "h"}, {"name": "a"}, {"name": "b"}], "qconnections": ['
        '{"node1": "h", "node2": "a", "distance": 1, "attenuation": 0},'
        '{"node1": "h", "node2": "b", "distance": 1, "attenuation": 0}]}',
        "h",
    ),
]
TRAFFIC = [",a,b\na,0,1\nb,2,0\n", "from,to,rate (Hz)\na,b,1\n", "0,1\n1,0\n", "a,b\n0,1\n1,0\n"]
PIECES = st.text(max_size=3) | st.sampled_from([*'"[]{}<>,;\n-0%', "1e999", "1e308", "nan", " km"])


def edit(data, text):
    for _ in range(data.draw(st.integers(1, 2))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(PIECES) + text[at + data.draw(st.integers(0, 4)) :]
    return text


@settings(max_examples=5 * settings.default.max_examples)
@given(st.data())
def test_any_input_gives_a_switch_or_our_own_error(imported, data):
    text, hub = data.draw(st.sampled_from(SAMPLES))
    with suppress(InputError):
        assert imported(edit(data, text), hub=hub)[0].rates.min() > 0
    with suppress(InputError):
        assert imported(edit(data, text), network=True)[0].rates.min() > 0
    with suppress(InputError):
        traffic = edit(data, data.draw(st.sampled_from(TRAFFIC)))
        assert imported(SAMPLES[1][0], traffic)[0].rates.min() > 0
