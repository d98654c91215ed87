"""How often the simulator is wrong, on seeded random switches whose truth is known.

    python -m benchmarks.calibration [--only NAME ...] [--switches 20] [--first 0] [--processes 2]

Each part, a family or a harder case, has its own seeds, so the study can be run a part at a time.
Exits with 1 if a target is missed. Every figure follows from the seeds, and none from the clock.
"""

import argparse
import math
import sys
from collections import Counter
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np
from numpy.random import Generator, default_rng

import capacity
import simulate
from benchmarks.networks import numbered
from capacity import Switch


def mixed(rng: Generator, fewest_links: int = 3, most_users: int = 4) -> Switch:
    """Requests of one to four users, whose rates differ up to tenfold."""
    links = rng.integers(fewest_links, 9)
    sizes = rng.integers(1, min(most_users, links) + 1, size=rng.integers(2, 13))
    return _with(rng, rng.uniform(0.3, 0.95, links), [rng.permutation(links)[:n] for n in sizes])


def all_pairs(rng: Generator) -> Switch:
    links = rng.integers(4, 11)
    return _with(rng, rng.uniform(0.3, 0.95, links), list(combinations(range(links), 2)))


def one_weak_link(rng: Generator) -> Switch:
    """The weak link's traffic is cut too, so it is the bottleneck by much, by little or not."""
    switch, weakness = all_pairs(rng), 10 ** rng.uniform(-1.5, -0.5)
    p = switch.p * np.append(weakness, np.ones(len(switch.links) - 1))
    cut = weakness ** rng.uniform(0, 1.2)
    rates = switch.rates * [cut if 0 in links else 1 for links in switch.request_links]
    return Switch.from_arrays(p, switch.request_links, switch.q, rates)


def rare_links(rng: Generator) -> Switch:
    """p near 1e-4, and each type requested in proportion to the chance that its links are up."""
    switch = mixed(rng, most_users=3)
    groups = [links for links in switch.request_links if len(links) > 1] or [(0, 1)]
    switch = _with(rng, switch.p * 10 ** rng.uniform(-5, -3), groups)
    chances = np.array([switch.p[list(links)].prod() for links in groups])
    # Within a factor of 30 of each other, so that no type is too rare to be seen at all.
    rates = switch.rates * np.minimum(chances, 30 * chances.min())
    return Switch.from_arrays(switch.p, groups, switch.q, rates)


def several_pairs(rng: Generator) -> Switch:
    switch = mixed(rng, most_users=3)
    links = tuple(replace(link, channels=int(rng.integers(1, 4))) for link in switch.links)
    return replace(switch, links=links)


def few_memories(rng: Generator) -> Switch:
    return replace(mixed(rng, fewest_links=5, most_users=3), memories=int(rng.integers(3, 5)))


def few_swaps(rng: Generator) -> Switch:
    return replace(all_pairs(rng), max_swaps=int(rng.integers(1, 4)))


def _with(rng: Generator, p: np.ndarray, groups: list) -> Switch:
    q, rates = rng.uniform(0.4, 1, len(groups)), 10 ** rng.uniform(-2, -1, len(groups))
    return Switch.from_arrays(p, groups, q, rates)


def rare_types(rng: Generator) -> Switch:
    """p from 1e-6 to 0.1, and each type at a rate near what it could have alone."""
    switch = mixed(rng, most_users=3)
    p = 10 ** rng.uniform(-6, -1, len(switch.links))
    rates = switch.rates * [p[list(links)].prod() for links in switch.request_links]
    return Switch.from_arrays(p, switch.request_links, switch.q, rates)


def many_links(rng: Generator) -> Switch:
    """30 to 100 links of real fibre, each with a few partners, at rates that differ tenfold."""
    links = rng.integers(30, 101)
    p = 10 ** rng.uniform(-3, -1.5) * 10 ** rng.uniform(-1, 0, links)
    every = list(combinations(range(links), 2))
    return _with(rng, p, rng.permutation(every)[: rng.integers(links, 4 * links)])


def stored_pairs(rng: Generator) -> Switch:
    """Two to four links, most of which keep pairs, each in its own way."""
    links = rng.integers(2, 5)
    sizes = rng.integers(2, min(3, links) + 1, size=rng.integers(1, 5))
    p = rng.uniform(0.3, 0.95, links) * 10 ** rng.uniform(-1.5, 0)
    switch = _with(rng, p, [rng.permutation(links)[:n] for n in sizes])
    ways = [
        {"lifetime": f"{rng.uniform(0.3, 5) / p.mean():.4g} slots"},
        {"lifetime": f"{rng.uniform(0.3, 5) / p.mean():.4g} slots", "buffer": 2, "channels": 2},
        {"cutoff": f"{rng.integers(1, 6)} slots"},
        {"buffer": int(rng.integers(1, 4))},
        {"buffer": "unlimited"},
        {},
    ]
    chosen = [rng.integers(len(ways) - (place == 0)) for place in range(links)]
    parts = zip(switch.links, chosen, strict=True)
    return replace(switch, links=tuple(replace(link, **ways[way]) for link, way in parts))


def purified_swaps(rng: Generator) -> Switch:
    """Pairs of users that need a round after the swap, and half the time share memories too."""
    links = rng.integers(2, 5)
    groups = [rng.permutation(links)[:2] for _ in range(rng.integers(1, 5))]
    keys = {"channels": int(rng.integers(2, 6)), "memories": rng.choice([None, 6])}
    switch = _with(rng, rng.uniform(0.3, 0.95, links), groups)
    return switch.with_settings(keys, fidelity=0.9, protocol="dejmps", target=0.85, stage="after")


def together_networks(rng: Generator) -> Switch:
    """Up to six nodes and nine links, with up to four routes for each request."""
    network = _network(rng, rng.integers(4, 7), [2], decades=rng.choice([0.4, 1]), max_routes=4)
    return network.with_settings(channels=2, max_swaps=1) if rng.random() < 0.2 else network


def stepwise_networks(rng: Generator) -> Switch:
    """Up to nine nodes, with very uneven links, and some limit on swaps or on routes."""
    decades = rng.choice([0.5, 3])
    network = _network(rng, rng.integers(4, 10), [2, 2, 2, 3], decades, swapping="stepwise")
    limits = rng.choice([{}, {"channels": 4, "max_swaps": 1}, {"max_hops": 8, "max_routes": 3}])
    if "max_hops" in limits:  # That is only for two users.
        pairs = [replace(each, users=each.users[:2], name=None) for each in network.requests]
        network = replace(network, requests=pairs)
    return network.with_settings(limits)


def _network(rng: Generator, nodes: int, sizes: list[int], decades: float, **options) -> Switch:
    """A random tree and some more links, whose p spans `decades`. Requests have `sizes` users."""
    edges = [(rng.integers(node), node) for node in range(1, nodes)]
    edges += [tuple(sorted(rng.permutation(nodes)[:2])) for _ in range(2 * nodes // 3)]
    links = {edge: 10 ** rng.uniform(-decades, 0) for edge in edges}
    users = [rng.permutation(nodes)[:size] for size in rng.choice(sizes, rng.integers(1, 5))]
    network = numbered(links, users, dict(enumerate(rng.uniform(0.4, 1, nodes))), **options)
    requests = [replace(each, rate=10 ** rng.uniform(-2, -1.5)) for each in network.requests]
    return replace(network, requests=requests)


SMALL = mixed, all_pairs, one_weak_link, rare_links, several_pairs, few_memories, few_swaps
FURTHER = rare_types, many_links, stored_pairs, purified_swaps
NETWORKS = together_networks, stepwise_networks
FAMILIES = {each.__name__: each for each in (*SMALL, *FURTHER, *NETWORKS)}
POLICIES = "max-weight", "greedy", "priority", "random", "schedule"


def switch_for(seed: int) -> Switch:
    return SMALL[seed % len(SMALL)](default_rng(seed))


def study(family: str, seed: int) -> Counter[str]:
    """Validate one switch with the default settings, and count what happened."""
    switch = FAMILIES[family](default_rng([seed, *family.encode()]))
    result = simulate.validate(switch, seed=seed, time_limit=None, workers=1)
    found, theory, near = result.simulated, result.theory, result.probes[:2]
    if not result.agree:
        print(f"{family}, seed {seed}: {result.reason}", file=sys.stderr, flush=True)
    return Counter(
        switches=1,
        verdicts=len(near),
        wrong=sum(probe.verdict not in (probe.expected, "undecided") for probe in near),
        undecided=sum(probe.verdict == "undecided" for probe in near),
        intervals=1,
        covered=int(found.lower <= theory.upper and theory.lower <= found.upper),
        agree=int(result.agree is True),
    )


def long_bursts(seed: int) -> Counter[str]:
    """Runs of 0.1 to 3,000 bursts on one shared link, where every policy has the same boundary.

    The intervals are those on the throughput of each type, in the runs that are within capacity.
    """
    rng, counts = default_rng(seed), Counter(switches=1)
    switch = _with(rng, np.array([rng.uniform(0.3, 0.95)]), [(0,)] * rng.integers(1, 4))
    edge = switch.rates * switch.p[0] / (switch.rates / switch.q).sum()
    for policy, load in product(POLICIES, (0.4, 0.8, 0.96, 1.04, 1.5)):
        options = {"arrivals": "bursty", "burst": 3e5 / 10 ** rng.uniform(-1, 3.5), "slots": 3e5}
        stream = int(rng.integers(10**9))
        result = simulate.run(switch, load * edge, policy=policy, seed=stream, workers=1, **options)
        counts["verdicts"] += 1
        counts["wrong"] += result.verdict == ("unstable" if load < 1 else "stable")
        counts["undecided"] += result.verdict == "undecided"
        interval = result.intervals["throughput"]
        if result.verdict == "stable":
            counts["intervals"] += len(edge)
            counts["covered"] += (
                (interval.lower <= load * edge) & (load * edge <= interval.upper)
            ).sum()
    return counts


def short_run(load: float, arrivals: float, seed: int) -> str:
    """Judge a run that is short for a load so near the boundary."""
    switch = switch_for(seed)
    rates = load * capacity.margin(switch).boundary
    slots = max(40, round(arrivals / rates.sum()))
    return simulate.run(switch, rates, slots=slots, seed=seed, workers=1).verdict


def wrong_model(seed: int) -> str:
    """Validate against a simulation in which every q is 2% lower than theory was told."""
    switch = switch_for(seed)
    worse = replace(switch, requests=tuple(replace(r, q=0.98 * r.q) for r in switch.requests))
    result = simulate.validate(switch, seed=seed, against=worse, time_limit=None, workers=1)
    return {True: "agree", False: "disagree", None: "undecided"}[result.agree]


def other_policy(seed: int) -> str:
    """Measure a policy whose boundary is known: any that never idles, on one shared link."""
    rng = default_rng(seed)
    switch = _with(rng, np.array([rng.uniform(0.3, 0.95)]), [(0,)] * rng.integers(2, 5))
    truth = switch.p[0] / (switch.rates / switch.q).sum()
    policy = ("greedy", "priority", "random")[seed % 3]
    found = simulate.boundary(
        switch, seed=seed, policy=policy, precision=0.05, time_limit=None, workers=1
    )
    return "covered" if found.lower <= truth <= found.upper else "missed"


def one_queue(key: str, seed: int) -> str:
    """See whether one of a single queue's intervals holds its closed form."""
    service, rate = 0.5, 0.5 * default_rng(seed).uniform(0.5, 0.96)
    result = simulate.run(Switch.from_arrays([service], [(0,)]), [rate], slots=10**6, seed=seed)
    if result.verdict != "stable":
        return result.verdict
    queue = (2 * rate - rate**2) / (2 * (service - rate))
    truth = {"mean_queue": queue, "mean_wait": queue / rate, "throughput": rate}[key]
    interval = result.intervals[key]
    return "covered" if interval.lower[0] <= truth <= interval.upper[0] else "missed"


def unlimited_on_the_boundary(seed: int) -> str:
    """A stock of pairs on a random walk can keep the queue empty, though the load is 1."""
    switch = Switch.from_arrays([0.3], [(0,)]).with_settings(buffer="unlimited")
    return simulate.run(switch, [0.3], slots=3e5, seed=seed).verdict


def wait_tails(load: float, seed: int) -> Counter[str]:
    """See whether a single queue's intervals on the tail of its wait hold their closed form.

    With Bernoulli arrivals λ and service μ, the wait exceeds t with chance ((1 − μ)/(1 − λ))^t.
    Runs go from barely long enough to settle to 30 times that, and misses from 1 in 2 to 1 in 1e6.
    """
    rng = default_rng([seed, round(100 * load)])
    service = rng.uniform(0.2, 0.8) * rng.choice([1, 1e-4])
    rate = load * service
    ratio = (1 - service) / (1 - rate)
    deadline = math.ceil(math.log(0.5 * 10 ** rng.uniform(-5.7, 0), ratio))
    slots = round(200 / (1 - load) ** 2 / rate * 30 ** rng.random())
    asked = {"deadline": f"{deadline} slots", "percentiles": (50, 95, 99.9)}
    switch, stream = Switch.from_arrays([service], [(0,)]), int(rng.integers(10**9))
    result = simulate.run(switch, [rate], slots=slots, seed=stream, arrivals="bernoulli", **asked)
    if result.verdict != "stable":
        return Counter(runs=1)
    checks = {"deadline": (result.intervals["within_deadline"], 1 - ratio**deadline)}
    for key, interval in result.intervals["wait_percentiles"].items():
        checks[f"{key}%"] = interval, math.ceil(math.log(1 - float(key) / 100, ratio))
    covered = {key: int(i.lower[0] <= truth <= i.upper[0]) for key, (i, truth) in checks.items()}
    return Counter(covered, runs=1, stable=1, no_miss=int(result.within_deadline[0] == 1))


def wait_threshold(seed: int) -> str:
    """See whether the interval for the q that serves 95% within 20 slots holds its closed form."""
    rate = default_rng(seed).uniform(0.05, 0.4)
    truth = (1 - (1 - rate) * 0.05 ** (1 / 20)) / 0.54
    switch = Switch.from_arrays([0.9, 0.6], [(0, 1)], rates=[rate])
    options = {"arrivals": "bernoulli", "seed": seed, "time_limit": None, "workers": 1}
    found = simulate.threshold(switch, "q", deadline="20 slots", **options)
    return "covered" if found.lower <= truth <= found.upper else "missed"


# For each: its task, its runs for each switch of a family, and the outcome that would be false.
HARDER = {
    "load_1": (partial(short_run, 1.0, 1e5), 7, "stable"),
    "load_1.01": (partial(short_run, 1.01, 1e3), 7, "stable"),
    "load_0.99": (partial(short_run, 0.99, 1e5), 7, "unstable"),
    "unlimited_at_load_1": (unlimited_on_the_boundary, 7, "stable"),
    "q_too_low": (wrong_model, 0.7, "agree"),
    "other_policy": (other_policy, 1, "missed"),
    "wait_threshold": (wait_threshold, 2, "missed"),
    "mean_queue": (partial(one_queue, "mean_queue"), 35, "unstable"),
    "mean_wait": (partial(one_queue, "mean_wait"), 35, "unstable"),
    "throughput": (partial(one_queue, "throughput"), 35, "unstable"),
}


def waits(executor: Executor, seeds: range) -> dict[str, bool]:
    """Print how often the intervals on the tails of waits are right, at each load."""
    keys = ("runs", "stable", "no_miss", "deadline", "50%", "95%", "99.9%")
    print("\n| Load | Runs | Stable | With no miss | Covered: deadline | 50% | 95% | 99.9% |")
    print("|" + " --- |" * (len(keys) + 1))
    runs, met = range(15 * seeds.start, 15 * seeds.stop), True
    for load in (0.5, 0.7, 0.8, 0.9, 0.95):
        counts = sum(executor.map(partial(wait_tails, load), runs), Counter[str]())
        print(f"| {load:.0%} |", " | ".join(str(counts[key]) for key in keys), "|", flush=True)
        met &= all(counts[key] >= 0.97 * counts["stable"] > 0 for key in keys[3:])
    return {"97% of the intervals on waits covered, at each load": met}


def families(executor: Executor, names: list[str], seeds: range) -> dict[str, bool]:
    """Print the main study a family at a time, and return whether it met each target."""
    keys = ("switches", "verdicts", "wrong", "undecided", "intervals", "covered", "agree")
    print("| Family |", " | ".join(map(str.capitalize, keys)), "|")
    print("|" + " --- |" * (len(keys) + 1))
    rows = {}
    for name in names:
        task = long_bursts if name == "long_bursts" else partial(study, name)
        rows[name] = counts = sum(executor.map(task, seeds), Counter[str]())
        print(f"| {name} |", " | ".join(str(counts[key]) for key in keys), "|", flush=True)
    # Most runs with long bursts are too short to be decided, on purpose.
    validated = sum((rows[name] for name in names if name in FAMILIES), Counter[str]())
    return {
        "no wrong verdict": not any(counts["wrong"] for counts in rows.values()),
        "at most 5% undecided": validated["undecided"] <= 0.05 * validated["verdicts"],
        "97% covered in each family": all(
            counts["covered"] >= 0.97 * counts["intervals"] for counts in rows.values()
        ),
    }


def harder_cases(executor: Executor, names: list[str], seeds: range) -> dict[str, bool]:
    """Print the further studies, and return whether they were free of false claims."""
    print("\n| Study | Runs | Outcomes |\n| --- | --- | --- |")
    false_claims = 0
    for name in names:
        task, factor, false_claim = HARDER[name]
        runs = range(round(factor * seeds.start), round(factor * seeds.stop))
        outcomes = Counter(executor.map(task, runs))
        false_claims += outcomes[false_claim]
        listed = ", ".join(f"{times:,} {word}" for word, times in outcomes.most_common())
        print(f"| {name} | {len(runs):,} | {listed} |", flush=True)
    return {"no false claim in the harder cases": not false_claims}


def main() -> int:
    parts = [*FAMILIES, "long_bursts", *HARDER, "wait_tails"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, metavar="NAME", help=", ".join(parts)
    )
    parser.add_argument("--switches", type=int, default=20, help="in each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=None)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.switches)
    harder = [name for name in options.only if name in HARDER]
    usual = [name for name in options.only if name not in (*HARDER, "wait_tails")]
    with ProcessPoolExecutor(options.processes) as executor:
        targets = families(executor, usual, seeds) if usual else {}
        targets |= harder_cases(executor, harder, seeds) if harder else {}
        targets |= waits(executor, seeds) if "wait_tails" in options.only else {}
    print()
    for target, met in targets.items():
        print(f"- {'Met' if met else 'MISSED'}: {target}")
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
