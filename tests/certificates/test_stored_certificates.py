"""A true certificate for stored pairs verifies exactly, and an altered one does not."""

import json

import highspy
import pytest
from families import seeds, stored_switch, symmetric
from hypothesis import given, settings
from hypothesis import strategies as st

import capacity

few = settings(max_examples=settings().max_examples // 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def verify_altered(result, path, alter):
    capacity.save_certificate(result, path)
    document = json.loads(path.read_text())
    alter(document)
    path.write_text(json.dumps(document))
    return capacity.verify(path)


def policies(document):
    return document["schedule"][0]["turns"]


def tables(document):
    return [
        each
        for policy in policies(document)
        for phase in policy["phases"]
        for each in phase["tables"]
    ]


def inequalities(document):
    return [limit for limit in document["witness"]["limits"] if limit["by"] == "values"]


def raise_lower(document):
    document["lower"] *= 1 + 1e-6


def lower_upper(document):
    document["upper"] *= 1 - 1e-6


@few
@given(seeds, st.booleans(), st.sampled_from(["generate", "enumerate"]))
def test_every_certificate_verifies_and_no_tighter_one_does(path, seed, tiny, method):
    result = capacity.margin(stored_switch(seed, tiny=tiny and method == "generate"), method=method)
    verdict = verify_altered(result, path, lambda document: None)
    assert (verdict.valid, verdict.arithmetic) == (True, "exact"), verdict.reason
    assert not verify_altered(result, path, raise_lower).valid
    assert not verify_altered(result, path, lower_upper).valid


def claim_more_swaps(document):
    for policy in policies(document):
        policy["swaps"] = [rate * 1.001 for rate in policy["swaps"]]


def keep_a_state_more_often(document):
    for table in tables(document):
        table["kept"][-1][1] *= 1.001


def spend_a_pair_twice(document):
    for table in tables(document):
        table["rows"][-1][1] *= 3


def overbook_a_phase(document):
    policies(document)[0]["phases"][0]["share"] += 1e-6


def run_a_table_twice(document):
    policies(document)[0]["phases"][0]["tables"] *= 2


def forget_the_values(document):
    for limit in inequalities(document):
        limit["values"] = [0.0] * len(limit["values"])


def bound_a_shorter_cutoff(document):
    for limit in inequalities(document):
        limit["views"][0]["cutoff"] -= 1


def drop_the_witness(document):
    del document["witness"]


def on_every_link(**keys):
    def alter(document):
        for link in document["switch"]["links"].values():
            link.update(keys)

    return alter


@pytest.mark.parametrize(
    ("alter", "reason"),
    [
        (claim_more_swaps, "less often than is claimed"),
        (keep_a_state_more_often, "more often than it comes to it"),
        (spend_a_pair_twice, "pairs that it lacks"),
        (overbook_a_phase, "add up to at most 1"),
        (run_a_table_twice, "uses a link twice"),
        (forget_the_values, "less than a swap or a discard"),
        (bound_a_shorter_cutoff, "cannot do all that its link can"),
        (drop_the_witness, "with no witness is not valid for hardware with links that keep pairs"),
        (on_every_link(cutoff="1 slot"), "its link cannot keep"),
        (on_every_link(cutoff="3 slots"), "cannot do all that its link can"),
        (on_every_link(lifetime="4 slots"), "more often than it comes to it"),
        (on_every_link(lifetime="6 slots"), "do not prove a bound"),
        (on_every_link(buffer=2), "do not prove a bound"),
    ],
)
def test_an_altered_certificate_is_rejected_for_the_right_reason(paper, path, alter, reason):
    result = capacity.margin(paper.with_settings(cutoff="2 slots", lifetime="5 slots"))
    assert reason in verify_altered(result, path, alter).reason


def test_unlimited_links_give_no_more_pairs_than_they_make(paper, path):
    result = capacity.margin(paper.with_settings(buffer="unlimited"))
    assert "makes fewer pairs" in verify_altered(result, path, claim_more_swaps).reason


def test_a_schedule_may_not_pass_max_swaps(path):
    result = capacity.margin(symmetric(4, 0.6).with_settings(buffer=1))
    verdict = verify_altered(result, path, lambda document: document["switch"].update(max_swaps=1))
    assert "max_swaps" in verdict.reason


def test_verifying_needs_no_solver(paper, path, monkeypatch):
    capacity.save_certificate(capacity.margin(paper.with_settings(cutoff="2 slots")), path)
    monkeypatch.delattr(highspy, "Highs")
    monkeypatch.delattr("capacity.lp.models.stored.mdp.kernels")
    assert capacity.verify(path).valid


def test_a_table_that_never_leaves_a_state_loses_no_flow_to_rounding(tmp_path):
    """One pair is always kept, and each further pair goes to one of two types at random."""
    switch = capacity.Switch.from_arrays([0.7], [(0,), (0,)]).with_settings(buffer=2)
    capacity.save_certificate(capacity.margin(switch, [1, 2]), path := tmp_path / "proof.json")
    document = json.loads(path.read_text())
    link = {"link": 0, "buffer": 2, "cutoff": None, "generous": False}
    table = {
        "stride": 1,
        "offset": 0,
        "views": [link | {"holdings": [[], [[0, 1]], [[0, 2]]]}],
        "kept": [[1, 1.0]],
        "rows": [[1, [], 1, 1.0], [2, [0], 1, 0.3], [2, [1], 1, 0.65]],
    }
    turn = {"kind": "stored", "share": 1, "phases": [{"share": 1, "tables": [table]}]}
    document["schedule"][0]["turns"] = [turn | {"swaps": [0.2, 0.4]}]
    path.write_text(json.dumps(document | {"lower": 0.19, "service": [0.2, 0.4]}))
    assert capacity.verify(path).reason is None
