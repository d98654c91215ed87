"""A quick slice of the soak study's checks against the brute force, and checks of those checks."""

import ast
import json
from collections import Counter
from dataclasses import fields
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from tolerance import near

from benchmarks.soak import forgeries, pairwise
from benchmarks.soak.__main__ import COUNTS
from benchmarks.soak.study import PAIRWISE, against_brute_force, soak
from benchmarks.soak.truths import DESCRIPTIONS, SmallCase, certificate_of, loaded, verified
from capacity import Link, Purification, Request, Switch
from capacity.certificates.kinds import POLICIES, WITNESSES
from tests.helpers import brute_force

NOT_HARDWARE = {"name", "links", "requests", "purification", "users", "rate"}
NOT_HARDWARE |= {"between", "routes", "max_hops"}  # The families of networks have these.

# No switch has both keys of these pairs.
BUDGET = ["length", "attenuation", "loss", "efficiency"]
SOURCES = [("p", "pairs"), *product(["p", "pairs"], BUDGET)]
TRIES = [("pairs", "attempts"), ("pairs", "period"), ("pairs", "channels"), ("attempts", "period")]


def switch_of(types, link, **top):
    names = sorted(set("".join(types)))
    requests = [{"users": list(users)} for users in types]
    return {"links": dict.fromkeys(names, link), "requests": requests, **top}


TRIANGLE = ["ab", "ac", "bc"]
FEW_MEMORIES = switch_of(TRIANGLE, {"p": 0.5}, memories=2)
AMPLE_MEMORIES = switch_of(["ab"], {"p": 0.5, "channels": 4}, memories=8)
SHORT_BUFFER = switch_of(TRIANGLE, {"p": 0.5, "channels": 8, "buffer": 2, "cutoff": "0 slots"})
STORED_IN_A_POOL = switch_of(TRIANGLE, {"p": 0.3, "channels": 2, "lifetime": "4 slots"}, memories=3)
SLOW_CLOCK = {
    "slot": "0.1 ms",
    "links": {
        "a": {"p": 0.9, "period": "1 ms", "buffer": "unlimited"},
        "b": {"p": 1, "buffer": "unlimited"},
    },
    "requests": [{"users": ["a", "b"]}],
}
KNOWN_MARGINS = {
    "one couple of links is tried at a time": (FEW_MEMORIES, 1 / 12),
    "the lesser of two binomials": (AMPLE_MEMORIES, (15**2 + 11**2 + 5**2 + 1) / 256),
    # The mean of the lesser of ⌊all the pairs/2⌋ and the pairs of the two poorest links, over 3.
    "two of eight channels try": (SHORT_BUFFER, 77 / 64 / 3),
    "a try in ten slots": (SLOW_CLOCK, 0.09),
    # As p → 0, neither link, a alone and b alone each hold a pair for a third of the time.
    "one memory on each of two rare links": (switch_of(["ab"], {"p": 1e-9, "buffer": 1}), 2e-9 / 3),
}


@pytest.mark.parametrize(("document", "expected"), KNOWN_MARGINS.values(), ids=KNOWN_MARGINS)
def test_the_brute_force_gives_the_closed_forms(document, expected):
    assert brute_force.margin(document, np.ones(len(document["requests"]))) == near(expected)


def test_the_brute_force_imports_nothing_of_ours():
    imported = set()
    for file in Path(brute_force.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    assert "scipy" in imported
    assert not imported & {"capacity", "simulate", "benchmarks"}


def test_the_generator_knows_every_hardware_key():
    keys = {field.name for part in (Link, Purification, Request, Switch) for field in fields(part)}
    assert keys - NOT_HARDWARE == pairwise.SETTINGS.keys()
    assert len(pairwise.PAIRS) <= COUNTS[PAIRWISE]


def test_every_pair_of_keys_is_in_a_switch_that_is_served_or_else_is_always_refused():
    seeds_of = {frozenset(pair): [] for pair in combinations(pairwise.SETTINGS, 2)}
    for seed, ((key, _), (other, _)) in enumerate(pairwise.PAIRS):
        seeds_of[frozenset([key, other])].append(seed)

    def is_served(seed, keys):
        document = pairwise.small_switch(seed)
        assert all(f'"{key}":' in json.dumps(document) for key in keys)
        both = loaded(document)
        return both and any(map(both[1].can_serve, range(len(document["requests"]))))

    never = {keys for keys, seeds in seeds_of.items() if not any(is_served(s, keys) for s in seeds)}
    assert never == set(map(frozenset, SOURCES + TRIES))


@pytest.mark.parametrize(("document", "_"), KNOWN_MARGINS.values(), ids=KNOWN_MARGINS)
def test_switches_whose_keys_are_easily_misread(document, _):
    assert against_brute_force(document, forging=False).faults == []


def test_an_unlimited_buffer_whose_pairs_get_lost():
    """It has so many states that the generator seldom keeps one that has no cutoff."""
    links = {"a": {"p": 0.5, "buffer": "unlimited", "lifetime": "0.8 slots"}, "b": {"p": 0.3}}
    document = {"links": links, "requests": [{"users": ["a", "b"]}, {"users": ["a"]}]}
    assert against_brute_force(document, forging=False).faults == []


@pytest.mark.parametrize("document", [FEW_MEMORIES, AMPLE_MEMORIES], ids=["few", "ample"])
def test_no_evidence_that_overlooks_memories_or_channels_proves_a_false_bound(document):
    forger = forgeries.Forger(document, brute_force.Model(document), tally := Counter())
    forger.claim_plainly(np.ones(len(document["requests"])), np.random.default_rng(0))
    assert tally["witness none accepted"]


# Each new source of noise shortens the cutoff that the floor allows, or leaves a type unserved.
FAR = {
    "length": "150 km",
    "attenuation": "0.02 dB/km",
    "period": "one way",
    "coherence": "40 slots",
}
QUIET = switch_of(["ab", "ac"], FAR | {"period": "0.75 ms"}, slot="1 ms", min_fidelity=0.88)
NOISY = {
    "a wait": QUIET | {"links": dict.fromkeys("abc", FAR)},
    "dephasing": QUIET
    | {"links": dict.fromkeys("abc", QUIET["links"]["a"] | {"dephasing": "30 ms"})},
    "a swap": QUIET
    | {"requests": [{"users": ["a", "b"], "swap_fidelity": 0.87}, {"users": ["a", "c"]}]},
}


@pytest.mark.parametrize("document", NOISY.values(), ids=NOISY)
def test_a_certificate_that_overlooks_noise_proves_nothing_false(document):
    case = SmallCase(QUIET, *loaded(QUIET), seed=0)
    certificate = certificate_of(case.margin(case.switch))
    noisy = loaded(document)[1]
    assert brute_force.margin(noisy, case.direction) < 0.999 * certificate["lower"]
    assert verified(certificate).valid
    assert not verified(certificate | {"switch": document, "format": 3}).valid
    forgeries.Forger(document, noisy, Counter()).claim_lower(certificate["schedule"])


def test_a_slice_of_the_pairwise_switches_has_no_fault_and_runs_every_check():
    findings = [soak(PAIRWISE, seed) for seed in range(40)]
    findings += map(against_brute_force, [FEW_MEMORIES, STORED_IN_A_POOL])
    assert [(finding.seed, finding.faults) for finding in findings if finding.faults] == []
    kinds = [f"witness {kind}" for kind in forgeries.WITNESSES]
    kinds += [f"turn {kind}" for kind in forgeries.TURNS]
    done = {f"{kind} {outcome}" for kind in kinds for outcome in ("moved", "accepted")}
    done |= {f"generate, as if {size}" for size in ("small", "medium", "large")}
    done |= {"enumerate, as if small", "window, as if small", "refused", *DESCRIPTIONS}
    done |= {"enumerate, with a pool"}
    assert done - sum((finding.tally for finding in findings), Counter()).keys() == set()


def test_the_forger_knows_every_kind_of_evidence():
    assert set(WITNESSES) <= set(forgeries.WITNESSES)
    assert set(POLICIES) <= set(forgeries.TURNS)


def test_a_max_swaps_that_cannot_bind_does_not_spoil_a_certificate_of_priorities():
    links = {"a": {"p": 0.3}, "b": {"p": 0.2}, "c": {"p": 0.6}}
    document = switch_of(["ab", "bc", "abc"], None, max_swaps=1) | {"links": links}
    assert against_brute_force(document, forging=False).faults == []
