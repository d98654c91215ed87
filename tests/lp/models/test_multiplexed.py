"""Purification after the swap, and memories that channels share."""

import brute_force
import pytest
from families import multiplexed_switch, symmetric, three_equal_links
from tolerance import near

import capacity
from capacity import InputError, LimitError, Switch

both_methods = pytest.mark.parametrize("method", ["enumerate", "generate"])


@both_methods
@pytest.mark.parametrize(
    ("channels", "fidelity", "target", "scale"),
    [
        (2, 0.9, 0.85, 0.247300729),
        (3, 0.9, 0.85, 0.350423470),
        (4, 0.9, 0.85, 0.548698636),
        (6, 0.9, 0.85, 0.855318085),
        (4, 0.95, 0.92, 0.616986275),
    ],
)
def test_after_the_swap_matches_the_code_of_panigrahy(method, channels, fidelity, target, scale):
    switch = three_equal_links(channels, fidelity, target, "after")
    assert capacity.margin(switch, method=method).scale == near(scale, 1e-8)


@both_methods
def test_three_memories_for_two_links_of_two_channels(method):
    switch = Switch.from_arrays([0.5, 0.5], [(0, 1)], memories=3).with_settings(channels=2)
    assert capacity.margin(switch, [1], method=method).scale == near(0.5 * 0.75, 1e-9)


@both_methods
def test_the_papers_switch_with_shared_memories(paper, method):
    switch = paper.with_settings(channels=3, memories=5)
    assert capacity.margin(switch, method=method).scale == near(1.622817391, 1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_both_methods_agree_with_the_definition(seed):
    switch = multiplexed_switch(seed)
    expected = brute_force.margin(switch, switch.rates)
    for method in ("enumerate", "generate"):
        found = capacity.margin(switch, method=method)
        assert (found.lower, found.upper) == near((expected, expected))


@pytest.mark.parametrize("seed", range(15))
def test_both_methods_agree_on_rare_links(seed):
    switch = multiplexed_switch(seed, tiny=True).with_settings(period="0.3 slots")
    written_out, generated = (capacity.margin(switch, method=m) for m in ("enumerate", "generate"))
    assert generated.converged
    assert written_out.scale == near(generated.scale, 1e-6)


def test_one_round_after_the_swap_on_very_rare_links():
    """Both links must fill both channels, both swaps succeed, and so must the couple."""
    switch = three_equal_links(2, 0.9, 0.85, "after", p=1e-7, q=0.5)
    (success,), _ = brute_force.purified("dejmps", 0.81 + 0.01 / 3, 1)
    assert capacity.margin(switch, [1, 0]).scale == near(1e-28 * 0.25 * success)


def test_memories_for_every_channel_change_nothing(paper):
    switch = paper.with_settings(channels=3)
    assert capacity.margin(switch.with_settings(memories=9)).scale == capacity.margin(switch).scale


def test_few_memories_make_many_links_cheap():
    """Two memories can only ever try one pair of links."""
    switch = symmetric(20, 0.5, memories=2).with_settings(channels=4)
    assert capacity.margin(switch).scale == near(0.25)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"channels": 1}, "takes 2 swaps in one slot, and link u1 has pairs for at most 1"),
        ({"max_swaps": 1}, "takes 2 swaps in one slot, and max_swaps = 1"),
        ({"memories": 3}, "takes 4 memories at once, and memories = 3"),
        ({"fidelity": 0.6}, "no number of rounds of purification brings to target = 0.85"),
    ],
)
def test_swaps_that_cannot_be_purified_are_explained(keys, words):
    switch = three_equal_links(4, 0.9, 0.85, "after").with_settings(keys)
    assert words in switch.why_unservable(0)
    assert capacity.margin(switch).upper == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buffer": 4}, 'stage = "after" cannot be combined with stored pairs'),
        ({"stage": "later"}, 'unknown stage "later"'),
    ],
)
def test_keys_that_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        three_equal_links(4, 0.9, 0.85, "after").with_settings(keys)


def test_three_users_are_not_purified_after_the_swap(paper):
    with pytest.raises(InputError, match=r'"alice-bob-carol": .* purifies only pairs'):
        paper.with_settings(fidelity=0.9, protocol="dejmps", target=0.85, stage="after")


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"fidelity": 0.9, "protocol": "dejmps", "target": 0.85, "stage": "after"}, '"before"'),
        ({"memories": 40}, "leave out memories"),
    ],
)
def test_a_large_switch_is_refused_and_never_solved_as_another(keys, remedy):
    switch = symmetric(30, 0.5).with_settings(keys, channels=4)
    with pytest.raises(LimitError, match=remedy):
        capacity.margin(switch)
    with pytest.raises(InputError, match='"window" cannot solve'):
        capacity.margin(switch, method="window")
