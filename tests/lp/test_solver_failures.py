"""What HiGHS says is never taken on trust, and no status of it ends in a stray error."""

import math
from itertools import count

import highspy
import pytest
from families import case

import capacity
from capacity.lp.bounds import Cut

SCALE = 0.913834303


@pytest.mark.parametrize("good_runs", [0, 3])
def test_a_master_that_stops_working_leaves_true_bounds(monkeypatch, good_runs):
    runs, run = count(), highspy.Highs.run

    def frail(highs):
        return run(highs) if next(runs) < good_runs else highspy.HighsStatus.kError

    monkeypatch.setattr(highspy.Highs, "run", frail)
    result = capacity.margin(case("pairs-8"), method="generate")
    assert (result.converged, result.timed_out) == (False, False)
    assert result.lower < SCALE < result.upper
    assert (result.schedule.rates >= result.boundary).all()


def test_an_unknown_status_of_the_master_costs_nothing_if_its_numbers_are_good(monkeypatch):
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kUnknown
    )
    assert capacity.margin(case("pairs-8")).scale == pytest.approx(SCALE, rel=1e-7)


def test_an_unknown_status_of_the_enumerated_lp_gets_our_own_message(monkeypatch, paper):
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kUnknown
    )
    with pytest.raises(capacity.SolverError, match="could not solve the enumerated LP"):
        capacity.margin(paper, method="enumerate")


def test_a_search_with_no_finite_cut_does_not_prove_a_margin_of_zero(monkeypatch, paper):
    monkeypatch.setattr(Cut, "step_length", lambda *_: math.inf)
    with pytest.raises(capacity.SolverError, match="no finite upper bound"):
        capacity.margin(paper)
