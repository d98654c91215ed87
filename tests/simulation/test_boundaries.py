"""The boundary by simulation alone, against closed forms."""

import pytest
from families import symmetric
from queueing import ONE_QUEUE

import simulate
from capacity import LimitError, Switch
from simulate.evidence import bisection


def assert_brackets(found, truth, precision=0.02):
    assert found.precise
    assert found.lower <= truth <= found.upper
    assert found.lower <= found.scale <= found.upper <= (1 + precision) * found.lower


def all_pairs_scale(links, p, q):
    return q / 2 * (links * p - (1 - (1 - 2 * p) ** links) / 2)


def test_the_default_interval_and_its_seed(paper):
    found = simulate.boundary(paper, seed=0, workers=1)
    assert_brackets(found, 0.825153488372)
    assert found.boundary.tolist() == (found.scale * paper.rates).tolist()
    assert simulate.boundary(paper, seed=0, workers=3).to_dict() == found.to_dict()


def test_a_direction_that_leaves_types_out(paper):
    found = simulate.boundary(paper, {"alice-bob": 1}, seed=0, precision=0.01)
    assert_brackets(found, 0.9 * 0.7 * 0.8, 0.01)


def test_rare_links(paper):
    found = simulate.boundary(paper.with_settings(p=1e-4), [1, 1, 1], seed=0, precision=0.05)
    assert_brackets(found, 0.7e-12, 0.05)


def test_a_switch_too_large_for_the_exact_linear_program():
    found = simulate.boundary(symmetric(64, 0.2, q=0.9), seed=0, precision=0.3, time_limit=None)
    assert_brackets(found, all_pairs_scale(64, 0.2, 0.9), 0.3)


def test_one_weak_link():
    # Throughput overshoots while the backlog is still moving to this link's eleven types.
    switch = symmetric(12, 0.7, q=0.9).with_settings({"u1.p": 0.1})
    found = simulate.boundary(switch, seed=0, precision=0.05, time_limit=None)
    assert_brackets(found, 0.1 * 0.9 * 66 / 11, 0.05)


def test_another_policy_gets_its_own_boundary():
    # The first type needs only the hub, and has it in a share ρ of slots whatever the other link
    # does. That leaves (1 − ρ)/2 for the second, so ρ = 1/3. Max-Weight reaches 1/2.
    switch = Switch.from_arrays([1.0, 0.5], [(0,), (0, 1)], rates=[1, 1])
    found = simulate.boundary(switch, seed=0, policy="priority", precision=0.1, time_limit=None)
    assert_brackets(found, 1 / 3, 0.1)


def test_a_policy_with_no_single_boundary_is_reported(monkeypatch):
    verdicts = iter(["unstable", "stable"])
    monkeypatch.setattr(bisection, "_verdict", lambda *_: next(verdicts))
    with pytest.raises(RuntimeError, match="no single boundary"):
        simulate.boundary(ONE_QUEUE, [1], policy="greedy", workers=1)


def test_a_time_limit_that_passes_at_once_gives_no_estimate(paper):
    found = simulate.boundary(paper, seed=0, time_limit=1e-9)
    assert (found.precise, found.lower, found.upper) == (False, 0, pytest.approx(0.8 / 0.853174603))
    assert found.to_dict()["scale"] is None
    assert "time ran out" in repr(found)


def test_a_type_that_can_never_be_served_gives_zero(paper):
    found = simulate.boundary(paper.with_settings({"carol.p": 0}), seed=0)
    assert (found.lower, found.scale, found.upper) == (0, 0, 0)
    assert "bob-carol can never be served" in repr(found)


def test_links_too_rare_to_count_are_refused_only_where_slots_must_be_counted(paper):
    rare = paper.with_settings(p=1e-7)
    assert_brackets(simulate.boundary(rare, [1, 1, 1], seed=0), 0.7e-21)
    with pytest.raises(LimitError, match=r"alice-bob-carol.*have no such limit"):
        simulate.boundary(rare, policy="greedy")


@pytest.mark.parametrize("p", [0.3, 1e-3, 1e-7])
def test_precision_does_not_depend_on_how_rare_a_type_is(p):
    # Both types need the hub, and in these proportions they meet only their joint limit.
    switch = Switch.from_arrays([0.5, 0.5, p, p], [(0, 1), (0, 2, 3)], q=[0.5, 0.25])
    swaps = [0.25 * (1 - p * p / 2), 0.5 * p * p * 0.75]
    found = simulate.boundary(switch, switch.q * swaps, seed=0, time_limit=None)
    assert_brackets(found, 1)
