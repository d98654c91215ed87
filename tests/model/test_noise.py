"""Periods that wait for a herald, dephasing and noisy swaps."""

import json
import math
import pickle
from functools import reduce

import numpy as np
import pytest
from tolerance import near

import capacity
from capacity import InputError, Link, Purification, Request, Switch
from capacity.files.switch_file import format_of
from capacity.model import fidelity, hardware_of
from tests.helpers import brute_force


def pair(settings=None, /, **more):
    links = [Link(name, length="60 km", efficiency=0.3) for name in "ab"]
    switch = Switch(links, [Request(["a", "b"], rate="10 Hz")], slot="20 us")
    return switch.with_settings(settings or {}, **more)


def words(result):
    return " ".join(str(result).split())


def test_two_memories_that_wait_for_a_round_trip():
    found = capacity.margin(pair(period="round trip", cutoff="20 ms"))
    assert 10 * found.scale == pytest.approx(15.25819, abs=5e-6)


@pytest.mark.parametrize(
    ("word", "length", "period"),
    [
        ("round trip", "60 km", "600 us"),
        ("One-Way", "60 km", "300 us"),
        ("roundtrip", "800 m", "8 us"),
    ],
)
def test_a_word_is_the_time_that_light_takes(word, length, period):
    assert pair(period=word, length=length).p == near(pair(period=period, length=length).p)


def test_over_no_length_a_try_takes_no_time():
    switch = pair(period="round trip", length="0 km", dephasing="1 ms")
    assert capacity.margin(switch).scale == near(5000)
    assert capacity.describe(switch).fidelity == near([1])
    assert "link a has a length of 0, so its tries take no time" in words(capacity.describe(switch))
    assert switch.with_settings(efficiency=0).why_unservable(0) == "link a never makes a pair"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period": "round trip", "p": 0.1}, 'link "a": period = "round trip" needs a length'),
        ({"period": "one way", "slot": None, "rate": 0.1}, "needs the length of a slot"),
        ({"period": "round"}, '"round trip" or "one way", not "round"'),
        ({"dephasing": "0 ms"}, "dephasing must be longer than zero"),
        ({"dephasing": 50}, "dephasing must be a time"),
        ({"swap_fidelity": 0.2}, "swap_fidelity must be from 0.25 to 1"),
    ],
)
def test_what_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        pair(settings)


def test_a_swaps_fidelity_is_not_a_key_of_a_link():
    with pytest.raises(InputError, match="swap_fidelity belongs to a request"):
        capacity.loads('[links]\na = { p = 1, swap_fidelity = 0.9 }\n[[requests]]\nusers = ["a"]')


def test_a_noisy_swap_of_two_fresh_pairs():
    described = capacity.describe(pair(fidelity=0.97, swap_fidelity=0.99))
    assert described.fidelity[0] == pytest.approx(0.931984, abs=5e-7)
    errors = fidelity.error_rates([0.96, 0.96], swap_fidelity=0.99)
    assert fidelity.key_fraction(*errors) == pytest.approx(0.467442, abs=5e-7)
    assert "fidelity" in words(capacity.describe(pair(swap_fidelity=0.99)))


def test_dephasing_adds_errors_in_one_basis():
    assert fidelity.error_rates([1, 1], phase=0.8) == near((0.1, 0))
    assert fidelity.key_fraction(0.5, 0) == 0


@pytest.mark.parametrize("users", [1, 2, 3])
def test_the_fidelity_is_that_of_the_density_matrices(users):
    """The switch holds one qubit of each pair, and projects its qubits on the GHZ state."""
    werners, phases, swap = [0.9, 0.7, 0.5][:users], [0.8, 0.6, 0.95][:users], 0.93
    bell, ghz = np.array([1, 0, 0, 1]) / math.sqrt(2), np.zeros(2**users)
    ghz[[0, -1]] = math.sqrt(0.5)
    pairs = [w * np.outer(bell, bell) + (1 - w) * np.eye(4) / 4 for w in werners]
    pairs = [np.where(np.eye(4), rho, z * rho) for rho, z in zip(pairs, phases, strict=True)]
    switch_first = [*range(0, 2 * users, 2), *range(1, 2 * users, 2)]
    order = switch_first + [2 * users + axis for axis in switch_first]
    joint = reduce(np.kron, pairs).reshape([2] * 4 * users).transpose(order)
    state = np.einsum("a,abcd,c->bd", ghz, joint.reshape([2**users] * 4), ghz)
    kept = (4 * swap - 1) / 3
    state = kept * state / np.trace(state) + (1 - kept) * np.eye(2**users) / 2**users
    assert fidelity.ghz_fidelity(werners, math.prod(phases), swap) == near(ghz @ state @ ghz)


def test_a_pair_is_one_period_old_when_it_is_heralded():
    waiting = pair(period="round trip", coherence="6 ms", dephasing="3 ms")
    expected = (1 + math.exp(-0.2) + 2 * math.exp(-0.6)) / 4
    assert capacity.describe(waiting).fidelity == near([expected])
    assert capacity.describe(waiting.with_settings(period="600 us")).fidelity == near([1])
    assert "even fresh pairs" in waiting.with_settings(min_fidelity=0.75).why_unservable(0)


def test_min_fidelity_allows_for_the_wait_the_dephasing_and_the_swap():
    switch = pair(period="round trip", dephasing="1000 slots", swap_fidelity=0.97, min_fidelity=0.9)
    # 0.96·(1 + Z)/2 + 0.01 = 0.9, where Z = exp(−2·(30 + cutoff)/1000).
    cutoff = math.floor(-500 * math.log(2 * 0.89 / 0.96 - 1) - 30)
    assert [link.cutoff for link in capacity.describe(switch).links] == [cutoff, cutoff]


@pytest.mark.parametrize("stage", ["before", "after"])
@pytest.mark.parametrize(
    "noise", [{"swap_fidelity": 0.97}, {"period": "round trip", "dephasing": "25 ms"}], ids=str
)
def test_the_target_holds_for_what_users_receive(stage, noise):
    quiet = pair(protocol="dejmps", target=0.89, stage=stage, fidelity=0.95, channels=8)
    noisy = quiet.with_settings(noise)
    assert capacity.describe(quiet).fidelity == near([brute_force.model.swapped(0.95, 0.95)])
    assert capacity.describe(noisy).fidelity[0] >= 0.89
    hardware = hardware_of(noisy)
    assert hardware.deliveries[0].successes or all(supply.rounds for supply in noisy.supplies)
    assert noisy.why_unservable(0) is None


def test_only_purifying_after_a_noisy_swap_can_pass_its_fidelity():
    switch = pair(protocol="dejmps", target=0.96, channels=4, swap_fidelity=0.95)
    assert "its swap_fidelity is 0.95" in switch.why_unservable(0)
    assert switch.with_settings(stage="after").why_unservable(0) is None


def test_each_type_on_a_purified_link_is_held_to_its_own_swap():
    links = [Link(name, 0.9, channels=4, fidelity=0.95) for name in "abc"]
    requests = [Request(["a", "b"]), Request(["a", "c"], swap_fidelity=0.97)]
    switch = Switch(links, requests, purification=Purification("dejmps", 0.89))
    assert [supply.rounds for supply in switch.supplies] == [1, 0, 1]


LIMITED = {"slot": "0.3 ms", "period": "round trip", "dephasing": "20 ms", "min_fidelity": 0.9}


@pytest.mark.parametrize(
    ("key", "fits"),
    [("length", "at most"), ("dephasing", "at least"), ("swap_fidelity", "at least")],
)
def test_thresholds_by_substitution(key, fits):
    switch = pair(LIMITED, rate="1.5 Hz")
    found = capacity.threshold(switch, key)
    assert found.fits == fits

    def margin_at(value):
        setting = f"{value!r} {found.unit}" if found.unit else value
        return brute_force.margin(switch.with_settings({key: setting}), switch.rates)

    step = 1e-6 if fits == "at least" else -1e-6
    assert margin_at(found.value * (1 - step)) < 1 < margin_at(found.value * (1 + step))


def test_a_slot_has_no_threshold_beside_a_word():
    with pytest.raises(InputError, match="slot has no threshold"):
        capacity.threshold(pair(period="one way"), "slot")


def test_a_sweep_takes_words_beside_times_and_follows_the_length(tmp_path):
    vary = {"length": "50 km,100 km", "period": "round trip,one way,1 ms"}
    expected = [
        (0.3 * 10 ** (-km / 50) * 20e-6 / seconds) ** 2 / 2e-4
        for km in (50, 100)
        for seconds in (km / 1e5, km / 2e5, 1e-3)
    ]
    for _ in ("solved", "read back"):
        swept = capacity.sweep(pair(), vary, out=tmp_path / "rows.csv", workers=1)
        assert [row["scale"] for row in swept.rows] == near(expected)


@pytest.mark.parametrize(
    "settings", [{"period": "one way"}, {"dephasing": "1 ms"}, {"swap_fidelity": 0.9}], ids=str
)
def test_each_key_is_saved_and_certified_in_format_3(settings, tmp_path):
    switch = pair(settings)
    capacity.save(switch, tmp_path / "switch.toml")
    assert capacity.load(tmp_path / "switch.toml") == switch
    assert (format_of(switch), format_of(pair(swap_fidelity=1))) == (3, 1)
    capacity.save_certificate(capacity.margin(switch), path := tmp_path / "proof.json")
    assert json.loads(path.read_text())["format"] == 3
    assert capacity.verify(path).valid


def test_a_pickle_from_before_these_keys_has_their_defaults():
    old = pair()
    for part, key in [
        *((link, "dephasing") for link in old.links),
        (old.requests[0], "swap_fidelity"),
    ]:
        del vars(part)[key]
    assert pickle.loads(pickle.dumps(old)) == pair()


@pytest.mark.parametrize("word", ["round trip", "one way"])
def test_the_heralding_note_gives_a_word_as_its_remedy(word):
    assert 'give the link period = "round trip"' in words(capacity.describe(pair(buffer=1)))
    assert "Note" not in words(capacity.describe(pair(buffer=1, period=word)))


def test_a_table_of_links_takes_the_keys(tmp_path):
    table = tmp_path / "links.csv"
    table.write_text(
        "name,length (km),period,dephasing (slots)\na,5,Round trip,40\nb,9,one way,50\n"
    )
    with pytest.warns(UserWarning, match="need the length of a slot"):
        switch = capacity.import_switch(table)
    assert switch.links[0] == Link("a", length="5 km", period="round trip", dephasing="40 slots")


def test_the_example_hub_has_room_to_spare():
    hub = capacity.load("example:hub")
    assert capacity.check(hub, 1.5 * hub.rates).feasible
    cutoffs = [link.cutoff for link in brute_force.model.model_of(hub).links]
    assert [link.cutoff for link in capacity.describe(hub).links] == cutoffs
