"""Validation agrees where it should, and can fail in each of its ways."""

import numpy as np
import pytest
from clock import words
from families import case, three_equal_links
from hard_cases import hard_case
from queueing import max_weight_falls_short

import capacity
import simulate
from capacity import InputError, Switch
from simulate.evidence.experiments import RunLengthControl

# The hub's eleven queues take 256 million slots to be called stable, which is too long here.
# So are the 23 of the regional network.
QUICK_EXAMPLES = [name for name in capacity.example_names() if name not in ("hub", "regional")]


@pytest.mark.parametrize(
    "name", [*QUICK_EXAMPLES, "mixed-7", "channels-4", "memories-6", "swaps-7"]
)
def test_theory_and_simulation_agree(name):
    switch = capacity.load(f"example:{name}") if name in capacity.example_names() else case(name)
    result = simulate.validate(switch, seed=0, time_limit=None)
    assert result.agree is True, result.reason
    assert [probe.verdict for probe in result.probes] == ["stable", "unstable", "unstable"]
    far = result.probes[-1]
    if result.theory.is_sharp():
        assert far.tolerance.max() < 0.1 * far.predicted_growth.max()


def test_with_stored_pairs_the_schedule_is_tested_and_max_weight_falls_short():
    result = simulate.validate(max_weight_falls_short(), seed=0, precision=0.05, time_limit=None)
    assert result.agree is True, result.reason
    assert result.simulated.policy == "schedule"
    assert result.simulated.lower <= 1.254407776 <= result.simulated.upper
    assert 0.85 <= result.max_weight.scale / 1.254407776 <= 0.9
    assert "Max-Weight, which never waits" in words(result)


def assert_agrees_at(switch, scale):
    result = simulate.validate(switch, seed=0, time_limit=None)
    assert result.agree is True, result.reason
    assert result.simulated.lower <= scale <= result.simulated.upper
    return result


def test_purification_after_the_swap():
    assert_agrees_at(three_equal_links(4, 0.9, 0.85, "after"), 0.548698636)


def test_memories_that_channels_share(paper):
    assert_agrees_at(paper.with_settings(channels=3, memories=5), 1.622817391)


def test_a_rare_type_is_covered_by_sampled_states():
    result = assert_agrees_at(hard_case("rare-type"), 5 / 3)
    assert result.rare == ("a-b-c",)
    assert "Requests for a-b-c come too seldom" in words(result)


def test_a_simulation_whose_swaps_never_fail_disagrees(paper):
    result = simulate.validate(paper, seed=0, against=paper.with_settings(q=1))
    assert result.agree is False
    assert result.simulated.lower <= 1.005714285714 <= result.simulated.upper
    assert "outside the simulated interval" in result.reason
    assert "stable at 104% load" in result.reason
    assert repr(result).startswith("Theory and simulation disagree")


def test_growth_exposes_a_difference_that_leaves_the_boundary_where_it_is():
    switch = Switch.from_arrays([1.0], [(0,), (0,)], q=[0.5, 0.8], rates=[1, 1])
    swapped = Switch.from_arrays([1.0], [(0,), (0,)], q=[0.8, 0.5])
    result = simulate.validate(switch, seed=0, against=swapped)
    assert result.simulated.lower <= result.theory.scale <= result.simulated.upper
    assert all(probe.verdict == probe.expected for probe in result.probes)
    assert result.agree is False
    assert "grows by" in result.reason


def test_an_interval_that_ran_out_of_time_is_not_agreement(paper):
    result = simulate.validate(paper, seed=0, time_limit=1e-9)
    assert result.agree is None
    assert "time ran out" in result.reason


def test_an_undecided_probe_is_not_agreement(paper, monkeypatch):
    monkeypatch.setattr(RunLengthControl, "run_until", lambda control, *_: control.run(2000))
    result = simulate.validate(paper, seed=0)
    assert result.agree is None
    assert "the run at 96% load is undecided" in result.reason


def test_workers_do_not_change_the_result(paper):
    one, three = (simulate.validate(paper, seed=5, precision=0.1, workers=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict()
    assert np.allclose(one.probes[0].predicted_growth, 0, atol=0)


def test_what_cannot_be_validated(paper):
    with pytest.raises(InputError, match="same request types"):
        simulate.validate(paper, against=case("mixed-7"))
    with pytest.raises(InputError, match="no boundary to validate: alice-bob can never be served"):
        simulate.validate(paper.with_settings(q=0))
