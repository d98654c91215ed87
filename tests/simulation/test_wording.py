"""A simulation's report says what was measured, and no more.

Cases that a time limit would bring about are made by editing a finished result.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from clock import words

import simulate
from capacity import Link, Request, Switch
from simulate.validation import Theory, conclusion

# Capacity is twice the rate.
SINGLE = Switch([Link("a", p=0.5)], [Request(["a"], rate=0.25)], slot="1 ms")
QUICK = {"seed": 0, "precision": 0.2, "time_limit": None}
UNMEASURED = {"scale": math.nan, "lower": 0.0, "upper": 6.0, "precise": False}


@pytest.fixture(scope="module")
def comparison():
    return simulate.compare(SINGLE, policies={"one": "max-weight", "two": "max-weight"}, **QUICK)


@pytest.fixture(scope="module")
def validation():
    return simulate.validate(SINGLE, **QUICK)


def with_standings(comparison, *changes):
    pairs = zip(comparison.policies, changes, strict=True)
    return replace(comparison, policies=tuple(replace(each, **change) for each, change in pairs))


def test_a_comparison_that_measured_nothing_says_so(comparison):
    report = words(with_standings(comparison, UNMEASURED, UNMEASURED))
    assert report.startswith("Nothing was measured")


def test_a_comparison_names_the_policies_that_it_did_not_measure(comparison):
    measured = {"scale": 2.0, "lower": 1.9, "upper": 2.1}
    report = words(with_standings(comparison, measured, UNMEASURED))
    assert "No policy" not in report
    assert "Time ran out before measuring two." in report


def test_a_share_of_a_bounded_capacity_allows_for_both_bounds(comparison):
    measured = {"scale": 2.12, "lower": 2.1, "upper": 2.15, "share": 1.06}
    loose = replace(comparison, capacity=2.0, capacity_at_most=2.8)
    report = words(with_standings(loose, measured, measured))
    assert "each reaches at least 75% of it" in report
    assert "75% to 100%" in report
    assert "106" not in report


def test_a_validation_gives_no_share_over_capacity(validation):
    max_weight = replace(validation.simulated, scale=2.12, lower=2.1, upper=2.15)
    loose = replace(validation, theory=Theory(2.0, 2.0, 2.8), max_weight=max_weight)
    assert "reaches between 75% and 100% of capacity" in words(loose)


def test_a_validation_says_what_it_did_not_measure(validation):
    nothing = replace(validation.simulated, **UNMEASURED)
    report = words(replace(validation, simulated=nothing, max_weight=nothing))
    assert "Scale by simulation not measured" in report
    assert "Time ran out before Max-Weight's share of capacity was measured" in report
    untested = tuple(replace(probe, growth_agrees=None) for probe in validation.probes)
    agree, reason = conclusion(validation.theory, validation.simulated, untested, None)
    assert agree
    assert "growth was not tested" in reason


def test_growth_agrees_only_as_closely_as_it_was_measured(validation):
    inside, outside, _ = validation.probes
    short = replace(inside, verdict="undecided", growth_agrees=True)
    long = replace(outside, growth_agrees=True, tolerance=np.array([0.00123]))
    report = words(replace(validation, probes=(short, long)))
    assert report.count("as predicted") == 1
    assert "as predicted, within 1.3 a second" in report


def test_a_sweep_explains_a_feasible_load_that_is_unstable():
    result = simulate.sweep(SINGLE, {"load": [1]}, slots=10**5, seed=0, workers=1)
    assert "throughput-optimal" not in words(result)
    failing = replace(result, rows=({**result.rows[0], "verdict": "unstable"},))
    assert "Compare it with `--policy schedule`" in words(failing)


def test_a_boundary_is_rounded_outward(validation):
    report = words(replace(validation.simulated, scale=2.01234, lower=1.94876, upper=2.08123))
    assert "about 2.01." in report
    assert "between 1.94 and 2.09" in report


def test_waits_have_their_unit(comparison):
    assert "Wait (ms)" in words(comparison)
    report = words(simulate.run(SINGLE, slots=10**6, seed=0, percentiles=[0]))
    assert "Mean wait (ms)" in report
    assert "Wait 0% (ms)" in report
    assert " 1 (1 to 1) " in report  # No request is served in the slot in which it comes.


def test_a_run_with_no_intervals_promises_none():
    assert "too short to give confidence intervals" in words(simulate.run(SINGLE, slots=5, seed=0))


def test_an_unstable_run_says_when_the_policy_may_be_to_blame(paper):
    def report(switch, policy):
        return words(simulate.run(switch, [1, 1, 1], slots=10**4, seed=0, policy=policy))

    stored = report(paper.with_settings(buffer=1), "max-weight")
    assert "Max-Weight is not throughput-optimal with stored pairs" in stored
    assert "--policies max-weight,schedule" in stored
    assert "Note" not in report(paper, "max-weight")
    assert "that holds for this policy" in report(paper, "greedy")


def test_a_long_table_starts_with_the_type_that_the_verdict_names():
    switch = Switch.from_arrays([0.5] * 39 + [0.1], [(j,) for j in range(40)], rates=[0.2] * 40)
    result = simulate.run(switch, slots=20_000, seed=0)
    assert result.reason == "requests for u40 pile up without limit."
    # Noise can make another queue seem to grow faster than the one that was shown to grow.
    noisy = replace(result, growth=np.append(np.ones(39), result.growth[-1]))
    for each in (result, noisy):
        rows = str(each).partition("\nRequest ")[2].partition("\n\n")[0].splitlines()
        assert rows[1].startswith("u40 ")
        assert rows[-1].split()[:4] == ["All", "40", "types", "8"]
        assert rows[-1].endswith(f" {result.backlog.sum():,}")
