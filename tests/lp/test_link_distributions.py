"""Solvers know a link only by its distribution of pairs, whichever keys describe it."""

import ast
import math
from itertools import combinations
from pathlib import Path

import pytest
from families import CASES
from tolerance import near

import capacity
from capacity import LimitError, Link, Purification, Request, Switch

FEW_MEMORIES = {"buffer": 2, "cutoff": "0 slots"}


def test_a_ring_with_fewer_memories_than_channels_is_not_feasible():
    """The value is the exact oracle's on links of two channels, where no link is split."""
    ring = Switch.from_arrays([0.3] * 16, [(j, (j + 1) % 16) for j in range(16)], rates=[0.19] * 16)
    answer = capacity.check(ring.with_settings(FEW_MEMORIES, channels=3), quick=True)
    assert answer.feasible is False
    assert answer.scale <= 0.98165326
    assert answer.upper >= 0.98165325


def test_a_window_counts_only_the_channels_that_have_a_memory():
    """Three links of Binomial(2, ½) pairs have a largest matching of 77/64 on average."""
    switch = Switch.from_arrays([0.5] * 3, combinations(range(3), 2), rates=[0.6] * 3)
    found = capacity.margin(switch.with_settings(FEW_MEMORIES, channels=8), method="window")
    assert (found.lower, found.upper) == near((77 / 64 / 1.8,) * 2, 1e-7)


def test_twenty_such_links_by_the_default_method(tmp_path):
    """There are 20 pairs on average, and all but an odd one are matched: (20 − ½)/2 swaps."""
    switch = Switch.from_arrays([0.5] * 20, combinations(range(20), 2), rates=[1 / 190] * 190)
    found = capacity.margin(switch.with_settings(FEW_MEMORIES, channels=8), gap=0.1)
    assert 9.75 / 1.1 <= found.lower <= 9.75 <= found.upper * (1 + 1e-9)
    capacity.save_certificate(found, tmp_path / "proof.json")
    assert capacity.verify(tmp_path / "proof.json").valid


def test_a_link_with_a_slow_clock_makes_no_more_pairs_than_it_has_tries():
    answer = capacity.check(capacity.load(CASES / "slow-clock.toml"))
    assert (answer.feasible, answer.scale) == (False, near(900 / 2000))


@pytest.mark.parametrize("p", [1e-7, 0.3, 1])
@pytest.mark.parametrize("tries", [1e-9, 0.1, 1, 1.5, 7.25])
def test_a_period_mixes_the_whole_numbers_of_tries_on_either_side(p, tries):
    def chance(p):
        fewer = math.floor(tries)
        in_a_row = [sum(p * (1 - p) ** k for k in range(n)) for n in (fewer, fewer + 1)]
        return (fewer + 1 - tries) * in_a_row[0] + (tries - fewer) * in_a_row[1]

    link = Link("a", p, period=f"{1 / tries} slots")
    assert link.slot_probability == near(chance(p), 1e-12)
    hardware, step = capacity.model.hardware_of(Switch([link], [Request(["a"])])), 1e-6 * p
    slope = (chance(p + step) - chance(p - step)) / (2 * step)
    assert hardware.slope(0)[1] == pytest.approx(slope, rel=1e-6, abs=1e-9 * tries)


@pytest.mark.parametrize(
    ("keys", "purification"),
    [
        ({"length": "17000 km"}, None),
        ({"length": "17000 km", "lifetime": "10 slots"}, None),
        ({"efficiency": 1e-200, "loss": "2000 dB"}, None),
        ({"p": 1e-320, "period": "1e9 slots"}, None),
        ({"p": 1e-170, "channels": 2, "fidelity": 0.9}, Purification("dejmps", 0.91)),
        ({"p": 1e-170, "channels": 2, "fidelity": 0.9}, Purification("dejmps", 0.91, "after")),
    ],
)
def test_a_chance_that_underflows_is_too_rare_and_not_zero(keys, purification):
    links = [Link("far", **keys), Link("near", 0.5, channels=2)]
    switch = Switch(links, [Request(["far", "near"], rate=1e-3)], purification=purification)
    assert switch.why_unservable(0) is None
    with pytest.raises(LimitError, match="far-near can be served less often than once in 1e180"):
        capacity.margin(switch)


@pytest.mark.parametrize("keys", [{"p": 0}, {"efficiency": 0}, {"pairs": [1, 0]}])
def test_a_chance_of_zero_gives_a_margin_of_zero(keys):
    switch = Switch([Link("dark", **keys)], [Request(["dark"], rate=1)])
    assert capacity.margin(switch).upper == 0


def test_no_solver_or_verifier_reads_the_keys_behind_a_distribution():
    keys = {"channels", "attempts", "period", "slot_probability", "efficiency", "most_pairs"}
    package = Path(capacity.__file__).parent
    files = [path for folder in ("lp", "certificates") for path in (package / folder).rglob("*.py")]
    assert files
    for path in files:
        nodes = ast.walk(ast.parse(path.read_text()))
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not read & keys - ({"attempts"} if "multiplexed" in path.parts else set()), path
