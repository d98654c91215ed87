"""With random ties, types that are alike wait alike, in every kernel and loop of Max-Weight."""

import numpy as np
import pytest

import simulate
from capacity import InputError, Switch
from simulate.engine.policies import max_weight
from simulate.engine.setup import Engine


def ring(links=4, p=0.9, **keys):
    groups = [(link, (link + 1) % links) for link in range(links)]
    return Switch.from_arrays([p] * links, groups, 0.9).with_settings(keys)


def spread(switch, rate, ties, slots):
    """The longest mean wait over the shortest, and whether one value is in every interval."""
    rates = [rate] * len(switch.requests)
    result = simulate.run(switch, rates, ties=ties, slots=slots, seed=0, confidence=0.9999)
    waits = result.intervals["mean_wait"]
    return result.mean_wait.max() / result.mean_wait.min(), waits.lower.max() < waits.upper.min()


@pytest.mark.parametrize(
    ("switch", "rate", "kernel"),
    [
        (ring(5), 0.25, "table"),
        (ring(5), 0.25, "packing"),
        (ring(5), 0.25, "blossom"),
        (ring(memories=2), 0.1, "link selection"),
        (ring(3, memories=2, channels=2), 0.13, "memory allocation"),
        (ring(3, p=0.5, buffer=1, memories=2), 0.06, "pool"),
    ],
)
def test_the_types_of_a_ring_wait_equally_only_with_random_ties(switch, rate, kernel, monkeypatch):
    if kernel != "table":
        monkeypatch.setattr(Engine, "table", None)
    if kernel == "blossom":
        monkeypatch.setattr(max_weight.matching_graph, "estimated_steps", lambda arrays: 0)
    fixed, overlap = spread(switch, rate, "fixed", 300_000)
    assert fixed > 1.1
    assert not overlap
    at_random, overlap = spread(switch, rate, "random", 300_000)
    assert at_random < 1.05
    assert overlap


@pytest.mark.parametrize("heavier", [0, 1])
def test_a_difference_far_under_the_perturbation_is_no_tie(heavier):
    switch = Switch.from_arrays([1.0], [(0,), (0,)])
    backlog = [10**12 - 100 * (request != heavier) for request in (0, 1)]
    result = simulate.run(switch, [0, 0], backlog=backlog, ties="random", slots=100, seed=0)
    assert np.flatnonzero(result.served).tolist() == [heavier]


def test_compare_measures_max_weight_s_waits_with_them():
    options = {"policies": ["max-weight", "greedy"], "precision": 0.5, "seed": 0}
    waits = simulate.compare(ring(5), [1] * 5, ties="random", **options).policies[0].mean_wait
    assert waits.max() < 1.05 * waits.min()


def test_ties_are_only_for_max_weight(paper):
    with pytest.raises(InputError, match='ties is for the policy "max-weight"'):
        simulate.run(paper, policy="greedy", ties="random")
    with pytest.raises(InputError, match='ties is for the policy "max-weight"'):
        simulate.compare(paper, policies=["greedy"], ties="random")
    with pytest.raises(InputError, match='Did you mean "random"'):
        simulate.run(paper, ties="randon")
