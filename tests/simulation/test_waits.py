"""Deadlines and percentiles, against closed forms and a replay of the queues."""

import csv
import math
import tracemalloc

import numpy as np
import pytest
from queueing import SURE, assert_holds

import simulate
from capacity import Switch

# With Bernoulli arrivals λ and service μ, P(wait ≤ t) = 1 − ((1 − μ)/(1 − λ))^t.
QUEUE = Switch.from_arrays([0.9, 0.6], [(0, 1)], 0.5, [0.22])
PERFECT = Switch.from_arrays([1.0], [(0,)])
ASKED = {"deadline": "20 slots", "percentiles": [95], "seed": 0, "confidence": SURE}


def test_known_share_and_percentile():
    result = simulate.run(QUEUE, slots=1e7, arrivals="bernoulli", replications=2, **ASKED)
    assert_holds(result, "within_deadline", [0.734194], width=0.04)
    interval = result.intervals["wait_percentiles"]["95"]
    assert 43 <= interval.lower[0] <= 46 <= interval.upper[0] <= 49
    assert "Within 20 slots" in repr(result)
    assert result.to_dict()["intervals"]["wait_percentiles"]["95"]["upper"] == interval.upper


STORING = Switch.from_arrays([1.0, 1.0], [(0, 1)], 0.27).with_settings(buffer=2)


@pytest.mark.parametrize(
    ("switch", "policy"),
    [
        (STORING, "max-weight"),
        (STORING, "schedule"),
        (STORING.with_settings(memories=2), "max-weight"),
    ],
    ids=["stored", "scheduled", "pooled"],
)
def test_links_that_are_always_up_give_the_same_queue_in_every_loop(switch, policy):
    result = simulate.run(switch, [0.22], slots=1e6, arrivals="bernoulli", policy=policy, **ASKED)
    assert_holds(result, "within_deadline", [0.734194], width=0.13)


def test_rare_pairs_give_exponential_waits():
    rare = Switch.from_arrays([1e-7], [(0,)], rates=[5e-8]).with_settings(slot="1 us")
    result = simulate.run(rare, slots=4e12, **ASKED | {"deadline": "20 s"})
    assert_holds(result, "within_deadline", [1 - math.exp(-1)], width=0.08)
    interval = result.intervals["wait_percentiles"]["95"]
    assert 0.9 < interval.lower[0] / (2e7 * math.log(20)) < 1 < interval.upper[0] / 5.9915e7 < 1.1


def test_no_miss_is_no_certainty():
    options = ASKED | {"deadline": "2000 slots", "percentiles": [100]}
    result = simulate.run(QUEUE, slots=1e6, **options)
    assert result.within_deadline[0] == 1
    # Misses would come in clusters, so the rule of three for single requests is too hopeful.
    assert 1 - result.intervals["within_deadline"].lower[0] > 20 * 10 / result.served[0]
    assert result.intervals["wait_percentiles"]["100"].upper[0] == math.inf


def test_a_starved_type_is_late_and_not_unknown():
    switch = Switch.from_arrays([1.0], [(0,), (0,)])
    options = ASKED | {"deadline": "1e6 slots", "policy": "priority", "arrivals": "bernoulli"}
    result = simulate.run(switch, [1, 0.1], slots=1e5, **options)
    assert result.within_deadline[1] == 0
    assert result.wait_percentiles["95"][1] > 0.99e5
    assert np.isnan(result.intervals["within_deadline"].lower).all()
    assert "still waiting count as late" in " ".join(repr(result).split())


def test_a_long_queue_keeps_its_waits_to_three_digits():
    # Two arrive in each slot and one leaves, so request k arrives in k // 2 and leaves in k + 1.
    slots, options = 200_000, {"percentiles": [10, 30], "deadline": "50000 slots", "seed": 0}
    result = simulate.run(PERFECT, arrivals=np.full((slots, 1), 2), **options)
    served = np.arange(slots // 5 - 1, slots - 1)
    waits = np.append(served + 1 - served // 2, np.full(slots + 1, math.inf))
    for key, (wait,) in result.wait_percentiles.items():
        assert 1 <= wait / np.percentile(waits, int(key), method="inverted_cdf") < 1.003
    assert result.within_deadline[0] == pytest.approx(np.mean(waits <= 50_000), rel=0.002)


def test_an_unstable_queue_needs_no_more_memory():
    simulate.run(QUEUE, [0.9], slots=1000, **ASKED)
    tracemalloc.start()
    result = simulate.run(QUEUE, [0.9], slots=2e7, **ASKED)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 40e6 < 8 * result.backlog[0]


@pytest.mark.parametrize(
    ("deadline", "message"),
    [(20, "deadline must be a time"), ("5 ms", "length of a slot"), ("0.5 slots", "one slot")],
)
def test_a_bad_deadline_is_explained(deadline, message):
    with pytest.raises(ValueError, match=message):
        simulate.run(QUEUE, deadline=deadline)


def test_a_sweep_has_the_worst_tails_and_the_totals(tmp_path):
    two = Switch.from_arrays([0.27, 0.5], [(0,), (1,)], rates=[0.22, 0.22])
    options = {"slots": 1e6, "arrivals": "bernoulli", "out": tmp_path / "waits.csv", "workers": 1}
    options |= {"percentiles": [95], "seed": 0}
    vary = {"policy": "max-weight,greedy"}
    first, second = simulate.sweep(two, vary, deadline="20 slots", **options).rows
    assert first["seed"] == second["seed"]
    assert first["within_deadline_lower"] < 0.734194 < first["within_deadline_upper"] < 0.8
    assert 35 < first["wait_95_lower"] <= 46 <= first["wait_95_upper"] < 60
    mean = (0.78 / 0.05 + 0.78 / 0.28) / 2
    assert abs(first["mean_wait"] - mean) < first["mean_wait_ci"] < 1
    assert simulate.sweep(two, vary, deadline="20slots", **options).computed == 0
    with pytest.raises(ValueError, match="made with deadline"):
        simulate.sweep(two, vary, deadline="21 slots", **options)


def test_a_sweep_varies_the_policy_and_reports_the_key():
    switch = Switch.from_arrays([1.0, 1.0], [(0, 1), (0,)], rates=[0.4, 0.4])
    options = {"slots": 1e5, "seed": 0, "workers": 1, "arrivals": "bernoulli", "theory": False}
    vary = {"policy": ["priority", "random"], "u2.fidelity": [0.97]}
    result = simulate.sweep(switch, vary, priority=["u1-u2"], deadline="1 slot", **options)
    by_priority, at_random = result.rows
    # Under priority the second type is served at once only if the first is absent.
    assert by_priority["within_deadline"] < at_random["within_deadline"] - 0.05
    entropy = -0.02 * math.log2(0.02) - 0.98 * math.log2(0.98)
    assert at_random["key_rate"] == pytest.approx(0.4 * (1 - 2 * entropy), rel=0.02)
    assert at_random["least_fidelity"] == pytest.approx(0.97)
    assert at_random["mean_fidelity"] == pytest.approx(0.985, abs=1e-3)
    with pytest.raises(ValueError, match="both given and varied"):
        simulate.sweep(switch, vary, policy="greedy")
    with pytest.raises(ValueError, match="not in use"):
        simulate.sweep(switch, {"policy": "greedy"}, priority=["u1"])


def test_curves_of_one_queue_and_their_file(tmp_path):
    options = {"policies": {"=mine": "max-weight"}, "seed": 0, "precision": 0.2}
    result = simulate.compare(QUEUE, loads=["80%", 0.5], out=tmp_path / "c.csv", **options)
    (curve,) = result.curves
    rates = 0.27 * np.array([0.5, 0.8])
    assert_holds(curve, "mean_wait", (2 - rates) / (2 * (0.27 - rates)), width=0.03)
    # The tail is nearly exponential.
    assert curve.tail_wait == pytest.approx(math.log(20) * curve.mean_wait, rel=0.1)
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert [float(row["tail_wait"]) for row in rows] == curve.tail_wait.tolist()
    assert rows[0]["policy"] == "'=mine"
    figure = simulate.plots.comparison(result)
    assert figure.axes[3].lines[0].get_ydata().tolist() == curve.tail_wait.tolist()


@pytest.mark.parametrize("policy", ["priority", lambda queues, _: np.flatnonzero(queues)[:1]])
def test_every_wait_is_that_of_a_plain_replay(policy):
    counts = np.random.default_rng(0).poisson([0.5, 0.4], (4000, 2))
    counts[-400:] = 0  # Every queue empties.
    lines, waits = ([], []), ([], [])
    for now, arriving in enumerate(counts):
        if (request := 0 if lines[0] else 1 if lines[1] else None) is not None:
            waits[request].extend([now - lines[request].pop(0)] * (now >= 800))
        for line, number in zip(lines, arriving, strict=True):
            line.extend([now] * number)
    switch = Switch.from_arrays([1.0], [(0,), (0,)])
    options = {"percentiles": [37, 90, 100], "deadline": "4 slots", "policy": policy, "seed": 0}
    result = simulate.run(switch, arrivals=counts, **options)
    shares = [np.mean(np.array(each) <= 4) for each in waits]
    assert result.within_deadline == pytest.approx(shares, rel=1e-12)
    for key, found in result.wait_percentiles.items():
        assert list(found) == [np.percentile(w, int(key), method="inverted_cdf") for w in waits]
