"""Certificates of answers found by window policies."""

import base64
import json
import zlib

import brute_force
import numpy as np
import pytest
from families import any_switch, city, random_switch, seeds, symmetric
from hypothesis import given, settings
from tolerance import near

import capacity
from capacity import InputError, LimitError
from capacity.certificates import kinds
from capacity.lp.groups import group_of
from capacity.lp.methods import servable
from capacity.lp.models.window.hubs import hub_cut
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.models.window.relaxations import SingleClassWitness, tabulated_witnesses

PURIFIED = {"purification.protocol": "dejmps", "purification.target": 0.85, "fidelity": 0.9}
LARGE = {
    "pairs": lambda: city(30, 0.5),
    "channels": lambda: city(6, 0.3, gravity=True, channels=100),
    "purified": lambda: city(8, 0.5, gravity=True, channels=30).with_settings(PURIFIED),
    "memories": lambda: city(30, 0.002, memories=8),
    "swaps": lambda: city(30, 0.5, gravity=True, max_swaps=2),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("windows") / "proof.json"


def written(switch, path, **options):
    capacity.save_certificate(capacity.margin(switch, **options), path)
    return json.loads(path.read_text())


def verified(document, path):
    path.write_text(json.dumps(document))
    return capacity.verify(path)


def window_policy(document):
    policies = (policy for policy in document["schedule"][0]["turns"] if policy["kind"] == "window")
    return max(policies, key=lambda policy: policy["share"])


@settings(max_examples=settings().max_examples // 2)
@given(switch=any_switch())
def test_every_small_answer_verifies(path, switch):
    assert verified(written(switch, path, method="window"), path).reason is None


@pytest.mark.parametrize("switch", LARGE.values(), ids=LARGE)
def test_a_large_answer_verifies_and_no_better_claim_does(path, switch):
    document = written(switch(), path, gap=0.3)
    assert document["format"] == 2
    assert verified(document, path).arithmetic == "floating-point"
    assert verified(document, path).valid
    for key, factor in (("lower", 1 + 1e-8), ("upper", 1 - 1e-8)):
        assert key in verified(document | {key: document[key] * factor}, path).reason


@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds)
def test_each_witness_proves_the_solvers_bound_which_is_above_h(seed):
    switch = random_switch(seed, hardware=True, most_links=5, most_types=5)
    group = group_of(switch, servable(switch))
    oracle = WindowOracle(group)
    bundled, weights = oracle.bundled, np.random.default_rng(seed).random(len(group.requests)) + 0.1
    tabled = [
        each for work in (30, 300, 1e6) for each in tabulated_witnesses(bundled, weights, work)
    ]
    cuts = [oracle.cut_along(0 * weights, weights)]
    cuts += [hub_cut(bundled, weights)] if group.memories else []
    pairs = [(weights, each) for each in (SingleClassWitness(bundled), *tabled)]
    for w, witness in pairs + [(cut.weights, cut.witness) for cut in cuts]:
        entry = json.loads(json.dumps(witness.entry()))
        positive = {i: x for i, x in zip(group.requests, w.tolist(), strict=True) if x}
        bound = float(kinds.WITNESSES[entry.pop("kind")].check(switch, positive, entry).bound)
        assert bound <= witness.bound(w, bundled.distributions) * (1 + 1e-13)
        assert bound >= brute_force.support(switch, group.spread(w)) * (1 - 1e-13)


def with_moves(policy, code):
    count = len(zlib.decompress(base64.b64decode(policy["moves"]))) // 2
    data = zlib.compress(np.full(count, code, dtype="<u2").tobytes())
    policy["moves"] = base64.b64encode(data).decode()


FLAWS = {
    "serves no type": lambda d, policy: with_moves(policy, 3 << policy["width"]),
    "more than it can hold": lambda d, policy: with_moves(policy, 1 << 15),
    "each part of each bundle once": lambda d, policy: policy["visits"].append(1),
    "in two bundles": lambda d, policy: policy["bundles"][0].extend(policy["bundles"][1]),
    "does not try": lambda d, policy: policy["tried"].pop(),
    "more pairs than it has": lambda d, policy: policy.update(parts=[[[0.1, 0.9]]] * 30),
    "passes max_swaps": lambda d, policy: d["switch"].update(max_swaps=1),
    "too few of a pool": lambda d, policy: d["witness"].update(each=[2, 1]),
    "not in one pool": lambda d, policy: d["witness"]["pools"][0].append(2),
    "share a link": lambda d, policy: d["schedule"][0]["turns"].append(
        {"kind": "packing", "share": 0, "requests": [0, 1]}
    ),
}


@pytest.mark.parametrize(("reason", "spoil"), FLAWS.items(), ids=FLAWS)
def test_a_flaw_is_named(path, reason, spoil):
    document = written(city(30, 0.5), path, gap=0.3)
    spoil(document, window_policy(document))
    assert reason in verified(document, path).reason


@pytest.mark.parametrize(
    ("change", "message"),
    [({"moves": "?"}, "moves must"), ({"width": 1}, "moves must hold"), ({"width": 12}, "limit")],
)
def test_a_malformed_window_is_refused(path, change, message):
    document = written(city(30, 0.5), path, gap=0.3)
    window_policy(document).update(change)
    with pytest.raises(InputError, match=message):
        verified(document, path)


def test_one_past_the_size_limit_is_refused_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr("capacity.certificates.writing.MAX_MEGABYTES", 0.01)
    result = capacity.margin(symmetric(30, 0.5), gap=0.1)
    with pytest.raises(LimitError, match=r"limit.*--gap"):
        capacity.save_certificate(result, tmp_path / "proof.json")
    assert not list(tmp_path.iterdir())
    assert result.upper == near(7.25)
