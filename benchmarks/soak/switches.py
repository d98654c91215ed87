"""The soak study's families of switches. Each is a function of a seed."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.random import Generator

from capacity import Link, Purification, Request, Switch


def one_slot(seed: int) -> Switch:
    """Up to 8 links of p from 1e-7 to 1, q down to 1e-9, and the one-slot hardware keys."""
    rng = np.random.default_rng([1, seed])
    multiplexed = rng.random() < 0.3
    size = int(rng.integers(2, 5 if multiplexed else 9))
    options = _limits(rng, size, multiplexed)
    links = [_link(rng, j, p, multiplexed, options) for j, p in enumerate(_chances(rng, size))]
    return _loaded(rng, links, _users(rng, size, options.get("memories", 4)), options)


def stored(seed: int) -> Switch:
    """Up to 4 links that keep pairs in every way, beside some that keep none."""
    rng = np.random.default_rng([2, seed])
    multiplexed = rng.random() < 0.25
    size = int(rng.integers(2, 4 if multiplexed else 5))
    options = _limits(rng, size, multiplexed)
    options.pop("memories", None)
    links = [_link(rng, j, p, multiplexed, options) for j, p in enumerate(_chances(rng, size))]
    links = [replace(link, **_storage(rng, link.slot_probability)) for link in links]
    switch = _loaded(rng, links, _users(rng, size, 4)[:5], options)
    if "purification" in options or rng.random() < 0.85:
        return switch
    wait = 1 / switch.p.min()
    decay = {"cutoff": None, "coherence": f"{wait * 10 ** rng.uniform(-1, 2)} slots"}
    floor = rng.uniform(0.7, 0.99)
    if rng.random() < 0.5:
        decay["dephasing"] = f"{wait * 10 ** rng.uniform(-1, 2)} slots"
        decay["swap_fidelity"] = rng.uniform((1 + floor) / 2, 1)  # Enough even for four users.
    return switch.with_settings(decay, min_fidelity=floor)


def multiplexed(seed: int) -> Switch:
    """Up to 4 links with shared memories, unequal fidelities, own clocks and either stage."""
    rng = np.random.default_rng([4, seed])
    while True:
        switch = _multiplexed(rng)
        if not any(map(switch.why_unservable, range(len(switch.requests)))):
            return switch


def _multiplexed(rng: Generator) -> Switch:
    size, stage = int(rng.integers(2, 5)), rng.choice(["before", "after", None])
    options = _limits(rng, size, multiplexed=True) | {"purification": None}
    if stage:
        options["purification"] = Purification(rng.choice(["dejmps", "bbpssw"]), 0.85, stage)
    if not stage or rng.random() < 0.5:
        options["memories"] = int(rng.integers(2, 9))
    links = []
    for j, p in enumerate(_chances(rng, size)):
        keys = {"channels": int(rng.integers(1, 5)), "fidelity": rng.uniform(0.87, 0.99)}
        if rng.random() < 0.3:
            keys["period"] = f"{10 ** rng.uniform(-2, 0.5)} slots"
        if stage and rng.random() < 0.1:
            keys["rounds"] = 1
        links.append(Link(f"u{j}", p, **keys))
    return _loaded(rng, links, _users(rng, size, 2 if stage == "after" else 4), options)


def large(seed: int) -> Switch:
    """From 28 to 60 links with every pair or some groups requested, or a few with many channels."""
    rng = np.random.default_rng([3, seed])
    multiplexed = rng.random() < 0.25
    size = int(rng.integers(8, 12) if multiplexed else rng.integers(28, 61))
    options = _limits(rng, size, multiplexed)
    links = [_link(rng, j, p, False, options) for j, p in enumerate(_chances(rng, size))]
    if multiplexed:
        links = [replace(link, channels=int(rng.integers(10, 50))) for link in links]
    users = list(combinations(range(size), 2))
    if rng.random() < 0.6:
        sizes = np.minimum(rng.choice([2, 2, 2, 3, 4], 3 * size), options.get("memories", 4))
        users = [tuple(rng.choice(size, each, replace=False)) for each in sizes]
    return _loaded(rng, links, users, options)


def _storage(rng: Generator, p: float) -> dict:
    """Durations are within a few decades of the wait for a pair, or just a few slots."""
    waits = 10 ** rng.uniform(-2, 1.5) / p
    lifetime, buffer = {"lifetime": f"{max(waits, 0.5)} slots"}, {"buffer": int(rng.integers(1, 4))}
    short, long = {"cutoff": f"{rng.integers(1, 4)} slots"}, {"cutoff": f"{waits} slots"}
    kinds = [
        {},
        lifetime,
        lifetime,
        buffer,
        buffer | lifetime,
        short,
        long,
        {"buffer": "unlimited"},
    ]
    return kinds[rng.integers(len(kinds))]


def _chances(rng: Generator, size: int, least: float = -7) -> np.ndarray:
    """Links all over the range, or alike to within a decade, or equal."""
    spread, middle = rng.choice([np.inf, 1.0, 0.0], p=[0.6, 0.3, 0.1]), rng.uniform(least, 0)
    return 10 ** rng.uniform(max(least, middle - spread), min(0, middle + spread), size)


def _limits(rng: Generator, size: int, multiplexed: bool) -> dict:
    options = {}
    if not multiplexed and size > 2 and rng.random() < 0.2:
        options["memories"] = int(rng.integers(2, size))
    if rng.random() < 0.2:
        options["max_swaps"] = int(rng.integers(1, 3))
    if multiplexed and rng.random() < 0.4:
        options["purification"] = Purification(rng.choice(["dejmps", "bbpssw"]), 0.85)
    if rng.random() < 0.3:
        options["slot"] = "10 us"
    return options


def _link(rng: Generator, j: int, p: float, multiplexed: bool, options: dict) -> Link:
    name, keys = f"u{j}", {}
    if "purification" in options:
        return Link(name, p, channels=int(rng.integers(2, 5)), fidelity=rng.choice([0.9, 0.95]))
    if multiplexed and rng.random() < 0.2:
        return Link(name, pairs=np.append(1 - p, p * rng.dirichlet([1, 1])))
    if multiplexed:
        keys["channels"] = int(rng.integers(1, 4))
    if rng.random() < 0.2:
        keys["attempts"] = int(rng.integers(2, 6))
    if rng.random() < 0.2:
        decibels = -10 * np.log10(p)
        budget = {"length": f"{decibels * 2.5} km", "loss": f"{decibels / 4} dB"}
        return Link(name, efficiency=p**0.25, **budget, **keys)
    return Link(name, p, **keys)


def _users(rng: Generator, size: int, most: int) -> list[tuple[int, ...]]:
    if rng.random() < 0.15:
        return list(combinations(range(size), 2))
    sizes = np.minimum(rng.choice([1, 2, 2, 2, 3, 3, 4], rng.integers(1, 9)), min(size, most))
    return [tuple(rng.choice(size, users, replace=False)) for users in sizes]


def _loaded(rng: Generator, links: list[Link], users: list, options: dict) -> Switch:
    """Rates are near what each type could have alone, or else have no regard for that."""
    p = np.array([link.slot_probability for link in links])
    tiny_q, arbitrary = rng.random() < 0.25, rng.random() < 0.3
    requests = []
    for group in users:
        q = 10 ** rng.uniform(-9, 0) if tiny_q else rng.uniform(0.25, 1)
        rate = (
            10 ** rng.uniform(-12, 0)
            if arbitrary
            else rng.uniform(0.05, 1) * q * p[[*group]].prod()
        )
        requests.append(Request([links[j].name for j in group], q, rate))
    return Switch(links, requests, **options)


FAMILIES: dict[str, Callable[[int], Switch]] = {
    "one-slot": one_slot,
    "multiplexed": multiplexed,
    "stored": stored,
    "large": large,
}
