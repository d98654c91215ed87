"""A quick slice of the soak study in benchmarks/soak."""

import pytest

from benchmarks.soak.study import soak


@pytest.mark.parametrize("seed", range(10))
def test_every_analysis_agrees_with_the_others(seed):
    # No test may depend on the machine's speed, so the cap is out of reach.
    assert soak("one-slot", seed, cap=1e6).faults == []
