"""Sweeps over `stage`, `rounds` and `period`."""

import pytest
from families import three_equal_links
from tolerance import near

import capacity
from capacity import InputError, Switch


def test_the_two_orders_of_purification():
    found = capacity.sweep(three_equal_links(4, 0.9, 0.85), {"stage": "before,After"}, workers=1)
    assert found.column("scale") == near([0.6377753, 0.548698636], 1e-6)


def test_rounds_start_at_zero():
    found = capacity.sweep(three_equal_links(4, 0.9, 0.85), {"rounds": "0:1:2"}, workers=1)
    assert found.column("scale") == near([0, 0.6377753], 1e-6)


def test_a_period():
    switch = Switch.from_arrays([0.5], [(0,)], rates=[1]).with_settings(slot="1 ms")
    found = capacity.sweep(switch, {"period": "250us,1ms"}, workers=1)
    assert found.column("scale") == near([15 / 16, 0.5])


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"stage": "before:after:2"}, "stage takes a list, such as before,after"),
        ({"period": "1 slot,2 slots", "attempts": "1,2"}, "cannot both vary"),
    ],
)
def test_a_bad_grid(vary, message):
    with pytest.raises(InputError, match=message):
        capacity.sweep(three_equal_links(4, 0.9, 0.85), vary, workers=1)
