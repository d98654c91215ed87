"""Counts at the sizes where numpy's own samplers lose their digits, and the sum tree."""

import numpy as np
import pytest
from scipy import stats

import simulate
from capacity import Switch
from simulate.engine import randomness
from simulate.engine.arrivals import Bursty
from simulate.engine.switch_arrays import NONE

SAMPLES = 40_000


def assert_moments(counts, mean, variance):
    deviations = (counts - int(mean)) - mean % 1
    assert abs(deviations.mean()) <= 5 * np.sqrt(variance / SAMPLES)
    assert np.square(deviations).mean() == pytest.approx(variance, rel=0.04)


@pytest.mark.parametrize("mean", [3.0, 1e9, 1e11, 1e15, 1e17, 4e18])
def test_poisson(mean):
    assert_moments(randomness.poisson(np.random.default_rng(0), np.full(SAMPLES, mean)), mean, mean)


@pytest.mark.parametrize(
    ("trials", "p"),
    [(20, 0.9), (4 * 10**18, 1e-18), (4 * 10**18, 1e-16), (10**18, 1e-9), (10**18, 0.75)],
)
def test_binomial(trials, p):
    counts = randomness.binomial(np.random.default_rng(0), np.full(SAMPLES, trials), p)
    assert_moments(counts, trials * p, trials * p * (1 - p))


def test_a_wide_binomial_has_the_right_distribution():
    counts = randomness.binomial(np.random.default_rng(0), np.full(SAMPLES, 10**13), 2e-7)
    assert stats.kstest(counts, stats.poisson(2e6).cdf).pvalue > 1e-4


def test_the_longest_bursts_keep_their_length():
    flips = Bursty(np.ones(1), 9e14)._flip_chance(np.array([9 * 10**14]))
    assert flips[0] == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-9)


def test_bulk_arrivals_on_links_that_are_up_together_once_in_1e18_slots():
    switch = Switch.from_arrays([1e-6] * 3, [(0, 1, 2)])
    result = simulate.run(switch, [1e-16], slots=4e20, seed=0)
    assert result.served[0] == pytest.approx(400, abs=4 * 20)


def test_the_sum_tree_picks_as_a_running_total_does():
    rng = np.random.default_rng(0)
    chances = rng.integers(3, size=37).astype(float)
    tree = randomness.new_sum_tree(chances)
    for request in rng.integers(37, size=50):
        chances[request] = rng.integers(3)
        randomness.set_leaf(tree, request, chances[request])
    picks = [randomness.find_leaf(tree, point + 0.5) for point in range(int(chances.sum()) + 1)]
    assert picks == [*np.repeat(np.arange(37), chances.astype(int)), NONE]
