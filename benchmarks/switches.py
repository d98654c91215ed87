"""The switches that the benchmarks share."""

from itertools import combinations
from pathlib import Path

import numpy as np

import capacity
from capacity import Switch

CASES = Path(__file__).parents[1] / "tests" / "cases"


def all_pairs(links: int) -> Switch:
    """The saved case of this size, or else a seeded switch like them."""
    if (saved := CASES / f"pairs-{links}.json").exists():
        return capacity.load(saved)
    rng, pairs = np.random.default_rng(links), list(combinations(range(links), 2))
    q, rates = rng.uniform(0.7, 1, len(pairs)), rng.uniform(0.5, 1.5, len(pairs)) * 0.6 / links
    return Switch.from_arrays(rng.uniform(0.5, 0.9, links), pairs, q, rates)


def fibres(links: int, efficiency: float) -> np.ndarray:
    """The chances of links from 1 to 50 km long, at 0.2 dB/km."""
    return efficiency * 10 ** (-0.02 * np.linspace(1, 50, links))


def city(links: int, efficiency: float, gravity: bool = False, **settings: object) -> Switch:
    """Every pair is requested: at rate 1, or with `gravity` at the product of its chances."""
    p, pairs = fibres(links, efficiency), list(combinations(range(links), 2))
    rates = [p[u] * p[v] if gravity else 1.0 for u, v in pairs]
    return Switch.from_arrays(p, pairs, 0.5, rates).with_settings(**settings)


def equal_links(links: int, p: float, size: int = 2, rate: float = 1.0, **settings: int) -> Switch:
    """Every set of `size` users is requested, at one rate."""
    types = list(combinations(range(links), size))
    switch = Switch.from_arrays([p] * links, types, 0.5, [rate] * len(types))
    return switch.with_settings(**settings)


def server(clients: int) -> Switch:
    """Each of a city's links wants one server."""
    pairs = [(0, client + 1) for client in range(clients)]
    return Switch.from_arrays([0.8, *fibres(clients, 0.1)], pairs, 0.5, [1.0] * clients)


def slope(links: int, p: float, key: str, waits: float, buffer: int, demand: str) -> Switch:
    """Chances that fall from p to p/2, with a `key` (cutoff or lifetime) of waits/p slots.

    The `demand` is "all" pairs, or those of the first link, a "hub".
    """
    pairs = [pair for pair in combinations(range(links), 2) if demand == "all" or pair[0] == 0]
    switch = Switch.from_arrays(np.linspace(p, p / 2, links), pairs, 0.5, [p / links] * len(pairs))
    return switch.with_settings(buffer=buffer, **{key: f"{round(waits / p)} slots"})


def uneven(links: int, sigma: float, by_user: bool = False, seed: int = 0) -> Switch:
    """Chances from 0.01 to 0.5, and log-normal traffic by pair, and perhaps by user too."""
    rng, pairs = np.random.default_rng(seed), list(combinations(range(links), 2))
    p = np.exp(rng.uniform(np.log(0.01), np.log(0.5), links))
    rates = rng.lognormal(0, sigma, len(pairs))
    if by_user:
        rates *= np.prod((p * rng.lognormal(0, sigma / 4, links))[np.array(pairs)], axis=1)
    return Switch.from_arrays(p, pairs, 0.5, rates)
