import numpy as np
import pytest
from clock import ticking
from command_line import run
from matplotlib.figure import Figure
from tolerance import near

import capacity
from capacity import InputError

AXES = ["alice-bob", "bob-carol"]


def drawn(ax):
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}


def test_the_load_its_ray_and_the_binding_facet(paper):
    ax = Figure().add_subplot()
    region = capacity.region(paper, AXES, rates=[0.45, 0.4, 0])
    assert capacity.plots.region(region, ax=ax) is ax
    artists = drawn(ax)
    assert artists["load"].get_xydata()[0] == near([0.45, 0.4])
    assert artists["boundary, at 0.704 × load"].get_xydata()[0] == near([0.3168, 0.2816])
    ends = np.sort(artists["binding facet"].get_xydata(), axis=0)
    assert ends == near(np.array([[0.2016, 0.1152], [0.504, 0.384]]))
    x, y = artists["servable rates"].get_paths()[0].vertices.T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == near(0.72 * (0.56 * 0.48 - 0.336**2 / 2))


def test_a_slice_says_that_only_its_own_rates_are_scaled(paper):
    ax = capacity.plots.region(capacity.region(paper, AXES, rates=[0.1, 0.1, 0.07]))
    # Bob's link serves 0.704 swaps a slot, of which the held type takes 0.07 / 0.7.
    multiple = (0.704 - 0.1) / (0.1 / 0.9 + 0.1 / 0.8)
    assert f"boundary, at {multiple:.3g} × these two rates,\nwith the others held" in drawn(ax)


def test_a_part_of_a_region_is_not_drawn_as_the_whole(paper):
    with ticking():
        part = capacity.region(paper, time_limit=1)
    labels = [text.get_text() for text in capacity.plots.region(part).get_legend().get_texts()]
    assert labels == ["servable rates (the part proved)", "load"]


def test_several_regions_on_one_pair_of_axes(paper):
    switches = {
        "real": paper,
        "ideal": paper.with_settings(q=1),
        "weak": paper.with_settings(p=0.1),
    }
    ax = capacity.plots.region({key: capacity.region(s, AXES) for key, s in switches.items()})
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["real", "ideal", "weak (empty)", "load"]


def test_axes_are_in_hertz_or_scaled_by_a_power_of_ten(paper):
    ax = capacity.plots.region(capacity.region(paper.with_settings(p=1e-5, load=1e-20)))
    assert ax.get_zlabel() == "alice-bob-carol\n($10^{-16}$ per slot)"
    assert 7 < ax.get_zlim()[1] < 8
    ax = capacity.plots.region(capacity.region(paper.with_settings(slot="1 ms"), AXES))
    assert ax.get_xlabel() == "alice-bob (Hz)"


@pytest.mark.parametrize(
    ("name", "mark"), [("r.png", b"PNG"), ("r.svg", b"<svg"), ("r.PDF", b"%PDF")]
)
def test_each_format(in_empty_folder, name, mark):
    assert run(f"capacity region example:paper --plot {name}").code == 0
    assert mark in (in_empty_folder / name).read_bytes()[:400]


def test_what_cannot_be_drawn(paper):
    solid, flat = capacity.region(paper), capacity.region(paper, AXES)
    with pytest.raises(InputError, match="same axes"):
        capacity.plots.region({"a": solid, "b": flat})
    with pytest.raises(InputError, match='projection="3d"'):
        capacity.plots.region(solid, ax=Figure().add_subplot())
    with pytest.raises(InputError, match="expected a Region"):
        capacity.plots.region(paper)
