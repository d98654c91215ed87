"""A piece of a proof is refused on hardware that it was not made for."""

import json
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from families import CASES

import capacity
from capacity import Link, Network, Node, Purification, Request, Switch
from capacity.certificates import kinds
from capacity.certificates.checks import FlawError
from capacity.certificates.window_service import _sum_is_dominated


def verified(document, tmp_path):
    (tmp_path / "proof.json").write_text(json.dumps(document))
    return capacity.verify(tmp_path / "proof.json")


def forged(name):
    return json.loads((CASES / f"forged-{name}.json").read_text())


@pytest.mark.parametrize(
    "witness",
    [
        {"kind": "trials", "bundles": [[0], [1]]},
        {"kind": "hubs", "bundles": [[0, 1]], "requests": [[0]], "shares": [[1]]},
    ],
)
def test_a_witness_for_one_pair_a_link_is_refused_on_channels(tmp_path, witness):
    """It claims 0.88, and the least of two Binomial(4, ½) counts has a mean of 1.453125."""
    verdict = verified(forged("trials") | {"witness": witness}, tmp_path)
    assert "not valid for hardware with several pairs on a link" in verdict.reason


def test_a_stored_policy_cannot_escape_memories(tmp_path):
    """It claims 1.24, and two memories serve 0.25 of the 0.3 that are asked."""
    verdict = verified(forged("stored-turn"), tmp_path)
    assert verdict.reason == "the schedule needs more memories"


def test_an_upper_bound_of_zero_cannot_come_from_underflow(tmp_path):
    switch = {"links": dict.fromkeys("abc", 1e-150), "requests": [{"users": "all"}]}
    claim = {"switch": switch, "witness": {"kind": "apart"}, "schedule": [], "service": [0]}
    assert "as low as `upper`" in verified(forged("trials") | claim | {"upper": 0}, tmp_path).reason


def test_a_low_upper_bound_cannot_come_from_underflow_in_one_cut_of_a_sum(tmp_path):
    """The margin is 1e-30. In the cut, each type's weight × rate is too small for a double."""
    requests = [{"users": ["d"]}, {"users": ["a", "b", "c"]}]
    switch = {"links": dict.fromkeys("abc", 1e-150) | {"d": 1e-30}, "requests": requests}
    cut = {"requests": [0, 1], "weights": [1e-300, 1], "witness": {"kind": "subsets"}}
    claim = {"switch": switch, "witness": {"kind": "sum", "cuts": [cut]}, "schedule": []}
    claim |= {"lower": 0, "upper": 1e-100, "direction": [1, 0], "weights": [1, 0]}
    claim |= {"from": [0, 0], "service": [0, 0]}
    verdict = verified(forged("trials") | claim, tmp_path)
    assert verdict.reason == "the weights do not prove a bound as low as `upper`"


def test_a_key_that_is_added_later_is_refused_once_it_is_set(paper):
    @dataclass(frozen=True)
    class LaterLink(Link):
        crosstalk: float = 0.0

    def with_crosstalk(crosstalk):
        return replace(paper, links=(LaterLink("alice", 0.7, crosstalk), *paper.links[1:]))

    kinds.require_known_keys(with_crosstalk(0.0))
    with pytest.raises(FlawError, match="no kind of proof is valid for a switch with crosstalk"):
        kinds.require_known_keys(with_crosstalk(0.1))


def test_every_key_of_today_is_accounted_for():
    parts = (Switch, Network, Link, Node, Request, Purification)
    keys = {field.name for part in parts for field in fields(part)}
    assert keys == kinds.KNOWN_KEYS


@pytest.mark.parametrize("p", [1e-7, 1e-3, 0.3, 0.5, 0.999, 1])
@pytest.mark.parametrize("channels", [2, 7, 100, 1000])
def test_a_links_own_channels_are_accepted_as_parts_and_no_better_ones(p, channels):
    switch = Switch([Link("a", p, channels=channels)], [Request(["a"])])
    supply, coin = switch.supplies[0].distribution, np.array([1 - p, p])
    assert _sum_is_dominated([coin] * channels, supply)
    assert not _sum_is_dominated([coin] * (channels + 1), supply)
