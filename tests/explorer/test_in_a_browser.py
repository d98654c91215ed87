"""The page as a user meets it. REQUIRE_BROWSER=1 makes a missing browser fail, not skip."""

import os
import re
import shlex

import pytest
from browsing import chromium, drawn, find_chromium, place_of, serving, settle, type_into
from command_line import run
from playwright.sync_api import expect

import capacity
from capacity import Link, Request, Switch

MARKUP = "<img src=x onerror=alert(1)>"
SCRIPT = "</script><script>alert(2)</script>"
TEX = "$$x^2$$"


@pytest.fixture(scope="module")
def browser():
    if find_chromium() is None:
        stop = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        stop("the page's browser tests need chromium on the path, or named by CHROMIUM")
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser):
    """A tab in which no script may fail, and no dialog open."""
    tab, surprises = browser.new_page(viewport={"width": 1366, "height": 768}), []
    tab.on("pageerror", lambda error: surprises.append(str(error)))
    tab.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
    yield tab
    tab.close()
    assert surprises == []


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with serving("example:metro", folder) as address:
        yield address
    assert list(folder.iterdir()) == []


@pytest.fixture
def metro(tab, address):
    """The page opens on the link observatory, and the types bank-observatory and campus-bank."""
    tab.goto(address)
    settle(tab)
    return tab


@pytest.fixture
def oddly_named(tmp_path):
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


def test_a_slider_flips_the_verdict_at_the_threshold(metro):
    limit = capacity.threshold(capacity.load("example:metro"), "observatory.length").value
    box, verdict = metro.locator(".key-length input"), metro.locator(".verdict")
    first = drawn(metro, "first")
    seen = []
    for _ in range(3):
        before = box.input_value()
        metro.locator(".key-length [role=slider]").press("ArrowRight")
        expect(box).not_to_have_value(before)
        settle(metro)
        length = float(box.input_value().removesuffix(" km"))
        seen.append((length < limit, verdict.inner_text().partition(":")[0]))
    assert seen == [(True, "Feasible"), (True, "Feasible"), (False, "Not feasible")]
    assert drawn(metro, "first") == first
    assert max(drawn(metro, "now")["x"]) < 0.13 < max(first["x"])


def test_a_click_moves_the_load_and_the_download_gives_the_margin_shown(metro, in_empty_folder):
    metro.mouse.click(*place_of(metro, "plot", 0.16, 0.5))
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
    expect(metro.locator(".key-efficiency input")).to_have_value("1.5")
    settle(metro)
    wanted = capacity.load("example:metro").with_settings({"observatory.length": "50 km"})
    assert download(metro, tmp_path / "switch.toml") == wanted
    metro.get_by_text("Start again").click()
    expect(metro.locator(".key-length input")).to_have_value("66 km")
    expect(metro.locator(".error")).to_have_count(0)


def test_choosing_a_link_an_axis_and_a_new_key(metro):
    assert drawn(metro, "links")["marked"] == ["no", "yes", "no", "yes"]
    metro.mouse.click(*place_of(metro, "diagram", -1, 0))
    expect(metro.locator(".key-length input")).to_have_value("16 km")
    metro.get_by_label("Across").select_option(label="campus-bank")
    expect(metro.locator("code").nth(2)).to_contain_text("campus-bank,bank-observatory")
    metro.get_by_label("Set any key").fill("max_swaps=1")
    metro.keyboard.press("Enter")
    expect(metro.locator(".key-max_swaps input")).to_have_value("1")
    expect(metro.locator(".bottleneck")).to_contain_text("max_swaps = 1")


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


def test_names_stay_text(tab, oddly_named):
    asked = []
    tab.on("request", lambda request: asked.append(request.url))
    with serving(oddly_named) as address:
        tab.goto(address)
        settle(tab)
        assert_names_are_text(tab)
        type_into(tab, "p", "<img src=y>")
        expect(tab.locator(".error")).to_contain_text("<img src=y>")
    assert [url for url in asked if not url.startswith((address, "data:"))] == []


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
    expect(tab.get_by_text("0.3, 0.15")).to_be_visible()
    tab.locator(".bk-tool-icon-wheel-zoom").click()
    tab.mouse.move(*load)
    tab.mouse.wheel(0, -300)
    tab.wait_for_function("() => Bokeh.documents[0].get_model_by_name('plot').x_range.start > 0")
    assert download(tab, tmp_path / "again.toml") == capacity.load(oddly_named)
    assert [url for url in asked if not url.startswith("data:")] == [saved.as_uri()]
