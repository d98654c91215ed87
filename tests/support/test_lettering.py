"""Plots can be read whatever the names, the fonts and matplotlib's settings."""

import io
import warnings

import matplotlib
import pytest
from matplotlib.font_manager import fontManager

import capacity
from capacity import Link, Request, Switch
from capacity.support.figures import literal


@pytest.fixture(autouse=True)
def only_matplotlibs_own_fonts(monkeypatch):
    own = [font for font in fontManager.ttflist if matplotlib.get_data_path() in font.fname]
    monkeypatch.setattr(fontManager, "ttflist", own)


def plotted(one, other, p):
    links = [Link(name, p) for name in (one, other, "hub")]
    switch = Switch(links, [Request([one, "hub"]), Request([other, "hub"])])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ax = capacity.plots.region(capacity.region(switch))
        ax.figure.savefig(io.BytesIO())
    return ax, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("p", [1, 0.01])  # The second puts a formula in each label.
def test_names_that_no_font_has_are_numbered_with_one_warning(p, caplog):
    ax, (warning,) = plotted("東京", "京都", p)
    assert (ax.get_xlabel()[:7], ax.get_ylabel()[:7]) == ("[1]-hub", "[2]-hub")
    assert '[1] for "東京" and [2] for "京都"' in warning
    assert not caplog.records


@pytest.mark.parametrize("p", [1, 0.01])
def test_a_font_that_has_the_characters_is_found(p, caplog):
    ax, caught = plotted("の", "b", p)  # STIX has this one letter of Japanese.
    assert (ax.get_xlabel()[:5], caught, caplog.records) == ("の-hub", [], [])


@pytest.mark.parametrize("vary", [{"p": "1e-3:1:4:log"}, {"p": [0.5, 1], "q": [0.5, 1]}])
def test_usetex_without_latex(paper, monkeypatch, vary):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        ax = capacity.plots.sweep(capacity.sweep(paper, vary, workers=1))
        ax.figure.savefig(picture := io.BytesIO())
    assert picture.getvalue().startswith(b"\x89PNG")


def test_long_names_keep_the_ends_that_tell_them_apart():
    assert literal("a" * 50 + "-bob") != literal("a" * 50 + "-carol")
