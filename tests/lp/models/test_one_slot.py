"""The oracle's shortcut on large groups must give rules that double precision repeats exactly."""

import numpy as np
import pytest
from families import symmetric
from tolerance import near

from capacity.lp.methods import Methods
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.lp.models.one_slot.oracle import OneSlotOracle

LARGE = {
    "plain": symmetric(16, 0.6),
    "memories": symmetric(16, 0.6, memories=9),
    "swaps": symmetric(14, 0.6, max_swaps=3),
    "channels": symmetric(7, 0.6).with_settings(channels=4),
}


@pytest.mark.parametrize("switch", LARGE.values(), ids=LARGE)
def test_a_rounded_query_is_answered_exactly_and_within_its_leeway(switch):
    (group,) = Methods(switch).groups(range(len(switch.requests)))
    oracle = OneSlotOracle(group)
    # So near each other that rounding makes many ties.
    weights = 3 + 1e-4 * np.random.default_rng(0).random(len(switch.requests))
    rough, exact = oracle.price(weights, tolerance=1e-3).policy, oracle.price(weights).policy
    assert len(set(rough.gains)) < len(set(exact.gains))
    assert (rough.service == Matcher(group).service(rough.gains, rough.tried)).all()
    assert weights @ rough.service == near(weights @ exact.service, 1e-5)
    assert (oracle.price(weights, tolerance=1e-9).policy.gains == exact.gains).all()
