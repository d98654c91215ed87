"""Who may reach the page, and what the command says when it cannot serve it."""

import socket
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from browsing import serving
from command_line import run

from capacity.explorer import server


@pytest.fixture(scope="module")
def port():
    with serving("example:paper") as address:
        assert urlsplit(address).hostname == "127.0.0.1"
        yield urlsplit(address).port


def status(port, path, headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path, headers={k: v.format(port) for k, v in headers.items()})
    with connection.getresponse() as response:
        return response.status


@pytest.mark.parametrize(
    "headers", [{}, {"Host": "localhost:{}"}, {"Origin": "http://127.0.0.1:{}"}]
)
def test_its_own_page_is_served(port, headers):
    assert status(port, "/", headers) == 200


@pytest.mark.parametrize(
    "path", ["/", "/ws", "/autoload.js", "/visits/a", "/static/js/bokeh.min.js"]
)
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example:{}"},
        {"Host": "localhost.other.example:{}"},
        {"Host": "other.example:{}", "Origin": "http://other.example:{}"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_other_hosts_and_origins_are_refused(port, path, headers):
    assert status(port, path, headers) == 403


@pytest.mark.parametrize(
    ("path", "place", "expected"),
    [("/", "document", 200), ("/", "iframe", 403), ("/autoload.js", "document", 403)],
)
def test_another_site_may_only_link_to_the_page(port, path, place, expected):
    headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}
    assert status(port, path, headers | {"Sec-Fetch-Dest": place}) == expected


def test_it_listens_on_the_loopback_address_alone(monkeypatch, paper):
    addresses = []

    async def note(opening, sockets, announce):
        for each in sockets:
            with each:
                addresses.append(each.getsockname()[0])

    monkeypatch.setattr(server, "_serve", note)
    server.serve(paper, 0, print)
    assert addresses == ["127.0.0.1"]


def test_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ran = run(f"capacity explore example:paper --no-browser --port {taken.getsockname()[1]}")
    assert ran.code == 2
    assert "Leave --port out" in ran.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out page.html --port 8000", "takes no --port"),
        ("--out switch.toml", "must name an .html file"),
        ("--out missing/page.html", "missing"),
    ],
)
def test_bad_options(in_empty_folder, options, message):
    ran = run(f"capacity explore example:paper {options}")
    assert (ran.code, list(in_empty_folder.iterdir())) == (2, [])
    assert message in ran.err


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    ran = run("capacity explore example:paper")
    assert ran.code == 2
    assert "pip install '.[explore]'" in ran.err
