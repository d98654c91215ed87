"""The page as a user meets it. REQUIRE_BROWSER=1 makes a missing browser fail, not skip."""

import os
import re
import shlex
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from browsing import (
    Relay,
    chromium,
    click,
    drawn,
    find_chromium,
    opened,
    place_of,
    serving,
    settle,
    type_into,
    wait_until_faded,
)
from command_line import run
from playwright.sync_api import expect

import capacity
from capacity import Link, Request, Switch

MARKUP = "<img src=x onerror=alert(1)>"
SCRIPT = "</script><script>alert(2)</script>"
TEX = "$$x^2$$"
METRO = capacity.load("example:metro")


@pytest.fixture(scope="module")
def browser():
    if find_chromium() is None:
        stop = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        stop("the page's browser tests need chromium on the path, or named by CHROMIUM")
    with chromium() as browser:
        # Tabs of one context share the compiled scripts.
        yield browser.new_context(viewport={"width": 1366, "height": 768})


@contextmanager
def watched_tab(browser):
    """Yield a tab, and a list of its scripts' failures and of the dialogs that they open."""
    with browser.new_page() as tab:
        surprises = []
        tab.on("pageerror", lambda error: surprises.append(str(error)))
        tab.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
        yield tab, surprises


@pytest.fixture
def tab(browser):
    with watched_tab(browser) as (tab, surprises):
        yield tab
    browser.set_offline(False)
    assert surprises == []


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with serving("example:metro", folder) as address:
        yield address
    assert list(folder.iterdir()) == []


@pytest.fixture(scope="module")
def relay(address):
    with Relay(address) as relay:
        yield relay


@pytest.fixture(scope="module")
def shared_tab(browser):
    """Opening the page takes longer than most tests, so they take turns in one tab."""
    with watched_tab(browser) as watched:
        yield watched


@pytest.fixture
def metro(shared_tab, relay, address):
    """The page as it opens: on the link observatory, and bank-observatory against campus-bank."""
    tab, surprises = shared_tab
    relay.restore(address)
    if tab.url == "about:blank" or tab.locator("body.warned").count():
        opened(tab, relay.address)
    tab.evaluate(_AS_IT_OPENS)
    settle(tab)
    yield tab
    failures, surprises[:] = [*surprises], []
    assert failures == []


_AS_IT_OPENS = """() => {
    const menus = {Link: "3", Across: "2", Up: "0"}
    for (const {model, shadow_el} of Bokeh.index.all_views()) {
        if (model.title in menus) model.value = menus[model.title]
        if (model.name == "reset") shadow_el.querySelector("button").click()
    }
}"""


@pytest.fixture(scope="module")
def odd_address(oddly_named):
    with serving(oddly_named) as address:
        yield address


@pytest.fixture(scope="module")
def oddly_named(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("odd")
    links = [Link(MARKUP, 0.5), Link(TEX, 0.8), Link("@p", 0.9)]
    requests = [
        Request([MARKUP, TEX], rate=0.3, name=SCRIPT),
        Request([MARKUP, "@p"], rate=0.15, name=TEX),
    ]
    capacity.save(Switch(links, requests, name=f"</title>{MARKUP}"), tmp_path / "odd.toml")
    return tmp_path / "odd.toml"


def download(tab, path):
    with tab.expect_download() as started:
        tab.get_by_text("Download switch.toml").click()
    started.value.save_as(path)
    return capacity.load(path)


def set_keys(tab, line):
    tab.get_by_label("Set any key").fill(line)
    tab.keyboard.press("Enter")


def box(tab, key):
    return tab.locator(f".key-{key} input")


def test_a_slider_flips_the_verdict_at_the_threshold(metro):
    limit = capacity.threshold(capacity.load("example:metro"), "observatory.length").value
    length_box, verdict = box(metro, "length"), metro.locator(".verdict")
    first = drawn(metro, "first")
    seen = []
    for _ in range(3):
        before = length_box.input_value()
        metro.locator(".key-length [role=slider]").press("ArrowRight")
        expect(length_box).not_to_have_value(before)
        settle(metro)
        length = float(length_box.input_value().removesuffix(" km"))
        seen.append((length < limit, verdict.inner_text().partition(":")[0]))
    assert seen == [(True, "Feasible"), (True, "Feasible"), (False, "Not feasible")]
    assert drawn(metro, "first") == first
    assert max(drawn(metro, "now")["x"]) < 0.13 < max(first["x"])


def test_a_click_moves_the_load_and_the_download_gives_the_margin_shown(metro, in_empty_folder):
    click(metro, *place_of(metro, "plot", 0.16, 0.5))
    expect(metro.locator(".verdict")).to_contain_text("Not feasible")
    settle(metro)
    switch = download(metro, "switch.toml")
    up, _, across, _ = hertz = switch.rates / 1e-3
    assert hertz == pytest.approx([0.5, 0.25, 0.16, 0.005], rel=0.03)
    load = drawn(metro, "load")
    assert load["x"] + load["y"] == pytest.approx([across, up])
    shown = re.search(r"scaled by ([\d.]+),", metro.locator(".margin").inner_text())[1]
    assert float(shown) == pytest.approx(capacity.margin(switch).scale, rel=1e-6)
    check, margin, region, sensitivity, *_ = metro.locator("code").all_inner_texts()
    assert [run(line).code for line in (check, margin, region, sensitivity)] == [1, 0, 0, 0]
    assert run(check).out.startswith(metro.locator(".verdict strong").inner_text())


def test_a_bad_value_shows_its_message_and_loses_nothing(metro, tmp_path):
    type_into(metro, "length", "50 km")
    type_into(metro, "efficiency", "1.5")
    expect(metro.locator(".key-efficiency .error")).to_contain_text("1.5")
    expect(metro.locator(".key-efficiency .error")).to_contain_text("It is still 0.2.")
    expect(metro.locator(".key-efficiency input")).to_have_value("1.5")
    settle(metro)
    wanted = capacity.load("example:metro").with_settings({"observatory.length": "50 km"})
    assert download(metro, tmp_path / "switch.toml") == wanted
    metro.get_by_text("Start again").click()
    expect(metro.locator(".key-length input")).to_have_value("66 km")
    expect(metro.locator(".error")).to_have_count(0)


def test_choosing_a_link_an_axis_and_a_new_key(metro):
    assert drawn(metro, "links")["marked"] == ["no", "yes", "no", "yes"]
    click(metro, *place_of(metro, "diagram", -1, 0))
    expect(metro.locator(".key-length input")).to_have_value("16 km")
    metro.get_by_label("Across").select_option(label="campus-bank")
    expect(metro.locator("code").nth(2)).to_contain_text("campus-bank,bank-observatory")
    metro.get_by_label("Set any key").fill("max_swaps=1")
    metro.keyboard.press("Enter")
    expect(metro.locator(".key-max_swaps input")).to_have_value("1")
    expect(metro.locator(".bottleneck")).to_contain_text("max_swaps = 1")


def test_a_value_that_is_typed_and_not_entered_is_downloaded(metro, tmp_path):
    box(metro, "length").fill("50 km")
    wanted = METRO.with_settings({"observatory.length": "50 km"})
    assert download(metro, tmp_path / "switch.toml") == wanted
    settle(metro)
    box(metro, "length").fill("far")
    wait_until_faded(metro, ".verdict")
    metro.get_by_text("Download switch.toml").click()
    expect(metro.get_by_text("Not downloaded: a value was refused.")).to_be_visible()


def test_a_key_that_displaces_others_says_so_and_is_not_advised(metro):
    advised = metro.locator("td:first-child").all_inner_texts()
    assert "observatory.length" in advised
    assert not any(key.endswith(".p") for key in advised)
    set_keys(metro, "observatory.p=0.01")
    warning = metro.locator(".warning")
    expect(warning).to_contain_text("replaced the link budget of observatory with the p given")
    expect(warning).to_contain_text("dropped length, loss and efficiency")
    set_keys(metro, "observatory.length=66 km")
    expect(warning).to_contain_text("replaced the p of observatory with the link budget given")


def test_a_click_outside_the_axes_changes_nothing(metro, tmp_path):
    left, bottom = place_of(metro, "plot", 0, 0)
    for across, down in [(200, 35), (-40, -150), (-30, 20)]:  # The two titles, and a corner.
        click(metro, left + across, bottom + down)
    type_into(metro, "length", "50 km")  # It arrives after the clicks.
    expect(metro.locator(".file")).to_contain_text("50 km")
    settle(metro)
    assert download(metro, tmp_path / "switch.toml").requests == METRO.requests


def test_a_bare_number_keeps_the_unit_that_it_was_typed_over(metro):
    type_into(metro, "rate", "0.14")
    expect(box(metro, "rate")).to_have_value("0.14 Hz")
    settle(metro)
    assert drawn(metro, "load")["x"] == pytest.approx([0.14])
    set_keys(metro, "bank-observatory.rate=0.14")
    expect(metro.locator(".warning")).to_contain_text("0.14 is 140 Hz")


def test_keys_that_need_each_other_are_set_together(metro):
    set_keys(metro, "protocol=dejmps, target=0.9")
    expect(box(metro, "target")).to_have_value("0.9")
    expect(metro.locator(".key-protocol select")).to_have_value("dejmps")


def test_undo_takes_back_a_whole_drag_over_every_link(metro, tmp_path):
    type_into(metro, "length", "50 km")
    metro.get_by_label("Link", exact=True).select_option(label="(every link)")
    expect(box(metro, "length")).to_have_value("")
    metro.locator(".key-length [role=slider]").hover()
    place = metro.locator(".key-length [role=slider]").bounding_box()
    metro.mouse.down()
    for step in (25, 50):
        before = box(metro, "length").input_value()
        metro.mouse.move(place["x"] + step, place["y"])
        expect(box(metro, "length")).not_to_have_value(before)
    metro.mouse.up()
    slipped = download(metro, tmp_path / "switch.toml")
    assert len({link.length for link in slipped.links}) == 1
    metro.get_by_role("button", name="Undo").click()
    wanted = METRO.with_settings({"observatory.length": "50 km"})
    assert download(metro, tmp_path / "switch.toml") == wanted
    metro.keyboard.press("Control+Shift+Z")
    assert download(metro, tmp_path / "switch.toml") == slipped


def test_choosing_other_types_resets_the_zoom(metro):
    start = "Bokeh.documents[0].get_model_by_name('plot').x_range.start"
    metro.locator(".bk-tool-icon-wheel-zoom").click()
    metro.mouse.move(*place_of(metro, "plot", 0.1, 1))
    metro.mouse.wheel(0, -300)
    metro.wait_for_function(f"() => {start} > 0")
    metro.locator(".bk-tool-icon-wheel-zoom").click()
    metro.get_by_label("Across").select_option(label="campus-lab")
    expect(metro.locator("code").nth(2)).to_contain_text("campus-lab")
    settle(metro)
    metro.wait_for_function(f"() => {start} == 0")
    assert metro.evaluate(start.replace("start", "end")) > max(drawn(metro, "now")["x"])


def test_an_edge_shows_its_facet(metro):
    # Alone, the type is served when both its links hold a pair in the 1 ms slot, with q = 0.5.
    most = 0.5 * METRO.p[1] * METRO.p[3] / 1e-3
    metro.mouse.move(*place_of(metro, "plot", most, 0.5))
    tip = metro.locator(".bk-tooltip-row-value")
    expect(tip).to_have_text(f"[bank-observatory] <= {most:.6g} Hz")


def test_every_control_has_a_name(metro):
    set_keys(metro, "max_swaps=1")
    expect(metro.get_by_role("slider", name="max_swaps")).to_be_visible()
    slider = metro.get_by_role("slider", name="observatory.length")
    expect(slider).to_have_attribute("aria-valuetext", "66 km")
    expect(metro.get_by_role("textbox", name="observatory.length")).to_have_value("66 km")
    for role in ("slider", "textbox", "combobox"):
        expect(metro.get_by_role(role, name=re.compile("^$"))).to_have_count(0)


def test_a_link_from_another_local_page_opens_it(tab, address, tmp_path):
    (tmp_path / "index.html").write_text(f'<a href="{address}">The switch</a>')
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, args=[0.01], daemon=True).start()
        tab.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    tab.get_by_text("The switch").click()
    expect(tab).to_have_title(METRO.name)


def test_changes_outlive_a_lost_connection_and_its_session(metro, relay, tmp_path):
    wanted = METRO.with_settings({"lab.length": "50 km"})
    metro.get_by_label("Link", exact=True).select_option(label="lab")
    expect(box(metro, "length")).to_have_value("54 km")
    type_into(metro, "length", "50 km")
    expect(metro.locator(".file")).to_contain_text("50 km")
    settle(metro)
    session = metro.url
    relay.cut()
    expect(metro.get_by_text("No connection")).to_be_visible()
    expect(metro.get_by_text("Up to date.")).to_be_hidden()
    wait_until_faded(metro, ".verdict")
    assert download(metro, tmp_path / "switch.toml") == wanted
    relay.restore()
    # It comes back in a new session, so no length of outage and no token's age can matter.
    metro.wait_for_url(lambda url: url != session)
    settle(metro)
    expect(box(metro, "length")).to_have_value("50 km")
    metro.get_by_role("button", name="Undo").click()
    expect(box(metro, "length")).to_have_value("54 km")


def test_a_change_that_never_arrives_fades_the_answers_and_is_reported(metro, relay):
    relay.stall()
    type_into(metro, "length", "90 km")
    wait_until_faded(metro, ".verdict")
    expect(metro.get_by_text("Up to date.")).to_be_hidden()
    relay.cut()
    expect(metro.locator("#download")).to_contain_text("without the last change")
    relay.restore()
    expect(metro.get_by_text("Your last change may not have arrived")).to_be_visible()
    expect(box(metro, "length")).to_have_value("66 km")


def test_a_tab_keeps_its_switch_when_another_server_takes_the_port(
    metro, relay, odd_address, tmp_path
):
    type_into(metro, "length", "50 km")
    settle(metro)
    relay.cut()
    relay.restore(odd_address)
    expect(metro.get_by_text("The server was restarted")).to_be_visible()
    assert download(metro, tmp_path / "switch.toml").links[3].length == "50 km"


def test_a_network_shows_the_link_node_and_routes_that_are_chosen(tab, tmp_path):
    with serving("example:dumbbell") as address:
        opened(tab, address)
        nodes, links = drawn(tab, "nodes"), drawn(tab, "targets")
        link, node = links["name"].index("d"), nodes["name"].index("west")
        click(tab, *place_of(tab, "diagram", links["xs"][link][3], links["ys"][link][3]))
        expect(tab.get_by_role("textbox", name="d.p")).to_have_value("0.6")
        click(tab, *place_of(tab, "diagram", nodes["x"][node], nodes["y"][node]))
        expect(tab.get_by_role("textbox", name="west.q")).to_have_value("0.8")
        expect(tab.get_by_role("textbox", name="d.p")).to_be_visible()
        for request, route in [
            ("alice-carol", "alice > west > east > carol"),
            ("bob-dave", "bob >"),
        ]:
            tab.get_by_label("Request type").select_option(label=request)
            expect(tab.locator(".routes")).to_contain_text(route)
        settle(tab)
        lines = drawn(tab, "links")["xs"]
        assert drawn(tab, "taken")["xs"] == [lines[1], lines[2], lines[4]]
        type_into(tab, "q", "0.4")
        expect(tab.locator(".verdict")).to_contain_text("Not feasible")
        wanted = capacity.load("example:dumbbell").with_settings({"west.q": 0.4})
        assert download(tab, tmp_path / "switch.toml") == wanted


def assert_names_are_text(tab):
    expect(tab.locator("h1")).to_have_text(f"</title>{MARKUP}")
    assert tab.title() == f"</title>{MARKUP}"
    contest = f"{SCRIPT} and {TEX} both need link {MARKUP}"
    expect(tab.locator(".bottleneck")).to_contain_text(contest)
    expect(tab.locator("td").first).to_have_text(f"{MARKUP}.p")
    assert "--axes=0,1" in shlex.split(tab.locator("code").nth(2).inner_text())
    tab.mouse.move(*place_of(tab, "diagram", -1, 0))
    expect(tab.locator(".bk-tooltip-row-value").first).to_have_text(MARKUP)
    assert tab.locator("img, mjx-container").count() == 0
    labels = "[...Bokeh.index.all_views()].filter(view => view.model.type == 'TeX').length"
    assert tab.evaluate(labels) == 0


def test_names_stay_text(tab, odd_address):
    asked = []
    tab.on("request", lambda request: asked.append(request.url))
    opened(tab, odd_address)
    assert_names_are_text(tab)
    type_into(tab, "p", "<img src=y>")
    expect(tab.locator(".error")).to_contain_text("<img src=y>")
    assert [url for url in asked if not url.startswith((odd_address, "data:", "blob:"))] == []


def test_the_saved_page_draws_hovers_and_zooms_with_no_request(tab, oddly_named, tmp_path):
    saved, asked = tmp_path / "page.html", []
    assert run(f"capacity explore {oddly_named} --out {saved}").code == 0
    tab.on("request", lambda request: asked.append(request.url))
    tab.context.set_offline(True)
    tab.goto(saved.as_uri())
    # The shared link is of use when it is up and either other is: 0.5 × (1 − 0.2 × 0.1) = 0.49.
    expect(tab.locator(".verdict")).to_contain_text(f"Feasible: the load is {0.45 / 0.49:.1%}")
    assert_names_are_text(tab)
    load = place_of(tab, "plot", 0.3, 0.15)
    tab.mouse.move(*load)
    expect(tab.get_by_text(re.compile(r" 0\.3 a slot, .* 0\.15 a slot"))).to_be_visible()
    tab.locator(".bk-tool-icon-wheel-zoom").click()
    tab.mouse.move(*load)
    tab.mouse.wheel(0, -300)
    tab.wait_for_function("() => Bokeh.documents[0].get_model_by_name('plot').x_range.start > 0")
    assert download(tab, tmp_path / "again.toml") == capacity.load(oddly_named)
    assert [url for url in asked if not url.startswith(("data:", "blob:"))] == [saved.as_uri()]
