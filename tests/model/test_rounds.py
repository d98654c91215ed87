"""The rounds of purification that links get before the swap, given their partners."""

import math
from itertools import product

import numpy as np
import pytest
from brute_force import model_of, purified
from families import three_equal_links
from tolerance import near

import capacity
from capacity import InputError, Link, Purification, Request, Switch


def pair(*fidelities, channels=1, **options):
    links = [
        Link(n, 0.9, channels=channels, fidelity=f) for n, f in zip("ab", fidelities, strict=True)
    ]
    purification = Purification("dejmps", 0.85)
    return Switch(links, [Request(["a", "b"], rate=0.5)], purification=purification, **options)


def rounds_of(switch):
    return [link.rounds for link in capacity.describe(switch).links]


def unequal_switch(seed, types, memories=False):
    rng = np.random.default_rng(seed)
    fidelities = rng.choice([0.45, 0.8, 0.85, 0.88, 0.9, 0.93, 0.96, 0.99, 1], 4)
    links = [
        Link(f"u{j}", 0.9, channels=int(rng.choice([1, 2, 3, 4, 8])), fidelity=fidelity)
        for j, fidelity in enumerate(fidelities)
    ]
    groups = [rng.choice(4, rng.choice([1, 2, 2, 2, 3]), replace=False) for _ in range(types)]
    return Switch(
        links,
        [Request([f"u{j}" for j in group]) for group in groups],
        memories=int(rng.integers(3, 9)) if memories else None,
        purification=Purification(rng.choice(["dejmps", "bbpssw"]), rng.uniform(0.8, 0.92)),
    )


def served_under(switch, rounds):
    return set(filter(model_of(switch, rounds).can_serve, range(len(switch.requests))))


def served(switch):
    return {i for i in range(len(switch.requests)) if switch.why_unservable(i) is None}


def every_choice(switch):
    options = (range(link.channels.bit_length()) for link in switch.links)
    return [served_under(switch, rounds) for rounds in product(*options)]


def test_a_good_link_makes_up_for_a_poor_one():
    switch = pair(0.99, 0.9)
    found = capacity.margin(switch)
    assert found.scale == near(1.62)
    assert capacity.describe(switch).fidelity == near([0.99 * 0.9 + 0.01 * 0.1 / 3])
    assert "0.8913" in str(found)


@pytest.mark.parametrize("seed", range(4))
def test_a_type_is_served_if_any_rounds_would_serve_it(seed):
    for switch in (unequal_switch([seed, k], 5) for k in range(50)):
        assert served(switch) == set().union(*every_choice(switch))
        assert served(switch) == served_under(switch, [r or 0 for r in rounds_of(switch)])


@pytest.mark.parametrize("seed", range(4))
def test_under_scarce_memories_no_rounds_serve_more_types(seed):
    """Two types may then want different rounds of one link, and only one can have its way."""
    for switch in (unequal_switch([seed, k], 4, memories=True) for k in range(100)):
        assert not any(others > served(switch) for others in every_choice(switch))
        assert served(switch) == served_under(switch, [r or 0 for r in rounds_of(switch)])


def test_no_link_of_its_own_fidelity_has_a_round_to_spare():
    for switch in (unequal_switch(seed, 5) for seed in range(150)):
        rounds, fidelities = [r or 0 for r in rounds_of(switch)], [x.fidelity for x in switch.links]
        for j in {j for i in served(switch) for j in switch.request_links[i]}:
            if rounds[j] and fidelities.count(fidelities[j]) == 1:
                fewer = [each - (k == j) for k, each in enumerate(rounds)]
                assert not served_under(switch, fewer) >= served(switch)


@pytest.mark.parametrize("protocol", ["dejmps", "bbpssw"])
@pytest.mark.parametrize("users", [1, 2, 3])
def test_equal_links_each_reach_the_square_root_of_the_target(protocol, users):
    plain = Switch.from_arrays([0.9] * 3, [range(users)]).with_settings(channels=1000)
    for fidelity, target in product([0.8, 0.85, 0.9, 0.95], [0.7, 0.8, 0.85, 0.9]):
        goal = (1 + 3 * math.sqrt((4 * target - 1) / 3)) / 4
        needed = next(r for r in range(10) if purified(protocol, fidelity, r)[1] >= goal)
        switch = plain.with_settings(fidelity=fidelity, protocol=protocol, target=target)
        assert rounds_of(switch) == [needed] * 3


def test_rounds_overrides_the_choice_and_the_partner_adapts():
    """A round on the poorer link gives 0.854, and one on the better only 0.84996."""
    switch = pair(0.92, 0.9, channels=4)
    assert rounds_of(switch) == [0, 1]
    assert rounds_of(switch.with_settings({"b.rounds": 0})) == [2, 0]
    assert rounds_of(switch.with_settings({"a.rounds": 1})) == [1, 1]


def test_stated_rounds_that_miss_the_target_serve_nothing():
    switch = three_equal_links(4, 0.9, 0.85).with_settings(rounds=0)
    assert capacity.margin(switch).upper == 0
    assert "link u1 has rounds = 0" in switch.why_unservable(0)


@pytest.mark.parametrize(
    ("rounds", "message"),
    [(1, "the switch has no purification"), (-1, "rounds must be"), (1.5, "whole number")],
)
def test_bad_rounds(paper, rounds, message):
    with pytest.raises(InputError, match=message):
        paper.with_settings(rounds=rounds)
