"""A true certificate verifies, and an altered one does not."""

import json

import highspy
import pytest
from families import any_switch, case, multiplexed_switch, symmetric, three_equal_links
from hypothesis import given
from hypothesis import strategies as st

import capacity
from capacity import InputError

methods = st.sampled_from(["enumerate", "generate"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def verify_altered(result, path, alter):
    capacity.save_certificate(result, path)
    document = json.loads(path.read_text())
    alter(document)
    path.write_text(json.dumps(document))
    return capacity.verify(path)


def raise_lower(document):
    document["lower"] *= 1 + 1e-7


def lower_upper(document):
    document["upper"] *= 1 - 1e-7


def largest_policy(document):
    return max(document["schedule"][0]["turns"], key=lambda policy: policy["share"])


def shrink_a_policy(document):
    largest_policy(document)["share"] *= 0.999


def overbook_time(document):
    largest_policy(document)["share"] += 1e-6


def drop_a_group(document):
    del document["schedule"][0]


def repeat_a_group(document):
    document["schedule"].append(document["schedule"][0])


def lighten_the_load(document):
    document["direction"] = [rate / 2 for rate in document["direction"]]


alterations = [
    raise_lower,
    lower_upper,
    shrink_a_policy,
    overbook_time,
    drop_a_group,
    repeat_a_group,
    lighten_the_load,
]


@given(any_switch(), methods, st.booleans())
def test_every_certificate_verifies_exactly(path, switch, method, moved):
    start = capacity.margin(switch).boundary / 2 if moved else None
    result = capacity.margin(switch, start=start, method=method)
    capacity.save_certificate(result, path)
    verdict = capacity.verify(path)
    assert (verdict.valid, verdict.arithmetic) == (True, "exact"), verdict.reason
    assert (verdict.lower, verdict.upper) == (result.lower, result.upper)


@given(any_switch(), methods, st.sampled_from(alterations))
def test_an_altered_certificate_is_rejected(path, switch, method, alter):
    assert not verify_altered(capacity.margin(switch, method=method), path, alter).valid


def test_ten_links_verify_exactly_with_no_solver(path, monkeypatch):
    capacity.save_certificate(capacity.margin(symmetric(10, 0.6)), path)
    monkeypatch.delattr(highspy, "Highs")
    monkeypatch.delattr("capacity.certificates.plain.Matcher")
    assert "exact rational" in str(verdict := capacity.verify(path))
    assert verdict.valid


@pytest.mark.parametrize("limits", [{}, {"memories": 6}, {"max_swaps": 2}])
def test_larger_switches_verify_in_floating_point(path, limits):
    result = capacity.margin(symmetric(12, 0.6, **limits))
    capacity.save_certificate(result, path)
    verdict = capacity.verify(path)
    assert (verdict.valid, verdict.arithmetic) == (True, "floating-point"), verdict.reason
    assert not any(verify_altered(result, path, alter).valid for alter in alterations)


@pytest.mark.parametrize(("name", "key"), [("memories-6", "memories"), ("swaps-7", "max_swaps")])
def test_a_schedule_may_not_pass_the_switchs_limits(path, name, key):
    def tighten(document):
        document["switch"][key] -= 1

    verdict = verify_altered(capacity.margin(case(name)), path, tighten)
    assert not verdict.valid
    assert key in verdict.reason


@pytest.mark.parametrize("method", ["enumerate", "generate"])
@pytest.mark.parametrize("seed", range(10))
def test_shared_memories_and_purified_swaps_verify_exactly(path, seed, method):
    result = capacity.margin(multiplexed_switch(seed), method=method)
    capacity.save_certificate(result, path)
    verdict = capacity.verify(path)
    assert (verdict.valid, verdict.arithmetic) == (True, "exact"), verdict.reason
    assert not any(verify_altered(result, path, alter).valid for alter in alterations)


@pytest.mark.parametrize("memories", [None, 40])
def test_many_purified_swaps_verify_in_floating_point(path, memories):
    switch = three_equal_links(16, 0.9, 0.85, "after").with_settings(memories=memories)
    capacity.save_certificate(result := capacity.margin(switch), path)
    verdict = capacity.verify(path)
    assert (verdict.valid, verdict.arithmetic) == (True, "floating-point"), verdict.reason
    assert not any(verify_altered(result, path, alter).valid for alter in alterations)


def test_a_schedule_may_not_give_out_more_memories_than_the_pool_has(paper, path):
    def one_more(document):
        given = largest_policy(document)["memories"]
        given[given.index(min(given))] += 1

    result = capacity.margin(paper.with_settings(channels=3, memories=5))
    assert "memories" in verify_altered(result, path, one_more).reason


def test_a_certificate_may_not_skip_a_round_of_purification(path):
    result = capacity.margin(three_equal_links(4, 0.9, 0.85))
    assert not verify_altered(result, path, lambda proof: proof.update(rounds=[0, 0, 0])).valid


def test_a_matching_may_not_spend_a_pair_twice(paper, path):
    def double(document):
        row = largest_policy(document)["rows"][-1]
        row[1] *= 2

    assert "pairs" in verify_altered(capacity.margin(paper), path, double).reason


def test_bounds_cut_short_or_of_zero_verify_too(paper, path):
    dead = capacity.check(paper.with_settings({"carol.p": 0}))
    for result in (dead, capacity.margin(case("pairs-8"), time_limit=1e-9)):
        capacity.save_certificate(result, path)
        assert capacity.verify(path).valid


def test_a_file_that_is_no_certificate_is_bad_input(paper, path):
    capacity.save(paper, path)
    with pytest.raises(InputError, match=r"proof\.json: this is not a certificate"):
        capacity.verify(path)
    with pytest.raises(InputError, match="format 4"):
        verify_altered(capacity.margin(paper), path, lambda document: document.update(format=4))


def test_sorted_keys_are_named_as_the_likely_cause_of_a_flaw(paper, path):
    backwards = capacity.Switch(paper.links[::-1], paper.requests)
    for switch, spoilt in ((paper, False), (backwards, True)):
        assert "sorted" not in verify_altered(capacity.margin(switch), path, raise_lower).reason
        capacity.save_certificate(capacity.margin(switch), path)
        path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
        verdict = capacity.verify(path)
        assert (verdict.valid, "sorted" in str(verdict)) == (not spoilt, spoilt)


def test_the_verdict_says_which_switch_and_direction_were_proved(paper, path):
    capacity.save_certificate(capacity.margin(paper, [0, 2, 0], start=[0.1, 0, 0]), path)
    verdict = capacity.verify(path)
    keys = json.loads(json.dumps(verdict.to_dict()))
    assert (keys["direction"], keys["from"]) == ([0, 2, 0], [0.1, 0, 0])
    assert capacity.loads(json.dumps(keys["switch"])) == paper
    assert "The paper's switch" in str(verdict)
    assert "bob-carol 2 0" in " ".join(str(verdict).split())
