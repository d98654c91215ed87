"""The keys for stored pairs: what they work out to, and what is refused."""

import json
import math

import pytest
from tolerance import near

import capacity
from capacity import InputError, Link, Request, Switch
from capacity.files.switch_file import format_of
from capacity.model import hardware_of


def pair(slot=None, min_fidelity=None, **keys):
    links = [Link("a", 0.5, **keys), Link("b", 0.5, **keys)]
    return Switch(links, [Request(["a", "b"], rate=0.1)], slot=slot, min_fidelity=min_fidelity)


@pytest.mark.parametrize(
    ("keys", "buffer", "lifetime", "cutoff"),
    [
        ({}, 1, math.inf, 0),
        ({"coherence": "1 ms"}, 1, math.inf, 0),
        ({"buffer": 3}, 3, math.inf, None),
        ({"buffer": "Unlimited"}, None, math.inf, None),
        ({"lifetime": "0.25 ms", "channels": 4}, 4, 2.5, None),
        ({"cutoff": "0.3 ms"}, 1, math.inf, 3),
        ({"cutoff": "2.9 slots"}, 1, math.inf, 2),
        ({"lifetime": "1 ps"}, 1, 1e-8, 0),
    ],
    ids=str,
)
def test_what_the_keys_work_out_to(keys, buffer, lifetime, cutoff):
    storage = hardware_of(pair("0.1 ms", **keys)).storages[0]
    assert (storage.buffer, storage.lifetime, storage.cutoff) == (buffer, near(lifetime), cutoff)


def test_a_channel_needs_a_free_memory():
    storage = hardware_of(pair(channels=3, buffer=2)).storages[0]
    assert storage.fresh(1) == near([0.5, 0.5])
    assert storage.fresh(2) == near([0.25, 0.5, 0.25])
    assert pair(channels=3, buffer=2).supplies[0].mean == near(1)


def test_coherence_changes_no_rate():
    plain = capacity.margin(pair(cutoff="3 slots")).scale
    assert capacity.margin(pair(cutoff="3 slots", coherence="1 slot")).scale == near(plain)


def test_min_fidelity_chooses_the_longest_cutoff_that_meets_it():
    # (1 + 3·W²·exp(−2·age/coherence))/4 ≥ 0.8, with W = 0.96.
    longest = math.floor(-100 / 2 * math.log((4 * 0.8 - 1) / 3 / 0.96**2))
    switch = pair(min_fidelity=0.8, fidelity=0.97, coherence="100 slots")
    assert [storage.cutoff for storage in hardware_of(switch).storages] == [longest] * 2
    stated = pair(cutoff=f"{longest} slots")
    assert capacity.margin(switch).scale == near(capacity.margin(stated).scale)


def test_a_type_whose_fresh_pairs_are_too_noisy_is_never_served():
    found = capacity.check(pair(min_fidelity=0.95, fidelity=0.9, coherence="100 slots"))
    assert (found.feasible, found.upper) == (False, 0)
    assert "min_fidelity" in str(found)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buffer": 0}, "buffer"),
        ({"buffer": 1.5}, "buffer"),
        ({"buffer": "lots"}, 'whole number or "unlimited"'),
        ({"lifetime": 5}, 'lifetime must be a time such as "5 ms"'),
        ({"lifetime": "0 slots"}, "longer than zero"),
        ({"coherence": "0 ms"}, "longer than zero"),
        ({"cutoff": "-1 slots"}, "cutoff"),
        ({"cutoff": "5 km"}, "cutoff"),
        ({"cutoff": "5 ms"}, "needs the length of a slot"),
        ({"cutoff": "1e20 slots"}, "the limit is"),
        ({"min_fidelity": 1.2}, "min_fidelity"),
        ({"min_fidelity": 0.9, "coherence": "9 slots", "cutoff": "9 slots"}, "cannot be met"),
    ],
    ids=str,
)
def test_bad_values_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        pair(**keys)


def test_memories_need_format_3_only_if_a_pair_is_kept(paper):
    assert format_of(paper.with_settings(memories=2, buffer=1)) == 3
    assert format_of(paper.with_settings(memories=2, cutoff="0 slots")) == 2


@pytest.mark.parametrize(("keys", "number"), [({}, 1), ({"buffer": 2, "cutoff": "3 slots"}, 2)])
def test_a_file_has_the_oldest_format_that_holds_it(tmp_path, keys, number):
    capacity.save(pair(**keys), tmp_path / "switch.json")
    assert json.loads((tmp_path / "switch.json").read_text())["format"] == number
    assert capacity.load(tmp_path / "switch.json") == pair(**keys)
