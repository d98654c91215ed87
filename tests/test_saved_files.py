"""Files that a release saved must open in every later one. Add to tests/saved; never edit it."""

from pathlib import Path

import pytest
from tolerance import near

import capacity
from capacity import Link, Purification

SAVED = Path(__file__).parent / "saved"


def test_a_toml_switch_of_format_1():
    switch = capacity.load(SAVED / "switch-1.toml")
    assert (switch.name, switch.slot, switch.max_swaps) == ("Every key but memories", "10 us", 2)
    assert switch.purification == Purification("dejmps", 0.85)
    assert switch.links[2] == Link("noisy", 0.9, channels=4, fidelity=0.9)
    assert switch.p == near([0.5, 1 - 0.95**2, 0.9, 0.9])
    assert switch.request_names[:2] == ("named", "plain-budget-noisy")
    assert switch.q == near([0.5, 1, 1, 1, 1])
    assert switch.rates == near([0.01] * 5)


def test_a_json_switch_of_format_1():
    switch = capacity.load(SAVED / "switch-1.json")
    assert (switch.memories, len(switch.requests)) == (3, 10)
    assert capacity.margin(switch).scale == near(0.352 / 0.3)


@pytest.mark.parametrize(("kind", "arithmetic"), [("rows", "exact"), ("gains", "floating-point")])
def test_a_certificate_of_format_1(kind, arithmetic):
    verdict = capacity.verify(SAVED / f"certificate-1-{kind}.json")
    assert (verdict.valid, verdict.arithmetic) == (True, arithmetic)
