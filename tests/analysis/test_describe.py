"""What `describe` shows of a link's loss and clock, and of a type's fidelity."""

import pytest
from brute_force import purified, swapped
from families import three_equal_links
from tolerance import near

import capacity
from capacity import InputError, Link, Request, Switch


def alone(slot="1 ms", **keys):
    return Switch([Link("a", **keys)], [Request(["a"])], slot=slot)


def words(switch):
    return " ".join(str(capacity.describe(switch)).split())


def test_loss_is_shown_part_by_part():
    report = words(alone(length="40 km", loss="3 dB", efficiency=0.1))
    assert "fibre (dB) loss (dB) efficiency (dB) total (dB) a 8 3 10 21 " in report
    assert "If it is a measured total" in report
    assert "measured total" not in words(alone(length="40 km"))
    assert "dB" not in words(alone(p=0.5))


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"attempts": 11}, "the 11 attempts of link a cannot fit in a slot of 1 ms"),
        ({"period": "90 us"}, "has a period of 90 us, but light takes at least 93.3 us"),
        ({"period": "4 ms"}, "one try on link a outlasts a slot"),
    ],
)
def test_tries_that_do_not_fit_are_noted(keys, note):
    assert note in words(alone(length="20 km", **keys))


@pytest.mark.parametrize("keys", [{"attempts": 10}, {"period": "100 us"}])
def test_tries_that_fit_are_not(keys):
    assert "Note" not in words(alone(length="20 km", **keys))


@pytest.mark.parametrize(
    ("period", "chance"),
    [
        ("96 us", 7 / 12 * (1 - 0.99**10) + 5 / 12 * (1 - 0.99**11)),
        ("0.25 slots", 1 - 0.99**4),
        ("2 ms", 0.01 / 2),
    ],
)
def test_a_period_sets_the_tries_in_a_slot(period, chance):
    switch = alone(p=0.01, period=period)
    assert capacity.describe(switch).links[0].p == near(chance, 1e-12)
    assert capacity.margin(switch, [1]).scale == near(chance, 1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"p": 0.5, "period": "1 us", "slot": None}, "slot"),
        ({"p": 0.5, "period": "0 us"}, "longer than zero"),
        ({"p": 0.5, "period": "1 us", "attempts": 2}, "period or attempts, not both"),
        ({"pairs": [0.5, 0.5], "period": "1 us"}, "takes no period"),
    ],
)
def test_a_bad_period(keys, message):
    with pytest.raises(InputError, match=f'link "a": .*{message}'):
        alone(**keys)


def test_each_types_fidelity_in_both_orders():
    _, link = purified("dejmps", 0.9, 1)
    _, delivered = purified("dejmps", swapped(0.9, 0.9), 1)
    for stage, fidelity in (("before", swapped(link, link)), ("after", delivered)):
        switch = three_equal_links(4, 0.9, 0.85, stage)
        assert capacity.describe(switch).fidelity == near([fidelity] * 2, 1e-12)
        assert f"{fidelity:.4g}" in words(switch)
