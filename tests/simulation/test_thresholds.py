"""Sizing for a deadline, on queues whose waits have a closed form."""

import math

import pytest
from command_line import run

import capacity
import simulate
from capacity import InputError, Switch
from capacity.model.ranges import KeyRange
from simulate.evidence.root_finding import RootSearch, Trial

# With Bernoulli arrivals λ and service μ, P(wait ≤ t) = 1 − ((1 − μ)/(1 − λ))^t.
QUEUE = Switch.from_arrays([0.9, 0.6], [(0, 1)], 0.5, [0.22])
RATIO = 0.05 ** (1 / 20)


def threshold(switch, key, deadline="20 slots", **options):
    usual = {"arrivals": "bernoulli", "seed": 0, "time_limit": None}
    return simulate.threshold(switch, key, deadline=deadline, **usual | options)


@pytest.mark.parametrize(
    ("key", "fits", "truth"),
    [("q", "at least", 0.608342), ("load", "at most", (1 - 0.73 / RATIO) / 0.22)],
)
def test_known_thresholds(key, fits, truth):
    found = threshold(QUEUE, key)
    assert (found.fits, found.precise) == (fits, True)
    assert found.lower <= truth <= found.upper <= 1.05 * found.lower
    assert found.lower <= found.value <= found.upper


def test_the_slowest_type_decides_however_rare_its_pairs():
    switch = Switch.from_arrays([1e-7, 1e-7], [(0,), (1,)], rates=[1e-7, 3e-7])
    found = threshold(switch, "p", "1e7 slots", precision=0.1)
    assert found.lower <= 3e-7 + math.log(20) / 1e7 <= found.upper


def test_a_deadline_longer_than_any_run_still_needs_a_stable_queue():
    found = threshold(QUEUE, "q", "1e12 slots", precision=0.2)
    assert found.lower <= 0.22 / 0.54 <= found.upper


def test_a_whole_number():
    # n attempts give μ = 1 − 0.9^n, and the target needs 0.3285: 3 give 0.271, and 4 give 0.344.
    found = threshold(Switch.from_arrays([0.1], [(0,)], rates=[0.22]), "attempts")
    assert (found.value, found.lower, found.upper) == (4, 4, 4)
    assert "attempts must be at least 4." in repr(found)


@pytest.mark.parametrize(
    ("key", "deadline", "fits", "reached"),
    [
        ("buffer", "200 slots", "always", 1),
        ("q", "2 slots", "never", 1 - (0.46 / 0.78) ** 2),
        ("load", "2 slots", "never", 1 - 0.73**2),
    ],
)
def test_always_and_never(key, deadline, fits, reached):
    found = threshold(QUEUE, key, deadline)
    assert (found.fits, found.value) == (fits, None)
    assert found.reached == pytest.approx(reached, abs=0.03)


def test_a_link_too_long_to_give_a_pair_fails():
    found = threshold(capacity.load("example:metro"), "length", "1 slot", arrivals="poisson")
    assert found.fits == "never"


def test_no_time_is_undecided():
    ran = run(
        "simulate threshold example:paper --vary q --deadline 20slots --time-limit 1e-9 --json"
    )
    assert (ran.code, ran.json["fits"], ran.json["value"]) == (3, "undecided", None)


@pytest.mark.parametrize(
    ("key", "root"),
    [("p", 3e-9), ("load", 7e5), ("fidelity", 0.9993), ("target", 0.4), ("cutoff", 0.5)],
)
def test_the_search_brackets_any_root_within_its_risk(key, root):
    keys, risks = KeyRange(QUEUE, key), []

    def trial(value, effort, risk):
        risks.append(risk)
        if abs(value - root) < 0.1 * min(root, abs(1 - root)) / effort:
            return Trial("undecided", effort=effort)
        return Trial("meets" if keys.ease(value) > keys.ease(root) else "fails", effort=effort)

    search = RootSearch(keys, trial, 0.95, 0.05, 0.99)
    search.run()
    assert search.is_precise
    assert keys.ease(search.fails_at) < keys.ease(root) < keys.ease(search.meets_at)
    assert sum(risks) < 0.01


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        ("q", {"share": 1}, "no run can show"),
        ("q", {"deadline": "5 ms"}, "length of a slot"),
        ("q", {"arrivals": "bursty"}, "go together"),
        ("rounds", {}, "rounds has no threshold"),
        ("efficiency", {}, "It has p and efficiency"),
    ],
)
def test_bad_input(key, options, message):
    with pytest.raises(InputError, match=message):
        threshold(QUEUE, key, **options)
