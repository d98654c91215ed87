"""What the two sweeps find."""

import json
import math

import pandas as pd
import pytest
from sweeping import PAPER, paper_scale

import capacity
import simulate
from capacity import InputError, Switch, read_sweep, sweep

ONE_QUEUE = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], rates=[0.2])


def test_scales_match_the_closed_form_in_pandas(out):
    sweep(PAPER, {"p": "0.2:1:5", "load": [0.5, 1]}, out=out, workers=1)
    table = pd.read_csv(out)
    expected = list(map(paper_scale, table.p, table.load))
    assert len(table) == 10
    assert list(table.scale) == pytest.approx(expected, rel=1e-8)
    assert table.feasible.dtype == bool
    assert list(table.feasible) == [scale > 1 for scale in expected]
    assert table.error.isna().all()


def test_lengths_keep_their_unit(out):
    sweep(ONE_QUEUE, {"u1.length": "0km:100000m:3"}, out=out, workers=1)
    result = read_sweep(out)
    assert result.units == {"u1.length": "km"}
    assert list(result.column("u1.length")) == [0, 50, 100]
    assert result.column("scale") == pytest.approx([4, 0.4, 0.04])


def test_no_key_undoes_another():
    vary = {"load": [2], "u1.p": [0.25], "rate": [0.05], "p": [0.4]}
    assert sweep(ONE_QUEUE, vary, workers=1).rows[0]["scale"] == pytest.approx(0.25 * 0.4 / 0.1)


def test_rates_replace_the_switchs_own():
    result = sweep(ONE_QUEUE, {"load": [2]}, rates=[0.05], workers=1)
    assert result.rows[0]["scale"] == pytest.approx(4)


def test_a_failed_point_is_recorded_and_the_rest_go_on(out):
    result = sweep(PAPER, {"p": [0.5, 1.5, 1]}, out=out, workers=1)
    assert result.failed == 1
    assert result.column("scale") == pytest.approx(
        [paper_scale(0.5), math.nan, paper_scale(1)], nan_ok=True
    )
    assert "p must be from 0 to 1" in pd.read_csv(out).set_index("p").error[1.5]
    assert "1 point failed, at p = 1.5" in repr(result)


@pytest.mark.parametrize(
    ("function", "vary", "options", "message"),
    [
        (sweep, {"p": [70, 80]}, {}, 'write "70%"'),
        (sweep, {"p": [1]}, {"epsilon": 2}, "epsilon must be"),
        (sweep, {"p": [1]}, {"method": "simplex"}, "unknown method"),
        (sweep, {"p": [1]}, {"workers": 0}, "workers must be"),
        (sweep, {"p": [1]}, {"workers": 2, "scheduler": "x"}, "Give only one"),
        (sweep, {"p": [1]}, {"executor": 4}, "concurrent.futures"),
        (simulate.sweep, {"p": [1]}, {"slots": 0}, "slots must be"),
        (simulate.sweep, {"p": [1]}, {"arrivals": "bursty"}, "go together"),
        (simulate.sweep, {"p": [1]}, {"priority": ["alice-bob"]}, "not in use"),
        (simulate.sweep, {"p": [1]}, {"policy": 3}, "policy must be"),
    ],
)
def test_input_that_no_point_could_use_is_refused_at_once(out, function, vary, options, message):
    with pytest.raises(InputError, match=message):
        function(PAPER, vary, out=out, **options)
    assert not list(out.parent.iterdir())


def test_the_result_is_frozen_strict_json(out):
    result = sweep(PAPER, {"load": [0]}, out=out, workers=1)
    assert read_sweep(out).rows[0]["scale"] == pd.read_csv(out).scale[0] == math.inf
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["rows"] == [
        {"load": 0, "scale": None, "upper": None, "feasible": True, "error": None}
    ]
    with pytest.raises(TypeError):
        result.rows[0]["scale"] = 1


def test_simulated_rows_match_queueing_theory():
    result = simulate.sweep(ONE_QUEUE, {"load": [1, 3]}, slots=10**6, seed=0, workers=1)
    stable, overloaded = result.rows
    assert (stable["verdict"], overloaded["verdict"]) == ("stable", "unstable")
    assert (stable["scale"], overloaded["scale"]) == pytest.approx((2, 2 / 3))
    rate, service = 0.2, 0.4
    queue = (2 * rate - rate**2) / (2 * (service - rate))
    assert abs(stable["mean_queue"] - queue) < stable["mean_queue_ci"] < 0.05 * queue
    assert abs(overloaded["growth"] - (0.6 - service)) < overloaded["growth_ci"] < 0.01
    assert overloaded["mean_queue_ci"] is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"policy": "priority", "priority": ["bob-carol"]},
        {"arrivals": "bursty", "burst": 5},
    ],
)
def test_a_rows_seed_repeats_it(options):
    (row,) = simulate.sweep(PAPER, {"p": [0.9]}, slots=10**4, workers=1, **options).rows
    again = simulate.run(PAPER.with_settings(p=0.9), slots=10**4, seed=row["seed"], **options)
    assert again.mean_queue.sum() == row["mean_queue"]


def test_a_points_seed_depends_on_nothing_but_the_point_and_the_sweeps_seed():
    def seeds(vary, seed):
        rows = simulate.sweep(PAPER, vary, slots=100, seed=seed, workers=1).rows
        return {(row["p"], row["load"]): row["seed"] for row in rows}

    coarse = seeds({"p": "0.2:1:3", "load": [1]}, 0)
    fine = seeds({"load": [2, 1], "p": "1:0.2:5"}, 0)
    assert coarse.items() < fine.items()
    assert len({*fine.values(), *seeds({"p": "0.2:1:3", "load": [1]}, 1).values()}) == 13


@pytest.mark.parametrize(
    ("policy", "verdict"), [("schedule", "stable"), (lambda queues, pairs: [], "unstable")]
)
def test_other_policies(policy, verdict):
    options = {"slots": 40_000, "seed": 0, "workers": 1, "theory": False}
    (row,) = simulate.sweep(ONE_QUEUE, {"load": [1]}, policy=policy, **options).rows
    assert (row["verdict"], row["scale"]) == (verdict, None)


def test_a_switch_too_large_for_the_lp_is_still_simulated(monkeypatch):
    monkeypatch.setattr("capacity.lp.models.window.oracle.MAX_CELLS", 0)
    ring = [(link, (link + 1) % 40) for link in range(40)]
    switch = Switch.from_arrays([0.9] * 40, ring, rates=[0.01] * 40)
    with pytest.raises(capacity.LimitError):
        capacity.check(switch)
    (row,) = simulate.sweep(switch, {"load": [1]}, slots=10**4, policy="greedy", workers=1).rows
    assert (row["scale"], row["error"]) == (None, None)
    assert row["throughput"] == pytest.approx(0.4, rel=0.2)
