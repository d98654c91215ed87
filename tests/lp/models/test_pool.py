"""Stored pairs in a pool of memories: known values, bounds at size, certificates and refusals."""

import json
from itertools import combinations

import brute_force
import numpy as np
import pytest
from families import pooled_switch
from tolerance import near

import capacity
from capacity import InputError, LimitError, Link, Purification, Request, Switch
from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import group_of
from capacity.lp.models.pool import divisions, search
from capacity.lp.models.registry import model_of
from capacity.lp.models.stored.model import StoredModel


def all_pairs(chances, memories, **keys):
    links = [Link(f"u{j}", p, **keys) for j, p in enumerate(chances)]
    requests = [Request([a.name, b.name], rate=0.01) for a, b in combinations(links, 2)]
    return Switch(links, requests, memories=memories)


def certificate_of(found, folder):
    capacity.save_certificate(found, folder / "proof.json")
    return json.loads((folder / "proof.json").read_text())


def verdict_on(certificate, folder):
    (folder / "proof.json").write_text(json.dumps(certificate))
    return capacity.verify(folder / "proof.json")


CHANNELS = all_pairs([0.03, 0.01, 0.02], 4, channels=4, lifetime="40 slots")

# From an independent LP over the whole MDP: the margin, and that of the best fixed divisions.
KNOWN = {
    "cutoff": (all_pairs([0.1] * 4, 3, cutoff="5 slots"), 1.719818122, 1.719818122),
    "uneven": (all_pairs([0.2, 0.1, 0.05, 0.02], 3, lifetime="30 slots"), 0.644627368, 0.635290951),
    "channels": (CHANNELS, 0.812857432, 0.723358804),
}


@pytest.mark.parametrize(("switch", "exact", "divided"), KNOWN.values(), ids=KNOWN)
def test_known_margins(switch, exact, divided, tmp_path):
    listed = capacity.margin(switch, method="enumerate")
    assert (listed.lower, listed.upper) == near((exact, exact), 1e-8)
    bounded = capacity.margin(switch)
    assert bounded.lower == near(divided, 1e-7)
    assert 0.85 * exact <= bounded.lower <= listed.upper <= bounded.upper
    certificate = certificate_of(bounded, tmp_path)
    assert certificate["format"] == 3
    assert verdict_on(certificate, tmp_path).valid


def test_enumerate_is_exact_where_links_are_rare_and_a_pair_can_wait_for_ever():
    """Some of its policies have several recurrent classes."""
    switch = pooled_switch(9, tiny=True)
    found = capacity.margin(switch, method="enumerate")
    assert (found.lower, found.upper) == near((brute_force.margin(switch, switch.rates),) * 2, 1e-5)


def test_the_brute_force_gives_a_known_margin():
    assert brute_force.margin(CHANNELS, CHANNELS.rates) == near(0.812857432, 1e-8)


def test_a_pool_binds_by_what_links_can_hold_and_not_by_their_channels():
    def model_with(memories, **keys):
        return type(model_of(group_of(all_pairs([0.1] * 3, memories, **keys), range(3))))

    assert model_with(6, buffer=2) is StoredModel is not model_with(5, buffer=2)
    short = {"buffer": "unlimited", "cutoff": "2 slots"}
    assert model_with(9, **short) is StoredModel is not model_with(8, **short)
    assert model_with(10_000, buffer="unlimited") is not StoredModel


def test_a_pool_that_cannot_bind_changes_nothing_and_no_smaller_one_verifies(tmp_path):
    ample, none = (all_pairs([0.3, 0.2, 0.1], m, buffer=2, lifetime="9 slots") for m in (6, None))
    found = capacity.margin(ample)
    assert (found.lower, found.upper) == (capacity.margin(none).lower, capacity.margin(none).upper)
    certificate = certificate_of(found, tmp_path)
    assert verdict_on(certificate, tmp_path).valid
    certificate["switch"]["memories"] = 5
    assert "more memories" in verdict_on(certificate, tmp_path).reason


@pytest.mark.parametrize(
    ("keys", "pairs_a_memory"),
    [
        ({"p": 0.2, "channels": 4}, 0.2),
        ({"pairs": [0.5, 0.1, 0.4]}, 0.5),
        # Two memories make two pairs with chance 1/4 and three with 1/2. Four make 3/4 of a couple.
        ({"p": 0.5, "channels": 4, "fidelity": 1.0, "rounds": 1}, 0.75 / 4),
    ],
    ids=["channels", "pairs", "purified"],
)
def test_one_user_requests_reach_the_bound_of_memory_time(keys, pairs_a_memory):
    links = [Link(name, buffer=4, **keys) for name in "abcd"]
    switch = Switch(
        links,
        [Request([name], rate=0.1) for name in "abcd"],
        memories=4,
        purification=Purification("dejmps", 0.9) if "rounds" in keys else None,
    )
    found = capacity.margin(switch)
    assert (found.lower, found.upper) == near((4 * pairs_a_memory / 0.4,) * 2, 1e-7)


@pytest.mark.parametrize("master_types", [1_000, 0], ids=["columns", "cover"])
def test_divisions_that_are_searched_for_come_near_the_best(master_types, monkeypatch, tmp_path):
    switch, exact, divided = KNOWN["uneven"]
    monkeypatch.setattr(divisions, "_FEW_DIVISIONS", 0)
    monkeypatch.setattr(search, "_MASTER_TYPES", master_types)
    found = capacity.margin(switch)
    assert (0.99 if master_types else 0.8) * divided <= found.lower <= exact <= found.upper
    assert verdict_on(certificate_of(found, tmp_path), tmp_path).valid


def test_slopes_are_differences_of_the_best_divisions_gain():
    weights = np.array([1.0, 0.6, 1.1])

    def priced(p):
        group = group_of(all_pairs([0.03, p, 0.02], 4, channels=4, lifetime="40 slots"), range(3))
        oracle = model_of(group).oracle(group)
        return oracle, oracle.price(weights).policy

    oracle, policy = priced(0.01)
    slopes = oracle.slopes(weights, PolicyMixture(oracle.group, (policy,), np.ones(1)))
    below, above = (weights @ priced(p)[1].service for p in (0.00999, 0.01001))
    assert slopes[1] == near((above - below) / 2e-5, 1e-4)


def test_a_plan_divides_no_more_than_the_pool():
    (plan,) = capacity.margin(CHANNELS).schedule.tables()
    assert len(plan.divisions) == len(plan.phases) > 1
    assert plan.divisions.sum(axis=1).max() == 4
    assert plan.shares.sum() == near(1)


def test_the_other_analyses_stay_inside_the_true_region():
    switch = all_pairs([0.3, 0.2, 0.1], 2, lifetime="9 slots")
    assert capacity.check(switch).feasible
    assert capacity.check(switch, 10 * switch.rates).feasible is False
    assert brute_force.margin(switch, capacity.allocate(switch).rates) >= 1 - 1e-8
    for vertex in filter(np.any, capacity.region(switch).vertices):
        assert brute_force.margin(switch, vertex) >= 1 - 1e-8
    # Two memories cannot serve this load, and three are all that the links can use.
    loaded = switch.with_settings(load=1.05 * brute_force.margin(switch, switch.rates))
    assert capacity.threshold(loaded, "memories").value == 3


@pytest.mark.parametrize(
    ("forge", "reason"),
    [
        (lambda proof, turn: proof["switch"].update(memories=3), "more memories"),
        (lambda proof, turn: turn.update(tried=turn["tried"][1:]), "without the memories"),
        (lambda proof, turn: turn.update(buffers=[1, 1, 1]), "cannot keep"),
        (lambda proof, turn: turn["schedule"]["turns"][0].update(share=1.5), "shares"),
        (lambda proof, turn: proof.update(upper=0.999 * proof["upper"]), "as low as `upper`"),
        (lambda proof, turn: proof["switch"].update(memories=5), "as low as `upper`"),
    ],
)
def test_a_forged_certificate_is_not_valid(forge, reason, tmp_path, honest):
    proof = json.loads(honest)
    forge(proof, proof["schedule"][0]["turns"][0])
    assert reason in verdict_on(proof, tmp_path).reason


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    return json.dumps(certificate_of(capacity.margin(CHANNELS), tmp_path_factory.mktemp("pool")))


def test_the_exact_schedule_is_neither_certified_nor_exported(tmp_path):
    found = capacity.margin(CHANNELS, method="enumerate")
    with pytest.raises(InputError, match="cannot be certified or exported"):
        capacity.save_certificate(found, tmp_path / "proof.json")
    with pytest.raises(InputError, match="cannot be certified or exported"):
        found.schedule.tables()


def test_enumerate_refuses_a_large_pool():
    with pytest.raises(LimitError, match='limits of the method "enumerate" for a pool'):
        capacity.margin(all_pairs([0.1] * 20, 16, buffer=2), method="enumerate")


def test_links_that_could_purify_in_turn_are_refused_and_never_called_unservable():
    links = [Link(name, 0.5, channels=2, fidelity=0.9, rounds=1, buffer=2) for name in "ab"]
    switch = Switch(
        links,
        [Request(["a", "b"], rate=0.01)],
        memories=3,
        purification=Purification("dejmps", 0.8),
    )
    assert brute_force.margin(switch, switch.rates) > 0
    with pytest.raises(LimitError, match=r"taking turns.*memories = 4"):
        capacity.margin(switch)
    assert capacity.margin(switch.with_settings(memories=2)).upper == 0
