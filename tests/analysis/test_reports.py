"""Reports claim no more than is known, and warn where the model may mislead."""

import math
import re
from dataclasses import replace

import pytest
from clock import ticking, words
from command_line import run

import capacity
from capacity import Link, Request, Switch


def far_memories(slot="20 us", **keys):
    """Two links of 60 km, which light takes 280 us to cross at an index of 1.4."""
    keys = {"length": "60 km", "efficiency": 0.3, "lifetime": "20 ms"} | keys
    links = [Link("a", **keys), Link("b", **keys)]
    return Switch(links, [Request(["a", "b"], rate="300 Hz")], slot=slot)


def bounded(result, lower, upper, **changes):
    """The same answer, had its search stopped at these bounds."""
    ends = {"scale": lower, "lower": lower, "upper": upper, "estimate": lower}
    return replace(result, converged=False, **ends | changes)


@pytest.mark.parametrize(
    "ask",
    [
        capacity.check,
        capacity.margin,
        capacity.describe,
        capacity.allocate,
        capacity.region,
        capacity.sensitivity,
        lambda switch: capacity.check_table(switch, [[0.001]]),
    ],
)
def test_a_memory_cannot_try_again_before_its_herald(ask):
    report = words(ask(far_memories()))
    assert "cannot be heralded within a slot of 20 us" in report
    # A try succeeds with chance 0.3·10^-1.2, once in 560.4 us: 33.78 times a second.
    assert "round trip of 560 us for each try, the link would make at most 33.8 pairs" in report


def test_the_heralding_note_bounds_the_load_and_gives_the_remedy():
    report = words(capacity.check(far_memories()))
    assert "these rates need 300, so the load would be at least 888% of capacity" in report
    mended = capacity.check(far_memories(period=re.search('period = "(.*?)"', report)[1]))
    assert mended.load > 8.88
    assert "herald" not in words(mended)


@pytest.mark.parametrize(
    ("keys", "noted"),
    [
        ({"buffer": 14}, True),  # 14.01 tries are in flight.
        ({"buffer": 15}, False),
        ({"buffer": 15, "channels": 2}, True),
        ({"buffer": "unlimited"}, False),
        ({"period": "100 us"}, True),
        ({"slot": "300 us"}, False),
        ({"lifetime": None}, False),
    ],
)
def test_only_links_with_too_few_memories_are_noted(keys, noted):
    assert ("round trip" in words(capacity.describe(far_memories(**keys)))) == noted


def test_a_link_with_no_traffic_is_not_noted():
    links = [*far_memories().links, Link("c", p=0.5)]
    switch = Switch(links, [Request(["a", "b"]), Request(["c"])], slot="20 us")
    assert "round trip" not in words(capacity.check(switch, [0, 0.1]))


@pytest.mark.parametrize("name", capacity.example_names())
def test_no_example_is_too_quick_for_light(name):
    assert "round trip" not in words(capacity.describe(capacity.load(f"example:{name}")))


def test_check_warns_of_max_weight_where_types_compete_for_stored_pairs(paper):
    stored, light = paper.with_settings(buffer=1), [0.1, 0.1, 0.1]
    report = words(capacity.check(stored, light))
    assert "Max-Weight is not throughput-optimal with stored pairs" in report
    assert "--policies max-weight,schedule" in report
    for switch, rates in ((paper, light), (stored, [0.1, 0, 0]), (stored, [1, 1, 1])):
        assert "Max-Weight" not in words(capacity.check(switch, rates))


def test_bounds_alone_support_no_estimate():
    switch = capacity.load("example:few-memories")
    for ask in (capacity.margin, capacity.check):
        with ticking():
            result = ask(switch, time_limit=1e-9)
        assert result.to_dict()["estimate"] == result.lower < result.upper
        assert "estimate" not in words(result)


def test_a_method_that_cannot_extrapolate_gives_no_estimate(monkeypatch):
    monkeypatch.setattr("capacity.lp.models.stored.oracle.extrapolate", lambda *_: None)
    with ticking():
        result = capacity.margin(capacity.load("example:ions"), time_limit=1e9)
    assert (result.converged, result.timed_out) == (False, False)
    assert result.estimate == result.lower
    assert "estimate" not in words(result)


def test_bounds_are_rounded_outward_to_the_digits_known(paper):
    report = words(bounded(capacity.margin(paper), 1.1487654, 1.2312345))
    assert "scaled by 1.14 to 1.24." in report
    # The loads are 81.22% and 87.05%.
    check = bounded(capacity.check(paper, [0.1] * 3), 1.1487654, 1.2312345, load=1 / 1.1487654)
    assert "between 81.2% and 87.1% of capacity" in words(check)
    nothing = bounded(check, 0.0, 3.0, load=math.inf, feasible=None, status="undecided")
    assert "the load is at least 33.3% of capacity" in words(nothing)


def test_a_wide_gap_that_was_asked_for_is_still_a_range(paper):
    result = replace(bounded(capacity.margin(paper), 0.8123456, 0.8412345), converged=True)
    assert "scaled by 0.812 to 0.842." in words(result)


@pytest.mark.parametrize(
    ("p", "slot", "rate", "sentence"),
    [
        (0.2271, "100 us", 0.1, "It needs 1,000 swaps a second, and at most 2,280 are possible"),
        (0.5, "1 ms", 0.001, "It needs 1 swap a second, and at most 500 are possible"),
        (0.001, "1 ms", 0.002, "It needs 2 swaps a second, and at most 1 is possible"),
        (0.2271, None, 0.2274, "It needs 0.2274 swaps a slot, and at most 0.2271 are possible"),
    ],
)
def test_a_bottleneck_is_written_as_a_person_would(p, slot, rate, sentence):
    switch = Switch([Link("a", p=p)], [Request(["a"])], slot=slot)
    assert sentence in words(capacity.check(switch, [rate]))


def test_a_threshold_in_doubt_is_rounded_away_from_the_doubt(paper):
    found = replace(capacity.threshold(paper, "p"), converged=False)
    report = words(replace(found, value=0.8412345, fails_at=0.7987654))
    assert "p is at least 0.842." in report
    assert "not to fit at 0.798." in report
    undecided = replace(found, fits="undecided", value=None, fails_at=0.79876549)
    assert "not to fit at 0.7987654." in words(undecided)


def test_gains_that_were_never_tried_are_not_said_to_be_nothing(paper):
    found, unknown = capacity.sensitivity(paper), {"lower": math.nan, "upper": math.nan}
    untried = tuple(replace(each, gain=0.0, **unknown) for each in found.improvements)
    result = replace(found, converged=False, timed_out=True, improvements=untried)
    assert "was not measured. There was no time to try 6 keys." in words(result)


def test_a_sweep_shows_a_scale_that_is_only_bounded_as_a_range(paper):
    result = capacity.sweep(paper, {"load": [1]}, workers=1)
    row = {**result.rows[0], "scale": 0.7987654, "upper": 0.8412345}
    assert "0.798 to 0.842" in words(replace(result, rows=(row,)))


def test_long_tables_start_with_the_worst_and_end_with_the_total():
    switch = Switch.from_arrays([0.5] * 39 + [0.1], [(j,) for j in range(40)], rates=[0.2] * 40)
    for ask, total in ((capacity.check, 8), (capacity.project, 7.9), (capacity.allocate, 19.6)):
        table = str(ask(switch)).partition("\nrequest ")[2].splitlines()
        assert table[1].startswith("u40 ")
        assert table[-1].split()[:4] == ["all", "40", "types", str(total)]


@pytest.mark.parametrize("setting", ["delay=1ms", "time=1ms", "length=5mi"])
def test_a_word_that_is_not_near_is_not_suggested(setting):
    error = run(f"capacity check example:paper --set {setting}").err
    assert "Choose from" in error
    assert "Did you mean" not in error
