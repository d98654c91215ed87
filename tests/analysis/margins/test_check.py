"""Yes, no and undecided, and the edges of the input."""

import dataclasses
import json
import math

import pandas as pd
import pytest
from clock import words
from families import case, symmetric
from tolerance import near

import capacity
from capacity import InputError, LimitError, Switch
from capacity.lp.models.one_slot.oracle import OneSlotOracle

both_methods = pytest.mark.parametrize("method", ["enumerate", "generate"])
ONE_QUEUE = Switch.from_arrays([0.5, 0.8], [(0, 1)])  # It serves 0.4 a slot.


@pytest.fixture
def oracle_calls(monkeypatch):
    calls, price = [], OneSlotOracle.price
    monkeypatch.setattr(OneSlotOracle, "price", lambda *args: calls.append(1) or price(*args))
    return calls


def test_the_papers_stable_load_is_not_feasible(paper):
    result = capacity.check(paper)
    assert (result.feasible, result.status, bool(result)) == (False, "outside", False)
    assert result.bottleneck.weights * paper.q == near([1, 1, 1])
    assert result.bottleneck.bound == near(0.704)
    assert str(result).startswith("Not feasible: the load is 121.2% of capacity.\nBottleneck: ")
    assert "all need link bob" in str(result)


@both_methods
@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize(
    ("load", "epsilon", "status"),
    [
        (1 - 2e-6, 1e-6, "inside"),
        (1 - 5e-7, 1e-6, "boundary"),
        (1, 1e-6, "boundary"),
        (1 + 1e-9, 1e-6, "outside"),
        (0.89, 0.1, "inside"),
        (0.91, 0.1, "boundary"),
    ],
)
def test_the_slack_decides(method, quick, load, epsilon, status):
    result = capacity.check(ONE_QUEUE, [0.4 * load], epsilon=epsilon, method=method, quick=quick)
    assert (result.status, result.feasible) == (status, status == "inside")


def test_no_traffic_is_feasible_and_its_json_is_strict(paper):
    result = capacity.check(paper, [0, 0, 0])
    assert (result.feasible, result.scale, result.load) == (True, math.inf, 0)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["scale"] is None


@both_methods
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"carol.p": 0}, "link carol never makes a pair"),
        ({"bob-carol.q": 0, "alice-bob-carol.q": 0}, "its swap never succeeds"),
        ({"memories": 2}, "needs 3 links at once"),
    ],
)
def test_a_type_that_can_never_be_served(paper, method, settings, cause):
    broken = paper.with_settings(settings)
    result = capacity.check(broken, [1e-9] * 3, method=method)
    assert (result.feasible, result.upper) == (False, 0)
    assert cause in " ".join(str(result).split())
    assert capacity.check(broken, [0.5, 0, 0], method=method).scale == near(0.504 / 0.5)


@both_methods
def test_perfect_links(paper, method):
    assert capacity.margin(paper.with_settings(p=1), [0.9, 0.8, 0.7], method=method).scale == near(
        1 / 3
    )


@both_methods
def test_a_start_on_the_boundary(paper, method):
    start = [0.504, 0, 0]
    assert capacity.margin(paper, [1, 0, 0], start=start, method=method).upper == 0
    assert capacity.margin(paper, [0, 1, 0], start=start, method=method).scale == near(0.1152)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"direction": [0, 0, 0]}, "direction is all zero"),
        ({"direction": [1, 1]}, "has 2 values, and the switch has 3 request types"),
        ({"direction": [1, -1, 1]}, '"bob-carol": rate must be 0 or more, not -1'),
        ({"direction": [1, math.nan, 1]}, "finite number"),
        ({"direction": {"alice-bobb": 1}}, 'Did you mean "alice-bob"'),
        ({"start": [0.35, 0.2, 0.15]}, "start from are outside the region"),
        ({"method": "enumerat"}, 'Did you mean "enumerate"'),
        ({"gap": 0}, "gap must be at least"),
        ({"time_limit": -1}, "time limit must be more than 0"),
    ],
)
def test_bad_questions(paper, arguments, message):
    with pytest.raises(InputError, match=message):
        capacity.margin(paper, **arguments)


def test_a_mapping_of_rates_must_name_every_type(paper):
    with pytest.raises(ValueError, match="no rate for bob-carol and alice-bob-carol"):
        capacity.check(paper, {"alice-bob": 0.1})


def test_results_are_frozen(paper):
    result = capacity.margin(paper)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.scale = 2
    with pytest.raises(ValueError, match="read-only"):
        result.boundary[0] = 2


def test_running_out_of_time_gives_true_bounds_and_no_guess():
    switch, scale = case("pairs-11"), 0.936139596
    result = capacity.margin(switch, time_limit=1e-9)
    assert (result.timed_out, result.converged) == (True, False)
    assert result.lower < scale < result.upper
    assert "time limit" in str(result)
    verdict = capacity.check(switch, switch.rates * scale * 0.99, time_limit=1e-9)
    assert (verdict.feasible, verdict.status, bool(verdict)) == (None, "undecided", False)


@pytest.mark.parametrize("load", [0.6, 1.4])
def test_a_quick_check_stops_early(oracle_calls, load):
    switch = case("pairs-11").with_settings(load=load)
    assert capacity.check(switch, quick=True).feasible is (load < 1)
    quick = len(oracle_calls)
    capacity.check(switch)
    assert quick < len(oracle_calls) / 3


def test_rows_of_a_table_reuse_the_columns_of_earlier_ones(oracle_calls):
    switch = case("pairs-11")
    capacity.check(switch)
    alone = len(oracle_calls)
    results = capacity.check_table(switch, [switch.rates * load for load in (0.5, 0.9, 1.0, 2.0)])
    assert [row.feasible for row in results.results] == [True, True, False, False]
    assert results.feasible is False
    assert len(oracle_calls) - alone < 1.5 * alone


def test_a_data_frame_is_read_by_its_column_names(paper):
    frame = pd.DataFrame(
        {"bob-carol": [0.0], "alice-bob-carol": [0.0], "alice-bob": [0.252]}, ["a"]
    )
    results = capacity.check_table(paper, frame)
    assert results.labels == ("a",)
    assert results.results[0].scale == near(2)


def test_a_switch_too_large_is_refused_with_what_to_do():
    with pytest.raises(LimitError, match=r"16 connected links.*limit.*generate"):
        capacity.margin(symmetric(16, 0.5), method="enumerate")
    hub = Switch.from_arrays([0.9] * 400, [(0, j) for j in range(1, 400)], rates=[1] * 399)
    with pytest.raises(LimitError, match=r"400 connected links.*limit.*simulate boundary"):
        capacity.margin(hub.with_settings(channels=1000))


def test_probabilities_past_the_arithmetic_are_refused(paper):
    with pytest.raises(LimitError, match="past the range of the arithmetic"):
        capacity.check(paper.with_settings(p=1e-90))


def test_a_load_that_is_inside_but_lacks_the_slack_is_not_called_on_the_boundary():
    report = words(capacity.check(ONE_QUEUE, [0.32], epsilon=0.3))
    assert "80.0% of capacity. That is inside the region, but lacks the slack 0.3" in report
    assert "on the boundary" in words(capacity.check(ONE_QUEUE, [0.4]))


def test_labelled_values_are_matched_by_name_everywhere(paper):
    backwards = pd.Series([0.05, 0.1, 0.2], paper.request_names[::-1])
    in_order = [0.2, 0.1, 0.05]
    assert capacity.check(paper, backwards).rates.tolist() == in_order
    found = capacity.margin(paper, backwards, start=backwards)
    assert found.direction.tolist() == found.start.tolist() == in_order
    shared = capacity.allocate(paper, weights=backwards, minimum=backwards)
    assert shared.weights.tolist() == shared.minimum.tolist() == in_order
    assert capacity.region(paper, rates=backwards).rates.tolist() == in_order
    assert capacity.project(paper, backwards).rates.tolist() == in_order
    labelled = pd.Series({"u2-u3": 0.2, "u1-u2": 0.1})
    built = Switch.from_arrays([1, 1, 1], [(0, 1), (1, 2)], q=labelled, rates=labelled)
    assert built.q.tolist() == built.rates.tolist() == [0.1, 0.2]


def test_rare_links_that_keep_nothing_are_pointed_to_memories(paper):
    rare = paper.with_settings(p=1e-3)
    assert "Nothing is kept between slots" in str(capacity.check(rare))
    for other in (paper, rare.with_settings(load=1e-12)):
        assert "kept" not in str(capacity.check(other))


def test_a_long_report_shows_the_types_that_weigh_most():
    switch = symmetric(12, 0.5).with_settings({"u11-u12.rate": 0.3})
    lines = str(capacity.margin(switch)).splitlines()
    assert len(lines) < 20
    assert lines[lines.index("The types that weigh most in the bottleneck:") + 2].startswith(
        "u11-u12"
    )
