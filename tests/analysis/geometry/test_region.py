from itertools import combinations, count

import brute_force
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from clock import ticking, words
from families import any_switch, seeds, symmetric
from hard_cases import hard_case
from hypothesis import assume, given
from tolerance import near

import capacity
from capacity import InputError, LimitError, Switch

AXES = ["alice-bob", "bob-carol"]


def margin_from_facets(region, direction):
    return 1 / max(facet.weights @ direction / facet.bound for facet in region.facets)


def test_the_papers_region(paper):
    region = capacity.region(paper)
    in_swaps = np.array([[*facet.weights * paper.q, facet.bound] for facet in region.facets])
    expected = [[0, 0, 1, 0.336], [1, 0, 1, 0.56], [0, 1, 1, 0.48], [1, 1, 1, 0.704]]
    assert in_swaps == near(np.array(expected), 1e-12)
    # Each vertex serves some of the types in a fixed order of priority.
    points = [(0, 0, 0), (0, 0, 336), (0, 144, 336), (0, 480, 0), (224, 0, 336), (224, 144, 336)]
    points += [(224, 480, 0), (560, 0, 0), (560, 144, 0)]
    assert region.vertices == near(np.array(points) / 1000 * paper.q, 1e-12)
    assert region.volume == near(0.019118260224, 1e-12)


@pytest.mark.parametrize(("links", "facets", "vertices"), [(4, 8, 10), (5, 16, 26)])
def test_perfect_links_give_edmonds_matching_polytope(links, facets, vertices):
    region = capacity.region(symmetric(links, 1.0, q=0.7))
    assert (len(region.facets), len(region.vertices)) == (facets, vertices)


@pytest.mark.parametrize("p", [0.6, 1e-3])
def test_a_hub_has_a_facet_for_each_set_and_a_vertex_for_each_order(p):
    region = capacity.region(Switch.from_arrays([0.9, *[p] * 4], [(0, j) for j in range(1, 5)]))
    assert (len(region.facets), len(region.vertices)) == (15, 1 + 4 + 12 + 24 + 24)


@given(any_switch(most_types=5), seeds)
def test_margins_from_the_facets_equal_margin(switch, seed):
    region, rng = capacity.region(switch), np.random.default_rng(seed)
    solver = capacity.Solver(switch)
    inside = rng.permutation(region.vertices[1:])[:3]
    for direction in [*inside, *(switch.rates * rng.uniform(0, 1, (5, len(switch.rates))) ** 3)]:
        assert margin_from_facets(region, direction) == near(solver.margin(direction).scale)
    assert [margin_from_facets(region, vertex) for vertex in inside] == near([1] * len(inside))


@given(any_switch(most_types=9), seeds)
def test_margins_from_a_slices_facets_equal_margin(switch, seed):
    assume(len(switch.requests) > 2)
    rng, solver = np.random.default_rng(seed), capacity.Solver(switch)
    rates = solver.margin().boundary * rng.uniform(0.5, 1)
    axes = rng.choice(len(rates), rng.integers(2, 4), replace=False)
    region = capacity.region(switch, [switch.request_names[i] for i in axes], rates=rates)
    on_axes = np.eye(len(rates))[axes]
    for direction in rates[axes] * rng.uniform(0, 1, (5, len(axes))):
        expected = solver.margin(direction @ on_axes, start=rates - rates[axes] @ on_axes)
        assert margin_from_facets(region, direction) == near(expected.scale)


def test_a_slice_of_the_papers_region(paper):
    region = capacity.region(paper, AXES[::-1], rates={"alice-bob-carol": 0.07})
    points = [(0, 0), (0, 0.46), (0.144, 0.46), (0.38, 0), (0.38, 0.224)]
    assert region.vertices == near(np.array(points) * [0.8, 0.9], 1e-9)
    assert region.volume == near(0.72 * (0.46 * 0.38 - 0.236**2 / 2), 1e-9)


def test_groups_that_share_nothing_multiply():
    region = capacity.region(Switch.from_arrays([0.5, 0.25], [(0,), (1,), (0,)]))
    assert (len(region.facets), len(region.vertices)) == (2, 6)
    assert region.volume == near(0.5**2 / 2 * 0.25)
    assert region.vertices.max(axis=0) == near([0.5, 0.25, 0.5])


def test_inequalities_read_as_a_person_writes_them(paper):
    facets = capacity.region(paper).facets
    assert str(facets[0]) == "[alice-bob-carol] <= 0.2352"
    assert str(facets[1]) == "[alice-bob]/0.9 + [alice-bob-carol]/0.7 <= 0.56"
    assert facets[0].latex() == r"\lambda_{\text{alice-bob-carol}} \le 0.2352"
    assert str(capacity.region(paper.with_settings(q=0.5)).facets[1]).endswith("carol] <= 0.28")


def test_a_flat_region_says_why(paper):
    region = capacity.region(paper.with_settings({"alice.p": 0}))
    assert region.volume == 0
    assert region.vertices == near(np.array([[0, 0, 0], [0, 0.384, 0]]))
    assert "alice-bob can never be served" in region.note


def test_a_slice_with_no_room_along_an_axis_is_flat(paper):
    region = capacity.region(paper, ["bob-carol", "alice-bob-carol"], rates={"alice-bob": 0.504})
    assert region.vertices == near(np.array([[0, 0], [0.1152, 0]]))
    assert region.note == "the other rates leave no room for alice-bob-carol."


def test_an_empty_slice_says_why(paper):
    region = capacity.region(paper, AXES, rates={"alice-bob-carol": 0.3})
    assert (region.vertices.shape, region.volume) == ((0, 2), 0)
    assert "is empty: the other rates are outside" in " ".join(str(region).split())


@pytest.mark.parametrize(
    "switch", [symmetric(6, 0.5), symmetric(5, 0.5), symmetric(30, 0.5, size=1)], ids=str
)
def test_a_hull_too_large_points_to_slices(switch):
    with pytest.raises(LimitError, match=r"too large.*limit.*--axes"):
        capacity.region(switch)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["alice-bob"], "two or three"),
        (["alice-bob", "Alice-Bob"], "twice"),
        (["alice-bob", "bob-carl"], 'Did you mean "bob-carol"'),
    ],
)
def test_bad_axes(paper, axes, message):
    with pytest.raises(InputError, match=message):
        capacity.region(paper, axes)


def test_a_slice_needs_the_other_rates(paper):
    with pytest.raises(InputError, match="no rate for alice-bob-carol"):
        capacity.region(paper.with_settings(rate=None), AXES)


def test_a_region_whose_vertices_defeat_qhull():
    switch = hard_case("region-loop")
    region, solver = capacity.region(switch), capacity.Solver(switch)
    assert region.converged
    points = np.random.default_rng(0).integers(0, 2, (40, 6)) + np.eye(6)[0]
    for direction in points * region.vertices.max(axis=0):
        assert margin_from_facets(region, direction) == near(solver.margin(direction).scale)


@pytest.mark.parametrize(
    ("switch", "facets", "vertices", "volume"),
    [
        (capacity.load("example:paper"), 4, 9, 0.019118260224),
        # The largest of each two opposite types, whose densities are 2x, add up to at most 1.
        (symmetric(4, 1.0), 8, 10, 8 / 720),
    ],
)
def test_outer_approximation_finds_what_inner_approximation_does(
    monkeypatch, switch, facets, vertices, volume
):
    hull, calls = scipy.spatial.ConvexHull, count()

    def frail(points, **options):
        if next(calls) and not options:
            raise scipy.spatial.QhullError
        return hull(points, **options)

    monkeypatch.setattr(scipy.spatial, "ConvexHull", frail)
    region = capacity.region(switch)
    assert (len(region.facets), len(region.vertices)) == (facets, vertices)
    assert region.volume == near(volume)


@pytest.mark.parametrize("ticks", [1, 8, 20])
def test_at_the_time_limit_the_part_found_is_servable_and_its_gap_holds(ticks):
    switch = symmetric(4, 0.6)
    with ticking():
        region = capacity.region(switch, time_limit=ticks)
    assert (region.converged, region.timed_out) == (False, True)
    assert "part of the region that is proved servable" in words(region)
    for direction in np.random.default_rng(0).random((5, 6)):
        scale = margin_from_facets(region, direction)
        truth = brute_force.margin(switch, direction)
        assert scale * (1 - 1e-9) <= truth <= scale * (1 + region.gap)


@pytest.mark.parametrize("ticks", range(2, 40, 3))
def test_a_search_cut_short_on_nearly_a_box_claims_no_more_than_it_found(ticks):
    """The first point is the far vertex, whose hull with the axes has normals that lean inward."""
    switch = symmetric(3, 0.02)
    with ticking():
        region = capacity.region(switch, time_limit=ticks)
    for direction in [*np.eye(3), *np.random.default_rng(0).random((3, 3))]:
        scale = margin_from_facets(region, direction + 1e-9)
        truth = brute_force.margin(switch, direction + 1e-9)
        assert scale * (1 - 1e-7) <= truth <= scale * (1 + region.gap + 1e-7)


@pytest.mark.parametrize(("p", "ticks"), [(1e-5, 700), (1e-5, 3000)])
def test_the_facets_of_a_cut_short_search_that_defeats_qhull_admit_no_unservable_vertex(p, ticks):
    switch = Switch.from_arrays(p * np.arange(1, 5), list(combinations(range(4), 2)), 0.9)
    with ticking():
        region = capacity.region(switch, time_limit=ticks)
    assert 0 < region.gap < 20 * p
    extent, solver = region.vertices.max(axis=0), capacity.Solver(switch)
    facets = np.array([facet.weights * extent / facet.bound for facet in region.facets])
    for weights in np.random.default_rng(0).random((40, 6)) ** 3:
        vertex = scipy.optimize.linprog(-weights, facets, np.ones(len(facets)), bounds=(0, 2)).x
        direction = extent * vertex.clip(min=0)
        scale, truth = margin_from_facets(region, direction), solver.margin(direction)
        assert scale * (1 - 1e-9) <= truth.upper
        assert truth.lower <= scale * (1 + region.gap + 1e-9)


def test_axes_by_position(paper):
    assert capacity.region(paper, [1, 0]).axes == ("bob-carol", "alice-bob")
    with pytest.raises(InputError, match="no request type 3"):
        capacity.region(paper, [0, 3])


def test_the_report_is_in_hertz_when_a_slot_has_a_length(paper):
    report = words(capacity.region(paper.with_settings(slot="1 ms")))
    assert "rate in Hz: [alice-bob-carol] <= 235.2" in report
    assert "volume 19,118,300 Hz^3" in report
