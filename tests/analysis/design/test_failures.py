"""The margin after each failure, against closed forms and networks built without the part."""

from dataclasses import replace

import numpy as np
import pytest
from clock import ticking
from networks import diamond, grid_edges, numbered
from tolerance import near

import capacity
from capacity import Request
from capacity.analysis.design import failures as module


def scales(result):
    return {each.name: each.scale for each in result.failures}


@pytest.mark.parametrize(("swapping", "left"), [("together", 0.225), ("stepwise", 0.45)])
def test_a_diamond_keeps_one_side(swapping, left):
    result = capacity.failures(diamond(swapping=swapping))
    assert scales(result) == near(dict.fromkeys(["0-1", "0-2", "1-3", "2-3", "1", "2"], left), 1e-6)
    assert (result.scale, result.converged) == (near(2 * left, 1e-6), True)


def test_routes_are_found_afresh_but_stated_routes_are_lost():
    found = capacity.failures(diamond(max_routes=1))
    assert list(scales(found).values()) == near([0.225] * 6, 1e-6)
    assert "No single failure lowers the margin" in repr(found)
    stated = replace(diamond(), requests=[Request(("0", "3"), rate=1, routes=[("0", "1", "3")])])
    result = capacity.failures(stated)
    assert [each.name for each in result.failures if each.cut_off == ("0-3",)] == [
        "0-1",
        "1-3",
        "1",
    ]
    assert [each.upper for each in result.failures] == near([0] * 3 + [0.225] * 3, 1e-6)


def test_a_failure_can_raise_the_margin_of_the_listed_routes():
    """Both requests list only the path by 4-5. Without 0-4, the first has a link to itself."""
    links = {(0, 4): 1, (2, 4): 1, (4, 5): 1, (5, 1): 1, (5, 3): 1, (0, 1): 0.9}
    result = capacity.failures(numbered(links, [(0, 1), (2, 3)], max_routes=1))
    assert (result.scale, scales(result)["0-4"]) == near((0.5, 0.9), 1e-6)
    assert "A failure can raise the margin" in repr(result)


def random_links(seed):
    edges, rng = grid_edges(3)[:9], np.random.default_rng(seed)
    return dict(zip(edges, 10 ** rng.uniform(-2 * seed, 0, len(edges)), strict=True))


@pytest.mark.parametrize(
    ("seed", "options"), [(1, {"swapping": "stepwise"}), (2, {}), (1, {"max_routes": 2})]
)
def test_each_failure_is_the_network_without_that_part(seed, options):
    links, requests = random_links(seed), [(0, 5), (1, 3)]
    network = numbered(links, requests, 0.8, **options)
    with ticking():
        hurried = {each.name: each for each in capacity.failures(network, time_limit=1e-9).failures}
    for failure in capacity.failures(network).failures:
        left = [k for k in network.links if failure.name not in (k.name, *k.between)]
        expected = capacity.margin(replace(network, links=left)).scale
        assert (failure.scale, failure.upper) == near((expected, expected), 1e-6)
        bounds = hurried[failure.name]
        assert bounds.scale * (1 - 1e-7) <= expected <= bounds.upper


def test_no_failure_is_called_the_worst_before_any_is_solved():
    network = numbered(random_links(1), [(0, 5)], 0.8, max_routes=1)
    with ticking():
        report = repr(capacity.failures(network, time_limit=1e-9))
    assert report.startswith("The worst failure was not found.")
    assert "Not solved: " in report


def test_a_part_that_carries_nothing_is_not_solved(monkeypatch):
    solved, bracket = [], module.bracket
    monkeypatch.setattr(module, "bracket", lambda *given: solved.append(1) or bracket(*given))
    result = capacity.failures(numbered({(k, k + 1): 0.5 for k in range(5)}, [(0, 1)]))
    assert (len(result.failures), len(solved)) == (9, 2)
    assert [each.scale for each in result.failures] == near([0] + [0.5] * 8, 1e-6)
