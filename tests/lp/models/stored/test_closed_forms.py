"""Rounds of filling, the bounds that need no MDP, and the time limit."""

import json
import math
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import brute_force
import numpy as np
import pytest
from clock import ticking
from families import stored_switch
from tolerance import near

import capacity
import simulate
from capacity import Link, Request, Switch
from capacity.certificates.stored_renewal import partners_bound, refill_bound
from capacity.lp.groups import group_of
from capacity.lp.models.stored import filling, policy_iteration, single_class
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.link_arrays import LinkArrays


def one_request(p, **keys):
    return Switch.from_arrays(p, [range(len(p))], 1, [1]).with_settings(**keys)


def slope(links, types=None, **keys):
    p = [1e-3 * (1 - j / (2 * links - 2)) for j in range(links)]
    types = types or list(combinations(range(links), 2))
    return Switch.from_arrays(p, types, 0.5, [1e-3 / links] * len(types)).with_settings(**keys)


def bounds_alone(switch):
    group = group_of(switch, range(len(switch.requests)))
    return single_class.StoredSingleClass(Decomposition(group), policy_iteration.MDPSolver())


def verdict_on(result, folder, alter=lambda document: None):
    capacity.save_certificate(result, path := folder / "proof.json")
    alter(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    return capacity.verify(path)


@pytest.fixture
def no_mdps(monkeypatch):
    monkeypatch.setattr(single_class, "overdue", lambda: True)


@pytest.mark.parametrize(("links", "rate"), [(20, 0.225910041), (35, 0.198983850)])
def test_one_request_is_served_once_in_the_longest_of_its_links_waits(links, rate, tmp_path):
    found = capacity.margin(one_request([0.6] * links, buffer=1))
    assert (found.lower, found.upper) == (near(rate), near(rate))
    assert verdict_on(found, tmp_path).valid


@pytest.mark.parametrize("p", [1e-3, 1e-7])
def test_one_request_of_61_rare_links(p):
    # Inclusion and exclusion, which is harmless in exact arithmetic.
    down = 1 - Fraction(p)
    wait = sum((-1) ** (k + 1) * math.comb(61, k) / (1 - down**k) for k in range(1, 62))
    found = capacity.margin(one_request([p] * 61, buffer=1))
    assert found.lower <= 1 / wait <= found.upper <= found.lower * (1 + 1e-7)


def test_sums_in_long_blocks_stay_on_their_own_sides():
    p = np.array([0.002, 0.01, 0.3, 1.0])
    rate = 1 / (1 - (1 - (1 - p) ** np.arange(30_000)[:, None]).prod(axis=1)).sum()
    switch = one_request(p, buffer=1)
    links = LinkArrays.of(group_of(switch, [0]))
    for blocks in (1, 3, 40, 700):
        limit = filling.refill_inequality(0, links, blocks)
        entry = {key: value for key, value in limit.reason.items() if key != "by"}
        assert filling.best_round(links, blocks).swaps <= rate
        assert rate <= refill_bound(switch, entry)[1] <= limit.bound


def test_a_memory_beside_a_photon_is_solved_exactly(tmp_path):
    p, cutoff = 1e-6, 10**6
    links = [Link("memory", p, cutoff=f"{cutoff} slots"), Link("photon", p)]
    found = capacity.margin(Switch(links, [Request(["memory", "photon"], rate=1e-7)]))
    assert (round(found.lower, 4), round(found.upper, 4)) == (3.8730, 3.8730)
    assert verdict_on(found, tmp_path).valid


@pytest.mark.parametrize(
    ("switch", "achieved"),
    [
        (slope(10, cutoff="100 slots"), 0.1604),
        (slope(20, [(0, j) for j in range(1, 20)], lifetime="100 slots"), 0.3849),
    ],
)
def test_short_storage_is_bounded_near_what_one_waiting_pair_achieves(switch, achieved, no_mdps):
    cut = bounds_alone(switch).cheap_cut(0 * switch.rates, switch.rates)
    assert achieved < cut.step_length(0 * switch.rates, switch.rates) < 1.35 * achieved


@pytest.mark.parametrize("seed", range(20))
def test_no_closed_form_crosses_the_brute_force(seed, no_mdps):
    switch = stored_switch(seed)
    alone, unit = bounds_alone(switch), np.eye(len(switch.requests))
    for i in range(len(switch.requests)):
        if not alone.decomposition.stateless[i]:
            alone._sum_finely(i)
        most = brute_force.support(switch, unit[i]) / switch.q[i]
        assert alone._rounds[i].swaps <= most * (1 + 1e-7)
        assert most <= alone.inequalities[i].bound * (1 + 1e-7)
    for limit in alone.link_inequalities:
        if limit.reason["by"] == "partners":
            entry = {key: limit.reason[key] for key in ("link", "partners")}
            requests, bound = partners_bound(switch, entry)
            most = brute_force.support(switch, unit[requests].sum(axis=0) / switch.q)
            assert set(limit.requests) <= set(requests)
            assert most * (1 - 1e-7) <= bound <= limit.bound


MIXED = Switch(
    [
        *(Link(f"m{j}", 0.1 + j / 100, cutoff="40 slots") for j in range(20)),
        Link("photon", 0.2),
        Link("store", 0.5, buffer="unlimited"),
    ],
    [Request([*(f"m{j}" for j in range(20)), "photon", "store"], 0.8, 0.01)],
)


def with_no_search(switch):
    with ticking():
        return capacity.margin(switch, time_limit=0.5)


def test_the_simulator_serves_what_rounds_of_filling_are_proved_to(tmp_path):
    found = with_no_search(MIXED)
    assert verdict_on(found, tmp_path).valid
    run = simulate.run(MIXED, [0.5], policy=found.schedule, slots=400_000, seed=0)
    # Some 4,000 requests are served, so 5% is over three standard errors.
    assert run.throughput[0] == pytest.approx(found.boundary[0], rel=0.05)


def on_the_round(**changes):
    return lambda document: document["schedule"][0]["turns"][0].update(changes)


def on_the_first_link(**keys):
    return lambda document: document["switch"]["links"]["m0"].update(keys)


@pytest.mark.parametrize(
    ("alter", "reason"),
    [
        (on_the_round(extra_slots=41), "past its cutoff"),
        (on_the_round(holders=[20]), "past its cutoff"),
        (on_the_round(holders=[21]), "no use for"),
        (on_the_round(tried=[0]), "without all of its links"),
        (on_the_first_link(cutoff="20 slots"), "past its cutoff"),
    ],
)
def test_an_altered_round_is_rejected(alter, reason, tmp_path):
    found = with_no_search(MIXED)
    assert reason in verdict_on(found, tmp_path, alter).reason


def test_a_second_memory_voids_the_time_to_refill(tmp_path):
    def add_memory(document):
        next(iter(document["switch"]["links"].values()))["buffer"] = 2

    found = capacity.margin(one_request([0.6] * 20, buffer=1))
    assert "do not prove a bound" in verdict_on(found, tmp_path, add_memory).reason


def test_the_rate_of_rounds_is_differentiated_in_each_link():
    switch = one_request([0.3] + [0.6] * 19, buffer=1)
    slots = np.arange(200)

    def rate(p):
        return 1 / (1 - (1 - (1 - p) ** slots) * (1 - 0.4**slots) ** 19).sum()

    slopes = bounds_alone(switch).policy(0).swap_slopes()
    assert slopes[0] == pytest.approx((rate(0.3001) - rate(0.2999)) / 0.0002, rel=1e-4)


@pytest.fixture
def mdps_built(monkeypatch):
    built, real = [], policy_iteration.MDP
    monkeypatch.setattr(policy_iteration, "MDP", lambda spec: built.append(spec) or real(spec))
    return built


@pytest.mark.parametrize(
    "switch",
    [
        slope(25, cutoff="1000 slots", buffer=2),
        slope(60, [(j, j + 1) for j in range(0, 60, 2)], cutoff="1000 slots"),
    ],
    ids=["many types", "many groups"],
)
def test_no_mdp_is_started_after_the_time_limit(switch, mdps_built, tmp_path):
    with ticking():
        found = capacity.margin(switch, time_limit=6)
    assert len(mdps_built) <= 2
    assert found.timed_out
    assert 0 < found.lower < found.upper
    assert verdict_on(found, tmp_path).valid


def test_policy_iteration_that_is_cut_short_still_proves_its_bounds(tmp_path):
    switch = slope(7, lifetime="1000 slots")
    exact = capacity.margin(switch).scale
    solver = capacity.Solver(switch)
    with ticking():
        solver.margin(gap=0.99)
        found = solver.margin(time_limit=12)
    assert found.timed_out
    assert found.lower <= exact <= found.upper
    assert verdict_on(found, tmp_path).valid
    assert solver.margin().scale == near(exact)


def test_a_solver_that_ran_out_of_time_answers_the_next_question_in_full():
    solver = capacity.Solver(slope(3, lifetime="1000 slots"))
    with ticking():
        assert solver.margin(time_limit=1).timed_out
    assert solver.margin().converged


@pytest.mark.parametrize("kind", ["fill", "partners"])
def test_a_saved_certificate_of_format_3(kind):
    assert capacity.verify(Path(__file__).parents[3] / f"saved/certificate-3-{kind}.json").valid
