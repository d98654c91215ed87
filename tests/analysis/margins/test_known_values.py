"""Margins against closed forms and against values found by other programs."""

import math

import numpy as np
import pytest
from families import case, symmetric
from tolerance import near

import capacity
from capacity import Link, Purification, Request, Switch

both_methods = pytest.mark.parametrize("method", ["enumerate", "generate"])


@both_methods
@pytest.mark.parametrize(
    ("rates", "as_printed", "with_q_of_1"),
    [
        ((0.35, 0.2, 0.15), 0.825153488372, 1.005714285714),
        ((0.45, 0.35, 0.25), 0.543779310345, 0.670476190476),
    ],
)
def test_the_papers_loads_under_both_readings(paper, method, rates, as_printed, with_q_of_1):
    perfect = paper.with_settings(q=1)
    assert capacity.margin(paper, rates, method=method).scale == near(as_printed, 1e-9)
    assert capacity.margin(perfect, rates, method=method).scale == near(with_q_of_1, 1e-9)


@both_methods
@pytest.mark.parametrize("g", [1e-2, 1e-3, 1e-5, 1e-7])
def test_tiny_probabilities(paper, method, g):
    weak = paper.with_settings(p=g)
    assert capacity.margin(weak, 0.3 * g ** np.array([2, 2, 3]), method=method).scale == near(7 / 3)
    assert capacity.margin(weak, [1, 1, 1], method=method).scale == near(0.7 * g**3)


@both_methods
@pytest.mark.parametrize(
    ("links", "size", "p"), [(5, 2, 0.4), (7, 2, 0.9), (6, 3, 0.6), (6, 4, 1e-4)]
)
def test_the_symmetric_closed_form(method, links, size, p):
    chances = (math.comb(links, up) * p**up * (1 - p) ** (links - up) for up in range(links + 1))
    total = 0.8 * sum(chance * (up // size) for up, chance in enumerate(chances))
    assert capacity.margin(symmetric(links, p, size, q=0.8), method=method).scale == near(total)


@both_methods
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("mixed-7", 0.696240207),
        ("pairs-8", 0.913834303),
        ("channels-4", 0.916888148),
        ("memories-6", 0.877041850),
        ("swaps-7", 0.781072203),
    ],
)
def test_small_cases(method, name, scale):
    assert capacity.margin(case(name), method=method).scale == near(scale)


@pytest.mark.parametrize(
    ("name", "scale"),
    [("pairs-11", 0.936139596), ("pairs-20", 0.963472656), ("mixed-22", 0.833381896)],
)
def test_large_cases(name, scale):
    result = capacity.margin(case(name))
    assert result.scale == near(scale)
    assert result.lower <= result.upper <= result.lower * (1 + 1e-8)


@both_methods
def test_memories(method):
    assert capacity.margin(symmetric(5, 0.4, memories=3), method=method).scale == near(0.352)


@both_methods
def test_a_limit_on_swaps(method):
    switch = symmetric(8, 1.0, q=0.05, max_swaps=3)
    assert capacity.margin(switch, method=method).scale == near(0.15)


# From the public code of Panigrahy, Vasantam, Towsley and Tassiulas, good to about 1e-6.
@both_methods
@pytest.mark.parametrize(
    ("p", "q", "channels", "fidelity", "rounds", "scale"),
    [
        (0.9, 0.9, 2, 1.0, 0, 0.8086068),
        (0.9, 0.9, 4, 0.9, 1, 0.6377753),
        (0.8, 0.7, 4, 0.85, 2, 0.0305642),
        (0.8, 0.7, 3, 0.85, 2, 0.0),
    ],
)
def test_multiplexing_and_purification(method, p, q, channels, fidelity, rounds, scale):
    links = [Link(name, p, channels=channels, fidelity=fidelity) for name in "abc"]
    requests = [Request(["a", "b"], q), Request(["a", "c"], q)]
    switch = Switch(links, requests, purification=Purification("dejmps", 0.85))
    assert capacity.describe(switch).links[0].rounds == rounds
    assert capacity.margin(switch, [1, 1], method=method).scale == pytest.approx(scale, abs=1e-6)


def test_two_hundred_links_in_groups_of_ten():
    p = np.repeat(np.linspace(0.9, 0.5, 20), 10)
    pairs = [(g + a, g + b) for g in range(0, 200, 10) for a in range(10) for b in range(a)]
    result = capacity.margin(Switch.from_arrays(p, pairs), np.full(len(pairs), 1 / 45))
    assert result.scale == near((10 * 0.5 - 1 / 2) / 2)
    assert np.flatnonzero(result.bottleneck.weights).min() == 19 * 45


@both_methods
def test_links_that_no_request_uses_cost_nothing(method):
    switch = Switch.from_arrays([0.5] * 100, [(3, 97)])
    assert capacity.margin(switch, [1], method=method).scale == near(0.25)
