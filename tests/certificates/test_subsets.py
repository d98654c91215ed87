"""The policy and the witness `subsets`, against every state and matching written out."""

import math
from itertools import combinations, product

import numpy as np
import pytest
from tolerance import near

from capacity import Link, Request, Switch
from capacity.certificates.checks import FlawError
from capacity.certificates.subsets import subsets_bound
from capacity.certificates.switches import SwitchEvidence


def heaviest_matchings(switch, gains):
    """Yield each state's chance, with its heaviest set of types that share no link."""
    needs, types = switch.request_links, range(len(gains))
    for state in product((0, 1), repeat=len(switch.links)):
        up = [i for i in types if all(state[j] for j in needs[i])]
        matchings = [
            chosen
            for size in range(len(up) + 1)
            for chosen in combinations(up, size)
            if all(set(needs[a]).isdisjoint(needs[b]) for a, b in combinations(chosen, 2))
        ]
        chance = math.prod(p if held else 1 - p for p, held in zip(switch.p, state, strict=True))
        yield chance, max(matchings, key=lambda chosen: sum(gains[i] for i in chosen))


def service(switch, gains, **keys):
    turn = {"share": 1, "kind": "subsets", "gains": list(gains), **keys}
    links, requests = list(range(len(switch.links))), list(range(len(gains)))
    schedule = [{"links": links, "requests": requests, "turns": [turn]}]
    rates = SwitchEvidence(switch, schedule, None).service().rates
    return [float(rates[i]) for i in requests]


@pytest.mark.parametrize("seed", range(5))
def test_the_service_and_the_bound_are_those_of_the_heaviest_matchings(seed):
    rng = np.random.default_rng(seed)
    links = [Link(name, 10 ** rng.uniform(-1.5 * seed - 0.5, 0)) for name in "abcdef"]
    users = (rng.choice(list("abcdef"), rng.integers(1, 4), replace=False) for _ in range(6))
    switch = Switch(links, [Request(each.tolist(), rng.uniform(0.1, 1)) for each in users])
    gains, expected = rng.random(6), np.zeros(6)
    for chance, matching in heaviest_matchings(switch, gains):
        expected[list(matching)] += chance
    assert service(switch, gains.tolist()) == near(expected * switch.q, 1e-12)
    bound = subsets_bound(switch, dict(enumerate(gains / switch.q)), {}).bound
    assert float(bound) == near(gains @ expected, 1e-12)


def pairs(**options):
    links = [Link(name, 0.5) for name in "abcd"]
    return Switch(links, [Request(tuple(users)) for users in ("ab", "bc", "cd")], **options)


def test_a_tie_goes_against_the_later_type():
    assert service(pairs(), [1, 1, 0]) == [0.25, 0.125, 0]


@pytest.mark.parametrize(
    ("options", "keys", "flaw"),
    [
        ({"max_swaps": 1}, {}, "passes max_swaps"),
        ({"memories": 3}, {}, "needs more memories"),
        ({"memories": 3}, {"tried": [0, 1, 2]}, "a link that it does not try"),
    ],
)
def test_the_policy_is_held_to_the_limits(options, keys, flaw):
    with pytest.raises(FlawError, match=flaw):
        service(pairs(**options), [1, 1, 1], **keys)
