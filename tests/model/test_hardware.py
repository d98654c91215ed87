"""What each hardware key works out to."""

import math
from fractions import Fraction

import pytest
from tolerance import near

import capacity
from capacity import InputError, Link, Purification, Request, Switch


def alone(link, **options):
    return Switch([link], [Request([link.name])], **options)


def summary(link, **options):
    return capacity.describe(alone(link, **options)).links[0]


@pytest.mark.parametrize(
    ("keys", "p"),
    [
        ({"length": "50 km"}, 0.1),
        ({"length": "50000 m", "loss": "10 dB", "efficiency": "20%"}, 0.002),
        ({"length": "100km", "attenuation": "0.0003 dB/m"}, 0.001),
        ({"loss": "200 dB"}, 1e-20),
        ({"p": 0.5, "attempts": 3}, 0.875),
        ({"p": 1e-12, "attempts": 100}, float(1 - (1 - Fraction(1, 10**12)) ** 100)),
        ({"pairs": [0.1, 0.6, 0.3]}, 0.9),
    ],
)
def test_the_p_of_a_link(keys, p):
    assert summary(Link("a", **keys)).p == near(p, 1e-13)


@pytest.mark.parametrize(
    ("keys", "pairs"),
    [
        ({"p": 0.3, "channels": 4}, 1.2),
        ({"p": 1e-6, "channels": 1000}, 1e-3),
        ({"pairs": [0.1, 0.6, 0.3]}, 1.2),
    ],
)
def test_one_user_is_served_once_for_each_pair(keys, pairs):
    assert capacity.margin(alone(Link("a", **keys)), [1]).scale == near(pairs, 1e-10)


@pytest.mark.parametrize("protocol", ["dejmps", "bbpssw"])
def test_one_round_on_werner_pairs_follows_bennetts_formula(protocol):
    f, e = 0.9, 0.1 / 3
    success = f**2 + 2 * f * e + 5 * e**2
    link = summary(Link("a", 1, channels=3, fidelity=f), purification=Purification(protocol, 0.85))
    assert link.rounds == 1
    assert link.fidelity == near((f**2 + e**2) / success)
    assert link.pair_yield == near(success / 3)  # The odd pair is discarded.


def test_dejmps_needs_fewer_rounds_than_bbpssw():
    link = Link("a", 1, channels=64, fidelity=0.85)
    dejmps, bbpssw = (
        summary(link, purification=Purification(p, 0.9)) for p in ("dejmps", "bbpssw")
    )
    assert dejmps.rounds < bbpssw.rounds
    assert min(dejmps.fidelity, bbpssw.fidelity) >= (1 + 3 * math.sqrt((4 * 0.9 - 1) / 3)) / 4


@pytest.mark.parametrize(
    ("keys", "target", "words"),
    [
        ({"fidelity": 0.5}, 0.85, "improves only fidelities above 0.5"),
        ({"fidelity": 0.9}, 1, "no number of rounds makes a noisy pair perfect"),
        (
            {"fidelity": 0.85, "channels": 3},
            0.85,
            "takes 4 pairs in one slot, and it makes at most 3",
        ),
    ],
)
def test_purification_that_cannot_work_is_explained(keys, target, words):
    switch = alone(Link("a", 0.9, **keys), purification=Purification("dejmps", target))
    assert words in " ".join(str(capacity.check(switch, [0.1])).split())


def test_rates_in_hertz():
    switch = alone(Link("a", 0.5), slot="10 µs")
    assert capacity.check(switch, ["12 kHz"]).rates == near([0.12], 1e-15)
    assert "(Hz)" in str(capacity.check(switch, [0.1]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"length": 20}, 'length must be a number with a unit, such as "20 km", not 20'),
        ({"length": "20 miles"}, 'unknown unit "miles"'),
        ({"length": "-1 km"}, "0 or more"),
        ({"p": 0.5, "length": "1 km"}, "It has p and length"),
        ({}, "It has none"),
        ({"attenuation": "0.2 dB/km"}, "attenuation needs a length"),
        ({"pairs": [0.5, 0.4]}, "must add up to 1"),
        ({"pairs": [0.5, 0.5], "channels": 2}, "takes no attempts or channels"),
        ({"p": 0.5, "channels": 1.5}, "whole number"),
        ({"p": 0.5, "channels": 1001}, "the limit is 1,000"),
        ({"p": True}, "finite number, not true"),
    ],
)
def test_a_bad_link(keys, message):
    with pytest.raises(InputError, match=f'link "a": .*{message}'):
        Link("a", **keys)


def test_a_slot_needs_its_unit():
    with pytest.raises(InputError, match="slot must be a number with a unit"):
        alone(Link("a", 0.5), slot=1e-5)


def test_settings_change_everything_or_one_thing(paper):
    changed = paper.with_settings({"Alice.p": "90%", "bob.length": "50 km"}, q=1, load=2)
    assert changed.p == near([0.9, 0.1, 0.6])
    assert changed.q == near([1, 1, 1])
    assert changed.rates == near([0.7, 0.4, 0.3])
    assert paper.p == near([0.7, 0.8, 0.6])
