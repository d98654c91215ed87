import brute_force
import numpy as np
import pytest
from families import any_switch
from hypothesis import given
from hypothesis import strategies as st
from tolerance import near

import capacity


@pytest.mark.parametrize(
    ("rates", "growth"),
    [
        ((0.35, 0.2, 0.15), (0.03426, 0.03854, 0.04405)),
        ((0.45, 0.35, 0.25), (0.13565, 0.15261, 0.17441)),
        ((0.6, 0.05, 0.02), (0.096, 0, 0.02)),
    ],
)
def test_the_papers_growth(paper, rates, growth):
    assert capacity.project(paper, rates).growth == pytest.approx(growth, abs=5e-6)


def test_a_tiny_rate_keeps_its_digits_beside_large_ones(paper):
    result = capacity.project(paper.with_settings(p=1e-5), [3e-11, 3e-11, 1e-15])
    assert result.growth == near([0, 0, 3e-16], 1e-6)


def test_a_rate_that_fits_does_not_blur_the_growth_of_far_smaller_ones():
    switch = capacity.Switch.from_arrays([1e-5] * 3, [(0,), (0, 1, 2), (0, 1, 2)])
    # The last two share 1e-15 swaps a slot, and the shortfall is split evenly.
    assert capacity.project(switch, [4e-6, 2e-15, 1.5e-15]).growth == near([0, 1.25e-15, 1.25e-15])


def test_a_type_that_can_never_be_served_grows_at_its_rate(paper):
    assert capacity.project(paper.with_settings({"carol.p": 0})).growth == near([0, 0.2, 0.15])


@given(any_switch())
def test_a_servable_load_is_its_own_projection(switch):
    assert not capacity.project(switch, 0.999 * capacity.margin(switch).boundary).growth.any()


@given(any_switch(most_links=5), st.floats(1.01, 30))
def test_the_projection_is_servable_and_nothing_servable_is_nearer(switch, load):
    rates = load * capacity.margin(switch).boundary
    result = capacity.project(switch, rates)
    accuracy = 1e-8 * rates.max()  # Of each growth, as documented.
    assert capacity.margin(switch, np.maximum(result.rates, 1e-90)).scale >= 1 - 1e-7
    assert capacity.margin(switch, result.rates + accuracy).scale < 1
    # An error in a growth moves each side by at most that much times the type's rate.
    best = capacity.allocate(switch, "throughput", weights=result.growth).rates
    nearest = pytest.approx(
        result.growth @ result.rates, rel=0, abs=accuracy * (best + rates).sum()
    )
    assert brute_force.support(switch, result.growth) == nearest


def test_a_least_squares_solver_that_goes_wrong_is_noticed(paper, monkeypatch):
    monkeypatch.setattr("scipy.optimize.nnls", lambda a, b, maxiter: (np.eye(a.shape[1])[0], 0.0))
    with pytest.raises(capacity.SolverError, match="stalled"):
        capacity.project(paper)
