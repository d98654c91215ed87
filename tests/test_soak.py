"""A quick slice of the soak study in benchmarks/soak."""

import pytest

from benchmarks.soak.study import soak


@pytest.mark.parametrize("family", ["one-slot", "multiplexed"])
@pytest.mark.parametrize("seed", range(8))
def test_every_analysis_agrees_with_the_others(family, seed):
    # No test may depend on the machine's speed, so the cap is out of reach.
    assert soak(family, seed, cap=1e6).faults == []
