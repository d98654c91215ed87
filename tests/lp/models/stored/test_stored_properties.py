"""What must hold of any switch that keeps pairs."""

from dataclasses import replace

import brute_force
import numpy as np
import pytest
from families import city, random_switch, seeds, stored_switch, symmetric
from hypothesis import given, settings
from hypothesis import strategies as st
from tolerance import near

import capacity
from capacity import Link, Request, Switch
from capacity.lp.models.stored import subproblems

few = settings(max_examples=settings().max_examples // 3)
switches = st.builds(stored_switch, seeds, tiny=st.booleans())


def scale(switch, method="generate"):
    result = capacity.margin(switch, method=method)
    assert result.upper == near(result.lower)
    return result.scale


def with_links(switch, **keys):
    return replace(switch, links=[replace(link, **keys) for link in switch.links])


@few
@given(seeds)
def test_both_methods_agree_with_the_slot_written_out_pair_by_pair(seed):
    switch = stored_switch(seed)
    expected = brute_force.margin(switch, switch.rates)
    assert scale(switch) == near(expected)
    assert scale(switch, "enumerate") == near(expected)


@few
@given(seeds, st.booleans())
def test_a_cutoff_of_0_is_the_papers_model(seed, tiny):
    switch = random_switch(seed, hardware=True, tiny=tiny)
    assert scale(switch.with_settings(cutoff="0 slots", lifetime="9 slots")) == near(scale(switch))


@few
@given(switches, st.sampled_from(["buffer", "lifetime", "cutoff"]))
def test_more_storage_never_lowers_the_margin(switch, key):
    def improved(link):
        value = getattr(link, key)
        if value in (None, "unlimited"):
            return link
        more = value + 1 if key == "buffer" else f"{2 * float(value.split()[0])} slots"
        return replace(link, **{key: more})

    better = replace(switch, links=list(map(improved, switch.links)))
    assert scale(better) >= scale(switch) * (1 - 1e-7)


@few
@given(switches)
def test_the_margin_lies_between_keeping_nothing_and_keeping_everything(switch):
    least = scale(with_links(switch, cutoff="0 slots"))
    pairs_made = np.array([supply.mean for supply in switch.supplies])
    swaps = switch.rates / switch.q
    pairs_wanted = np.zeros(len(switch.links))
    for links, rate in zip(switch.request_links, swaps, strict=True):
        pairs_wanted[list(links)] += rate
    most = 1 / max((pairs_wanted / pairs_made).max(), swaps.sum() / (switch.max_swaps or np.inf))
    assert least * (1 - 1e-7) <= scale(switch) <= most * (1 + 1e-7)
    if all(link.buffer is None or link.channels == 1 for link in switch.links if not link.pairs):
        endless = scale(with_links(switch, buffer="unlimited", lifetime=None, cutoff=None))
        assert endless >= most * (1 - 1e-7)


def short_cutoffs(seed):
    """Cutoffs that are short enough to solve exactly, and long enough to aggregate time."""
    rng = np.random.default_rng(seed)
    links = [
        Link(
            f"u{j}",
            10 ** rng.uniform(-2.5, -0.2),
            cutoff=f"{rng.choice([0, 2, 7, 11, 14] if j else [11, 14])} slots",
            buffer=int(rng.integers(1, 4)) if j == 1 else None,
            lifetime=f"{rng.uniform(3, 30)} slots" if rng.random() < 0.3 else None,
        )
        for j in range(3)
    ]
    types = [("u0", "u1"), ("u0", "u2"), ("u0", "u1", "u2"), ("u1", "u2")][: rng.integers(1, 5)]
    requests = [Request(users, rng.uniform(0.5, 1), rng.uniform(0.001, 0.01)) for users in types]
    return Switch(links, requests, max_swaps=1 if rng.random() < 0.3 else None)


@settings(max_examples=settings().max_examples // 6)
@given(seeds)
def test_restrictions_and_relaxations_bracket_the_exact_margin_and_verify(tmp_path, seed):
    switch = short_cutoffs(seed)
    exact = scale(switch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subproblems, "EXACT_WORK", 0)
        patch.setattr(subproblems, "_FINEST_WORK", 3e3)
        found = capacity.margin(switch)
    assert found.lower <= exact * (1 + 1e-7)
    assert found.upper >= exact
    capacity.save_certificate(found, tmp_path / "proof.json")
    verdict = capacity.verify(tmp_path / "proof.json")
    assert verdict.valid, verdict.reason


def test_the_bounds_meet_where_purification_can_never_fill_a_buffer():
    hardware = {"a": (0.73, 2, 0.914), "b": (0.155, 3, 0.91), "c": (0.41, 2, 0.926)}
    links = [Link(k, p, channels=n, buffer=n, fidelity=f) for k, (p, n, f) in hardware.items()]
    requests = [Request(list(users)) for users in ("ab", "ac", "bc")]
    switch = Switch(links, requests, purification=capacity.Purification("dejmps", 0.85))
    direction = np.array([0.037, 0.426, 0.055])
    found = capacity.margin(switch, direction)
    assert found.converged
    assert found.scale == near(brute_force.margin(switch, direction))


def test_the_enumerated_schedule_does_not_rest_in_a_buffer_that_cannot_be_filled():
    links = [Link("a", 0.211), Link("b", 0.7086, channels=3, buffer=3, fidelity=0.9, rounds=1)]
    requests = [Request(["a", "b"], 0.668, 0.133), Request(["a"], 0.928, 0.107)]
    purification = capacity.Purification("dejmps", 0.85)
    switch = Switch(links, requests, max_swaps=1, purification=purification)
    assert scale(switch, "enumerate") == near(brute_force.margin(switch, switch.rates))


def test_teams_of_links_come_near_the_exact_margin(monkeypatch, tmp_path):
    switch = city(7, 0.001, lifetime="2000 slots")
    exact = scale(switch)
    monkeypatch.setattr(subproblems, "EXACT_WORK", 0)
    monkeypatch.setattr(subproblems, "_FINEST_WORK", 100)
    monkeypatch.setattr("capacity.lp.models.stored.teams._SIZES", (3, 4))
    monkeypatch.setattr("capacity.lp.models.stored.searches._VISITS", 4)
    found = capacity.margin(switch, gap=0.5)
    assert exact / 2 <= found.lower <= exact <= found.upper
    capacity.save_certificate(found, tmp_path / "proof.json")
    assert capacity.verify(tmp_path / "proof.json").valid


def test_a_switch_too_large_for_any_mdp_gets_a_verdict_only_where_it_is_proved():
    # Two links alone serve 2p/3 or less, and no link gives more than its p pairs.
    switch = symmetric(24, 0.01).with_settings(buffer=1)
    total = 24 * 0.01 / 2
    assert capacity.check(switch, switch.rates * 0.5 * total, quick=True).feasible is True
    assert capacity.check(switch, switch.rates * 1.01 * total, quick=True).feasible is False
    close = capacity.check(switch, switch.rates * 0.999 * total, time_limit=0.3)
    assert (close.feasible, close.status) == (None, "undecided")
