"""Certificates of `stepwise` networks: true ones verify, and none of a false claim does."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from networks import chain, dumbbell, grid, mesh, numbered

import capacity
from capacity import InputError

STEPWISE = {"swapping": "stepwise"}
SPUR = {(0, 1): 0.01, (1, 2): 1, (2, 3): 1, (3, 4): 0.01, (2, 5): 1}


def with_keys(network, **keys):
    return replace(network, requests=[replace(each, **keys) for each in network.requests])


# Each margin is a closed form, or from an independent LP.
KNOWN = {
    "chain": (chain(4, **STEPWISE), 0.9 * 0.6**2),
    "long and rare": (chain(32, p=1e-7, q=0.5, **STEPWISE), 1e-7 * 0.5**5),
    "perfect swaps": (chain(6, p=0.3, q=1, **STEPWISE), 0.3),
    "listed route": (with_keys(chain(4, **STEPWISE), max_hops=4), 0.9 * 0.6**2),
    "grid": (grid([(0, 8), (2, 6)], **STEPWISE), 0.729),
    "three users": (grid([(0, 2, 7)], **STEPWISE), 1.0206),
    "max_swaps": (dumbbell(**STEPWISE).with_settings({"channels": 4, "2.max_swaps": 1}), 0.4),
    "spur": (
        numbered(SPUR, [(0, 4)], 0, **STEPWISE).with_settings(
            {"1.q": 0.9, "2.q": 0.1, "3.q": 0.9, "5.q": 1}
        ),
        0.009,
    ),
    "mesh": (mesh(5), 4.116493894e-4),
}


@pytest.fixture
def certified(tmp_path):
    def certify(network, **options):
        capacity.save_certificate(capacity.margin(network, **options), tmp_path / "proof.json")
        return json.loads((tmp_path / "proof.json").read_text())

    return certify


@pytest.fixture
def verify(tmp_path):
    def verified(document):
        (tmp_path / "changed.json").write_text(json.dumps(document))
        return capacity.verify(tmp_path / "changed.json")

    return verified


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "generate") for name in KNOWN), ("three users", "enumerate"), ("spur", "enumerate")],
)
def test_a_certificate_proves_the_known_margin(name, method, certified, verify):
    network, margin = KNOWN[name]
    verdict = verify(certified(network, method=method))
    assert verdict.valid, verdict.reason
    assert (verdict.lower, verdict.upper) == pytest.approx((margin, margin), rel=1e-7, abs=0)
    assert verdict.all_routes == (name != "listed route")


def test_a_margin_from_a_start_is_proved(certified, verify):
    verdict = verify(certified(dumbbell(**STEPWISE), direction=[1, 0], start=[0, 0.1]))
    assert verdict.valid, verdict.reason
    assert verdict.lower == pytest.approx(2 * 0.224 - 0.1)


def numbers_in(entry):
    """Yield the list or table, and the place in it, of every number."""
    for place, value in entry.items() if isinstance(entry, dict) else enumerate(entry):
        if isinstance(value, dict | list):
            yield from numbers_in(value)
        else:
            yield entry, place


@pytest.mark.parametrize("name", [name for name in KNOWN if name not in ("mesh", "long and rare")])
def test_no_change_to_the_evidence_proves_a_false_bound(name, certified, verify):
    network, margin = KNOWN[name]
    true, rng = certified(network), np.random.default_rng(0)
    for attempt in range(30):
        forged = copy.deepcopy(true)
        if attempt % 2:
            forged["upper"], evidence = margin * 0.99, [forged["witness"], forged["weights"]]
        else:
            forged["lower"], evidence = margin * 1.01, forged["schedule"]
            forged["service"] = [rate * 1.02 for rate in forged["service"]]
            for turn in (turn for group in evidence for turn in group["turns"]):
                turn["served"] = [[request, rate * 1.02] for request, rate in turn["served"]]
        places = list(numbers_in(evidence))
        for k in rng.choice(len(places), attempt // 10):
            entry, place = places[k]
            is_position = isinstance(entry[place], int)
            entry[place] = int(rng.integers(4)) if is_position else entry[place] * rng.uniform(0, 2)
        try:
            assert not verify(forged).valid
        except InputError:
            continue


@pytest.fixture
def by_hand(certified):
    """Two links of p = 1/2 and a swap of q = 1/2 serve 1/4. The first link's price proves it."""
    document = certified(chain(2, p=0.5, q=0.5, **STEPWISE))
    turn = {"share": 1, "served": [[0, 0.25]], "made": [[0, 0.5], [1, 0.5]]}
    turn |= {"swaps": [[0, 1, 2, 0.5]], "fusions": [], "path_swaps": [], "routes": []}
    return document | {
        "lower": 0.25,
        "upper": 0.25 + 1e-12,
        "service": [0.25],
        "schedule": [{"links": [0, 1], "requests": [0], "turns": [turn]}],
        "witness": {"link_prices": [[0, 1]], "node_prices": []},
    }


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, None),
        ({"swaps": [[0, 1, 2, 0.49]]}, "a store gives more than it gets"),
        ({"made": [[0, 0.5]]}, "a store gives more than it gets"),
        ({"swaps": [[0, 0, 2, 0.5]]}, "three different nodes"),
        ({"made": [[0, 0.5], [1, 1.0]]}, "less than `lower` needs"),
        ({"routes": [[0, [0], 0.25]]}, "a request leaves its routes"),
        ({"path_swaps": [[[0], [0], 0.1]]}, "are not a path"),
    ],
)
def test_each_flaw_in_a_schedule_is_named(change, reason, by_hand, verify):
    by_hand["schedule"][0]["turns"][0].update(change)
    verdict = verify(by_hand)
    assert verdict.valid if reason is None else reason in verdict.reason


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"link_prices": []}, "costs nothing"),
        ({"node_prices": [[1, 5]]}, "a node without max_swaps has a price"),
        ({"link_prices": [[0, 1e-320]]}, "costs nothing"),
    ],
)
def test_each_flaw_in_the_prices_is_named(change, reason, by_hand, verify):
    by_hand["witness"].update(change)
    assert reason in verify(by_hand).reason


def test_prices_that_overflow_prove_nothing(by_hand, verify):
    by_hand["witness"]["link_prices"] = [[0, 1.7e308], [1, 1.7e308]]
    assert not verify(by_hand | {"upper": 0.2}).valid
