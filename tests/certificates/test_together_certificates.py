"""Certificates of networks that swap together."""

import json
from pathlib import Path

import pytest
from networks import diamond, grid, numbered
from tolerance import near

import capacity
from capacity import InputError

BRIDGE = {(0, 1): 0.9, (0, 2): 0.6, (1, 2): 0.7, (1, 3): 0.5, (2, 3): 0.8}
NETWORK = numbered(BRIDGE, [(0, 3), (0, 2)], {1: 0.9, 2: 0.8})
SAVED = Path(__file__).parents[1] / "saved" / "certificate-3-together.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def written(network, path, **options):
    capacity.save_certificate(capacity.margin(network, **options), path)
    return json.loads(path.read_text())


def verified(document, path):
    path.write_text(json.dumps(document))
    return capacity.verify(path)


def test_a_saved_certificate_verifies():
    verdict = capacity.verify(SAVED)
    assert (verdict.valid, verdict.arithmetic, verdict.all_routes) == (True, "exact", True)
    assert verdict.lower == near(0.8646)
    assert "listed routes only" not in str(verdict)


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (NETWORK, {"method": "enumerate"}),
        (NETWORK, {"method": "window", "gap": 0.1}),
        (NETWORK, {"start": [0.1, 0.2]}),
        (NETWORK.with_settings(channels=2, max_swaps=1), {}),
        (diamond().with_settings({"0-1.lifetime": "5 slots", "2-3.buffer": "unlimited"}), {}),
        (diamond().with_settings(q=0), {}),
        (grid([(0, 24)], size=5), {}),
        (grid([(0, 24), (4, 20)], size=5), {"gap": 0.5}),
    ],
)
def test_an_answer_verifies_and_no_better_claim_does(network, options, path):
    document = written(network, path, **options)
    assert document["format"] == 3
    assert verified(document, path).reason is None
    assert not verified(document | {"lower": document["upper"] * 1.001 + 1e-9}, path).valid
    if document["lower"]:
        assert not verified(document | {"upper": document["lower"] * 0.999}, path).valid


def test_a_verification_says_when_routes_were_left_out(path):
    verdict = verified(written(NETWORK.with_settings(max_routes=2), path), path)
    assert (verdict.valid, verdict.to_dict()["all_routes"]) == (True, False)
    assert "holds for the listed routes only" in str(verdict)


def test_a_proof_that_drops_routes_is_rejected_for_the_whole_network(path):
    fewer = written(NETWORK.with_settings(max_routes=1), path)
    forged = fewer | {"switch": written(NETWORK, path)["switch"]}
    assert "routes listed for 0-3 are not those" in verified(forged, path).reason


def test_a_route_cannot_be_listed_twice(path):
    document = written(NETWORK, path)
    document["routes"].append(document["routes"][0])
    assert verified(document, path).reason == "a route is listed twice"


def test_changed_weights_are_rejected(path):
    document = written(NETWORK, path)
    document["weights"] = [0, 1]
    assert "as low as `upper`" in verified(document, path).reason


def test_a_cut_that_overlooks_a_route_is_rejected(path):
    document = written(diamond(), path)
    del document["witness"]["cuts"][0]
    assert "in none of the cuts" in verified(document, path).reason


def test_a_changed_split_is_rejected(path):
    document = written(diamond(), path)
    document["routes"][0][2] += 0.1
    document["routes"][1][2] -= 0.1
    assert "does not split 0-3 among its routes" in verified(document, path).reason


@pytest.mark.parametrize(("q", "flaw"), [(0.95, "as low as `upper`"), (0.85, "does not split")])
def test_a_changed_q_of_a_node_is_rejected(q, flaw, path):
    other = written(diamond().with_settings({"1.q": q}), path)["switch"]
    assert flaw in verified(written(diamond(), path) | {"switch": other}, path).reason


def test_a_malformed_route_is_an_error(path):
    with pytest.raises(InputError, match=r"routes\[0\].*the links must hold whole numbers under 4"):
        verified(written(diamond(), path) | {"routes": [[0, [7], 0.1]]}, path)
