"""A quick slice of the soak study in benchmarks/soak."""

import pytest

from benchmarks.soak.study import soak


@pytest.mark.parametrize("family", ["one-slot", "multiplexed"])
@pytest.mark.parametrize("seed", range(10))
def test_every_analysis_agrees_with_the_others(family, seed):
    # No test may depend on the machine's speed, so the cap is out of reach.
    assert soak(family, seed, cap=1e6).faults == []


@pytest.mark.parametrize("seed", range(10, 20))
def test_every_analysis_that_is_cut_short_claims_only_what_is_true(seed):
    assert soak("one-slot", seed, cap=1e6, hurried=True).faults == []


HARD_SEEDS = {
    "a rate that dwarfs the load to be projected": 891,
    "a sliver of a normal beside true facets": 1293,
    "a master with no inside": 816,
    "a master that oversteps": 1174,
    "a level that hangs on the last digits of the others": 1968,
}


@pytest.mark.parametrize("seed", HARD_SEEDS.values(), ids=list(HARD_SEEDS))
def test_switches_that_strain_the_arithmetic(seed):
    assert soak("one-slot", seed, cap=1e6).faults == []


def test_a_network_agrees_with_the_brute_force():
    """One of its failures leaves only routes whose cutoffs break min_fidelity."""
    finding = soak("together", 24, cap=1e6)
    assert (finding.faults, finding.tally["solved"]) == ([], 1)
