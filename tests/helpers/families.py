"""Switches for tests: the saved cases, families with closed forms, and random ones."""

from itertools import combinations
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import capacity
from capacity import Link, Purification, Request, Switch
from capacity.lp.groups import group_of
from capacity.lp.models.multiplexed.model import MultiplexedModel
from capacity.model import hardware_of

CASES = Path(__file__).parents[1] / "cases"

seeds = st.integers(0, 2**32)


def case(name):
    return capacity.load(CASES / f"{name}.json")


def symmetric(links, p, size=2, q=1.0, **limits):
    """Every set of `size` equal links, at equal rates that add up to 1."""
    groups = list(combinations(range(links), size))
    return Switch.from_arrays([p] * links, groups, q, [1 / len(groups)] * len(groups), **limits)


def random_switch(seed, *, hardware=False, tiny=False, most_links=6, most_types=7):
    """Requests of one to four users, each at a rate near what it could have alone."""
    rng = np.random.default_rng(seed)
    several_pairs = hardware and rng.random() < 0.6
    size = rng.integers(2, min(most_links, 4 if several_pairs else most_links) + 1)
    p = rng.uniform(0.15, 1.0, size) * (1e-5 if tiny else 1)
    purified = several_pairs and not tiny and rng.random() < 0.4
    links = [_link(rng, f"u{j}", p[j], hardware, several_pairs, purified) for j in range(size)]
    limits = {}
    if hardware and not several_pairs and rng.random() < 0.7:
        limits["memories"] = int(rng.integers(2, size + 1))
    if hardware and rng.random() < 0.4:
        limits["max_swaps"] = int(rng.integers(1, 4))
    if purified:
        limits["purification"] = Purification(rng.choice(["dejmps", "bbpssw"]), 0.85)

    requests = []
    for _ in range(rng.integers(1, most_types + 1)):
        users = rng.choice(size, rng.integers(1, min(4, limits.get("memories", size)) + 1), False)
        rate = rng.uniform(0.05, 0.6) * p[users].prod()
        requests.append(Request([f"u{j}" for j in users], rng.uniform(0.3, 0.98), rate))
    return Switch(links, requests, **limits)


def stored_switch(seed, *, tiny=False, most_links=3):
    """Links that keep pairs in any way, beside some that do not. There are few states.

    With `tiny`, p falls by up to 1e-7, unevenly, and lifetimes grow to match.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, most_links + 1))
    purified = not tiny and rng.random() < 0.15
    slower = 10 ** -(rng.uniform(0, 3) + rng.uniform(0, 4, size)) if tiny else np.ones(size)
    p = rng.uniform(0.15, 1.0, size) * slower
    links = [_stored_link(rng, j, p[j], 1 / slower.min(), purified) for j in range(size)]
    limits = {"max_swaps": int(rng.integers(1, 3))} if rng.random() < 0.3 else {}
    if purified:
        limits["purification"] = Purification("dejmps", 0.85)
    requests = []
    for number in range(rng.integers(1, size + 1)):
        users = rng.choice(size, rng.integers(1, min(size, 3) + 1), False)
        users = np.union1d(users, [0]) if number == 0 else users
        rate = rng.uniform(0.05, 0.6) * p[users].min()
        requests.append(Request([f"u{j}" for j in users], rng.uniform(0.3, 0.98), rate))
    return Switch(links, requests, **limits)


def pooled_switch(seed, *, tiny=False):
    """Links that keep pairs in a pool too small for them. Every type fits in it at once."""
    rng = np.random.default_rng(seed)
    while True:
        switch = stored_switch(rng.integers(2**32), tiny=tiny)
        switch = switch.with_settings(memories=int(rng.integers(2, 4)))
        types = range(len(switch.requests))
        fits = max(map(hardware_of(switch).memories_at_once, types)) <= switch.memories
        if fits and not any(map(switch.why_unservable, types)) and group_of(switch, types).memories:
            return switch


def multiplexed_switch(seed, *, tiny=False):
    """Up to three links whose channels share memories, or whose swaps are purified, or both.

    Every type can be served. With `tiny`, p falls by up to 1e-5, unevenly.
    """
    rng = np.random.default_rng(seed)
    while True:
        switch = _multiplexed_switch(rng, tiny)
        types = range(len(switch.requests))
        if not any(map(switch.why_unservable, types)) and MultiplexedModel().applies_to(
            group_of(switch, types)
        ):
            return switch


def _multiplexed_switch(rng, tiny):
    size, stage = int(rng.integers(2, 4)), rng.choice(["after", "after", "before", None])
    p = rng.uniform(0.3, 1.0, size) * (10 ** -rng.uniform(0, 5, size) if tiny else 1)
    keys = [{"channels": int(rng.integers(1 + (stage is not None), 5))} for _ in range(size)]
    limits = {"max_swaps": int(rng.integers(2, 4))} if rng.random() < 0.3 else {}
    if stage != "after" or rng.random() < 0.5:
        limits["memories"] = int(rng.integers(2, 8))
    if stage:
        limits["purification"] = Purification(rng.choice(["dejmps", "bbpssw"]), 0.85, stage)
        for each in keys:
            each["fidelity"] = rng.choice([0.9, 0.92, 0.97])
            each["rounds"] = 1 if rng.random() < 0.1 else None
    requests = []
    for _ in range(rng.integers(1, 4)):
        users = rng.choice(
            size, min(rng.choice([1, 2, 2, 2, 3]), 2 if stage == "after" else size), False
        )
        rate = rng.uniform(0.05, 0.6) * p[users].prod()
        requests.append(Request([f"u{j}" for j in users], rng.uniform(0.3, 0.98), rate))
    return Switch([Link(f"u{j}", p[j], **keys[j]) for j in range(size)], requests, **limits)


def three_equal_links(channels, fidelity, target, stage="before", *, p=0.9, q=0.9):
    """The switch of Panigrahy et al., with types {1,2} and {1,3} at rate 1."""
    switch = Switch.from_arrays([p] * 3, [(0, 1), (0, 2)], q, [1, 1])
    keys = {"channels": channels, "fidelity": fidelity, "target": target, "stage": stage}
    return switch.with_settings(keys, protocol="dejmps")


def city(links, efficiency, *, gravity=False, **keys):
    """Links from 1 to 50 km long, with every pair requested: equally, or at p_u·p_v."""
    p = efficiency * 10 ** (-0.02 * np.linspace(1, 50, links))
    pairs = list(combinations(range(links), 2))
    rates = [p[u] * p[v] if gravity else 1 for u, v in pairs]
    return Switch.from_arrays(p, pairs, 0.5, rates).with_settings(keys)


def any_switch(**sizes):
    """A strategy for random switches, with and without hardware keys and tiny probabilities."""
    return st.builds(
        random_switch,
        seeds,
        hardware=st.booleans(),
        tiny=st.booleans(),
        **{key: st.just(size) for key, size in sizes.items()},
    )


def _stored_link(rng, number, p, time_scale, purified):
    lifetime = f"{rng.uniform(0.5, 8) * time_scale} slots"
    ways = [
        {"buffer": int(rng.integers(1, 4))},
        {"lifetime": lifetime},
        {"lifetime": lifetime, "buffer": 2},
        {"cutoff": f"{rng.integers(1, 3)} slots"},
        {"cutoff": "1 slot", "lifetime": lifetime, "buffer": 2},
        {"buffer": "unlimited"},
        {},
    ]
    keys = ways[rng.integers(len(ways) - (number == 0))]  # The first link always keeps pairs.
    if purified:
        return Link(f"u{number}", p, channels=2, fidelity=0.9, **keys | {"buffer": 3})
    if p > 0.1 and rng.random() < 0.15:
        return Link(f"u{number}", pairs=rng.dirichlet(np.ones(3)), **keys)
    return Link(f"u{number}", p, channels=1 + (rng.random() < 0.25), **keys)


def _link(rng, name, p, hardware, several_pairs, purified):
    if purified:
        return Link(name, p, channels=int(rng.integers(2, 5)), fidelity=rng.choice([0.9, 0.95]))
    if not hardware:
        return Link(name, p)
    if several_pairs and p > 0.1 and rng.random() < 0.25:
        return Link(name, pairs=rng.dirichlet(np.ones(3)))
    channels = int(rng.integers(1, 4)) if several_pairs else 1
    return Link(name, p, attempts=int(rng.integers(1, 3)), channels=channels)
