"""The simulator's speed beside the loops that one would write without it.

    python -m benchmarks.simulator [--quick] [--policies]

Both sides of a comparison simulate the same switch at the same load on one core, and each is timed
by the fastest of several repeats, taken alternately. Whole answers are timed against the enumerated
LP at 11 links. Exits with 1 if a target is missed.
"""

import argparse
import json
import math
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numba
import numpy as np
import rustworkx

import capacity
import simulate
from benchmarks.measuring import (
    against_baseline,
    baseline_seconds,
    duration,
    heading,
    relative,
    row,
    target,
)
from benchmarks.switches import CASES, city
from capacity import Switch

LOAD, P, Q = 0.9, 0.7, 0.9

# The margin of city(100, 0.002) at equal rates.
CITY_SCALE = 2.046110036e-8


class Row(NamedTuple):
    """A row of a table, and whether it met its target; None if it has none."""

    cells: tuple[str, ...]
    met: bool | None


def all_pairs(links: int) -> tuple[Switch, float]:
    """Return a switch whose rates add up to 1, and its margin by the symmetric closed form."""
    pairs = list(combinations(range(links), 2))
    switch = Switch.from_arrays([P] * links, pairs, Q, [1 / len(pairs)] * len(pairs))
    return switch, Q / 2 * (links * P - (1 - (1 - 2 * P) ** links) / 2)


def plain_loop(switch: Switch, rates: np.ndarray, slots: int) -> float:
    """Max-Weight in plain Python, with each state's maximal matchings listed in advance."""
    p, q, types = switch.p.tolist(), switch.q.tolist(), range(len(rates))
    needs = [sum(1 << link for link in links) for links in switch.request_links]
    options = [_maximal_matchings(state, needs) for state in range(1 << len(p))]
    arrivals = np.random.default_rng(0).poisson(rates, (slots, len(rates))).T.tolist()
    uniform, queues, area, served = random.Random(0).random, [0] * len(q), [0] * len(q), 0
    for joining in zip(*arrivals, strict=True):
        state = 0
        for link, chance in enumerate(p):
            if uniform() < chance:
                state |= 1 << link
        best, heaviest = (), 0.0
        for matching in options[state]:
            weight = 0.0
            for request in matching:
                weight += q[request] * queues[request]
            if weight > heaviest:
                best, heaviest = matching, weight
        for request in best:
            if queues[request] and uniform() < q[request]:
                queues[request] -= 1
                served += 1
        for request in types:
            queues[request] += joining[request]
            area[request] += queues[request]
    return served / slots


def _maximal_matchings(state: int, needs: list[int]) -> list[tuple[int, ...]]:
    free_after: dict[tuple[int, ...], int] = {(): state}
    for request, need in enumerate(needs):
        for matching, free in list(free_after.items()):
            if need & free == need:
                free_after[(*matching, request)] = free ^ need
    return [each for each, free in free_after.items() if all(need & ~free for need in needs)]


def rustworkx_loop(switch: Switch, rates: np.ndarray, slots: int) -> float:
    """Max-Weight with numpy for the queues and one call to rustworkx in each slot."""
    rng, (one, other) = np.random.default_rng(0), np.array(switch.request_links).T
    number = {pair: request for request, pair in enumerate(switch.request_links)}
    queues, area, served = np.zeros(len(rates), int), np.zeros(len(rates)), 0
    states = rng.random((slots, len(switch.links))) < switch.p
    for up, joining in zip(states, rng.poisson(rates, (slots, len(rates))), strict=True):
        ready = (up[one] & up[other] & (queues > 0)).nonzero()[0]
        graph = rustworkx.PyGraph()
        # Every q is the same, so the queues themselves serve as whole-number weights.
        edges = zip(one[ready].tolist(), other[ready].tolist(), queues[ready].tolist(), strict=True)
        graph.extend_from_weighted_edge_list(list(edges))
        for a, b in rustworkx.max_weight_matching(graph, weight_fn=int):
            if rng.random() < Q:
                queues[number[(a, b) if a < b else (b, a)]] -= 1
                served += 1
        queues += joining
        area += queues
    return served / slots


def our_loop(switch: Switch, rates: np.ndarray, slots: int) -> float:
    """The whole of `simulate.run`, with its statistics and its verdict."""
    return simulate.run(switch, rates, slots=slots, seed=0, workers=1).served.sum() / slots


def least_times(repeats: int, *tasks: Callable[[], Any]) -> tuple[list[float], list[Any]]:
    """Return each task's least time in seconds, and its answer. An untimed run compiles."""
    results, seconds = [task() for task in tasks], [math.inf] * len(tasks)
    for _ in range(repeats):
        for place, task in enumerate(tasks):
            seconds[place] = min(seconds[place], _seconds(task))
    return seconds, results


def against(
    title: str,
    switch: Switch,
    rates: np.ndarray,
    baseline: Callable[[Switch, np.ndarray, int], float],
    slots: tuple[int, int],
    least_speed_up: float | None,
    repeats: int,
) -> Row:
    """Time a baseline and the simulator, each for its own number of slots."""
    seconds, throughputs = least_times(
        repeats,
        lambda: baseline(switch, rates, slots[0]),
        lambda: our_loop(switch, rates, slots[1]),
    )
    if not np.allclose(throughputs, rates.sum(), rtol=0.05):
        raise RuntimeError(f"{title}: served {throughputs} a slot, and {rates.sum()} arrived.")
    theirs, ours = np.divide(seconds, slots)
    name = baseline.__name__.replace("_", " ")
    cells = title, duration(ours), name, duration(theirs), relative(ours / theirs)
    if least_speed_up is None:
        return Row((*cells, "", ""), None)
    return Row((*cells, target(1 / least_speed_up)), theirs / ours >= least_speed_up)


def speeds(repeats: int) -> Iterator[Row]:
    """Time a slot of Max-Weight against the loops that one would write by hand."""
    paper = capacity.load("example:paper")
    rates = LOAD * capacity.margin(paper).boundary
    yield against("The paper's switch", paper, rates, plain_loop, (10**6, 10**8), None, repeats)
    for links, slots, least in ((12, 400_000, 10), (20, 200_000, 10), (64, 100_000, 6)):
        switch, scale = all_pairs(links)
        title, rates = f"All pairs, {links} links", LOAD * scale * switch.rates
        yield against(title, switch, rates, rustworkx_loop, (slots // 20, slots), least, repeats)


def longest_queue_first(switch: Switch) -> Callable[[np.ndarray, np.ndarray], list[int]]:
    """Return a user's policy, which runs as it is or under `numba.njit`."""
    needs = np.array([sum(1 << link for link in links) for links in switch.request_links])

    def policy(queues: np.ndarray, pairs: np.ndarray) -> list[int]:
        free = 0
        for link in range(len(pairs)):
            if pairs[link]:
                free |= 1 << link
        chosen = []
        while True:
            best, longest = -1, 0
            for request in range(len(queues)):
                if queues[request] > longest and needs[request] & free == needs[request]:
                    best, longest = request, queues[request]
            if best < 0:
                return chosen
            chosen.append(best)
            free &= ~needs[best]

    return policy


def own_policies(repeats: int) -> Iterator[Row]:
    """Time a slot under one function, compiled and called from Python, at 80% of capacity."""
    cases = {
        "The paper's switch": capacity.load("example:paper"),
        "All pairs, 8 links": all_pairs(8)[0],
    }
    slots = 100_000, 2_000_000
    for title, switch in cases.items():
        rates, plain = 0.8 * capacity.margin(switch).boundary, longest_queue_first(switch)
        run = partial(simulate.run, switch, rates, seed=0, workers=1)
        seconds, results = least_times(
            repeats,
            partial(run, policy=plain, slots=slots[0]),
            partial(run, policy=numba.njit(plain), slots=slots[1]),
        )
        if not np.allclose([each.throughput.sum() for each in results], rates.sum(), rtol=0.05):
            raise RuntimeError(f"{title}: the policy did not serve what arrived.")
        python, compiled = np.divide(seconds, slots)
        cells = title, duration(compiled), duration(python), relative(compiled / python)
        yield Row((*cells, target(1 / 20)), python >= 20 * compiled)


def jumps(repeats: int) -> Iterator[Row]:
    """Time 1e12 slots of rare links, most of which are skipped, against 1e7 usual slots."""
    usual = capacity.load("example:paper")
    rare, rates = usual.with_settings(p=1e-3), LOAD * capacity.margin(usual).boundary
    loads = {
        "90% of capacity along the paper's rates": LOAD * capacity.margin(rare).boundary,
        "90% of capacity along (1, 1, p)": LOAD * capacity.margin(rare, [1, 1, 1e-3]).boundary,
        "The paper's rates unchanged": usual.rates,
    }
    for title, load in loads.items():
        (short, long), _ = least_times(
            repeats,
            lambda: our_loop(usual, rates, 10**7),
            lambda load=load: our_loop(rare, load, 10**12),
        )
        cells = title, duration(long), duration(short), relative(long / short), target(10)
        yield Row(cells, long <= 10 * short)


def boundaries(sizes: tuple[int, ...]) -> Iterator[Row]:
    """Time `simulate.boundary` on switches whose margin has a closed form."""
    cases = {f"All pairs, {links} links": all_pairs(links) for links in sizes}
    equal, _ = all_pairs(40)
    # So weak a link is served whenever it is up, and nothing else comes near its own limit.
    cases["40 links, one of p = 0.05"] = equal.with_settings({"u1.p": 0.05}), 0.05 * Q * 780 / 39
    for title, (switch, truth) in cases.items():
        started = time.perf_counter()
        found = simulate.boundary(switch, seed=0)
        seconds, width = time.perf_counter() - started, (found.upper - found.lower) / found.lower
        interval = f"{found.lower:.4f} to {found.upper:.4f}"
        in_time = len(switch.links) > 40 or (width <= 0.02 and seconds < 60)
        cells = title, f"{truth:.4f}", interval, f"{width:.2%}", duration(seconds)
        yield Row(cells, found.lower <= truth <= found.upper and in_time)


def events(repeats: int) -> Iterator[Row]:
    """An event is a request that arrives or is served."""

    def counted(switch: Switch) -> Callable[[], float]:
        rates = LOAD * capacity.margin(switch).boundary
        options = {"slots": round(5e6 / rates.sum()), "seed": 0, "workers": 1}

        def task() -> float:
            result = simulate.run(switch, rates, **options)
            return result.arrivals.sum() + result.served.sum()

        return task

    seconds, counts = least_times(repeats, counted(city(10, 0.002)), counted(city(100, 0.002)))
    few, many = np.divide(seconds, counts)
    yield Row((duration(many), duration(few), relative(many / few), target(5)), many <= 5 * few)


def answers(repeats: int, baseline: float) -> Iterator[Row]:
    """Time whole answers on both cores, against the `baseline` seconds of the enumerated LP."""

    def timed(title: str, seconds: float, found: str, limit: float, right: bool) -> Row:
        cells = title, found, duration(seconds), relative(seconds / baseline), target(limit)
        return Row(cells, right and seconds <= limit * baseline)

    cases = (
        ("A type 30,000 times rarer", capacity.load(CASES / "rare-type.toml"), 5 / 3, 0.5),
        ("city(100, 0.002)", city(100, 0.002), CITY_SCALE, 5),
    )
    for title, switch, truth, limit in cases:
        (seconds,), (found,) = least_times(
            1, lambda switch=switch: simulate.boundary(switch, seed=0)
        )
        right = found.precise and found.lower <= truth <= found.upper
        interval = f"{found.lower:.5g} to {found.upper:.5g}"
        yield timed(f"`boundary`: {title}", seconds, interval, limit, right)

    line = "simulate compare example:three-users --seed 1 --json"
    command = [sys.executable, "-m", *line.split()]
    (seconds,), (printed,) = least_times(repeats, lambda: subprocess.check_output(command))
    widest = max(each["upper"] / each["lower"] - 1 for each in json.loads(printed)["policies"])
    title = "`simulate compare example:three-users`, as a process"
    yield timed(title, seconds, f"at most {widest:.2%} wide", 0.5, widest <= 0.02)


def _seconds(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def table(header: str, rows: Iterator[Row]) -> bool:
    """Print each row as it is measured, and return whether all met their targets."""
    heading(*header.split(" | "), "Met")
    return all([row(*each) for each in rows])  # noqa: C419


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one repeat each, and no boundaries")
    parser.add_argument("--policies", action="store_true", help="only a user's compiled policy")
    options = parser.parse_args()
    quick, repeats = options.quick, 1 if options.quick else 3
    header = "Switch | A slot, compiled policy | Called from Python | Against Python | Target"
    met = [table(header, own_policies(repeats))]
    if options.policies:
        return int(not all(met))
    met += [
        table(
            "Switch | Time a slot | Baseline | Its time a slot | Against it | Target",
            speeds(repeats),
        ),
        table(
            "Load at p = 1e-3 | 1e12 slots | 1e7 usual slots | Against those | Target",
            jumps(repeats),
        ),
        table("Time an event, 100 links | 10 links | Against 10 links | Target", events(repeats)),
    ]
    baseline = baseline_seconds()
    header = f"Task | Found | Time | {against_baseline(baseline)} | Target"
    met.append(table(header, answers(repeats, baseline)))
    if not quick:
        header = "Switch | Closed form | 99% interval | Width | Time"
        met.append(table(header, boundaries((12, 20, 40, 64))))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
