"""How often the simulator is wrong, on seeded random switches whose truth is known.

    python -m benchmarks.calibration [--switches 210] [--processes 2]

Exits with 1 if a target is missed. Every figure follows from the seeds, and none from the clock.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
from numpy.random import Generator, default_rng

import capacity
import simulate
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


FAMILIES: tuple[Callable[[Generator], Switch], ...] = (
    mixed,
    all_pairs,
    one_weak_link,
    rare_links,
    several_pairs,
    few_memories,
    few_swaps,
)


def switch_for(seed: int) -> Switch:
    return FAMILIES[seed % len(FAMILIES)](default_rng(seed))


def study(seed: int) -> Counter[str]:
    """Validate one switch with the default settings, and count what happened."""
    result = simulate.validate(switch_for(seed), seed=seed, time_limit=None, workers=1)
    found, near = result.simulated, result.probes[:2]
    if not result.agree:
        print(f"seed {seed}: {result.reason}", file=sys.stderr, flush=True)
    return Counter(
        switches=1,
        verdicts=len(near),
        wrong=sum(probe.verdict not in (probe.expected, "undecided") for probe in near),
        undecided=sum(probe.verdict == "undecided" for probe in near),
        covered=int(found.lower <= result.theory.scale <= found.upper),
        growth=int(all(probe.growth_agrees for probe in result.probes)),
        agree=int(result.agree is True),
    )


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


def validations(pool: Executor, switches: int) -> dict[str, bool]:
    """Print the main study, and return whether it met each target."""
    studies = list(pool.map(study, range(switches)))
    rows = {
        family.__name__.replace("_", " "): sum(studies[place :: len(FAMILIES)], Counter[str]())
        for place, family in enumerate(FAMILIES)
    }
    rows["all"] = total = sum(studies, Counter[str]())
    keys = ("switches", "verdicts", "wrong", "undecided", "covered", "growth", "agree")
    print("| Family |", " | ".join(map(str.capitalize, keys)), "|")
    print("|" + " --- |" * (len(keys) + 1))
    for name, counts in rows.items():
        print(f"| {name} |", " | ".join(str(counts[key]) for key in keys), "|", flush=True)
    covering = (total, rows["one weak link"])
    return {
        "no wrong verdict": total["wrong"] == 0,
        "at most 5% undecided": total["undecided"] <= 0.05 * total["verdicts"],
        "97% covered": all(each["covered"] >= 0.97 * each["switches"] for each in covering),
    }


def harder_cases(pool: Executor, switches: int) -> dict[str, bool]:
    """Print the further studies, and return whether they were free of false claims."""
    few, many = switches // 10, 5 * switches
    studies = [
        ("Load 1, about 100,000 arrivals", partial(short_run, 1.0, 1e5), switches, "stable"),
        ("Load 1.01, about 1,000 arrivals", partial(short_run, 1.01, 1e3), switches, "stable"),
        ("Load 0.99, about 100,000 arrivals", partial(short_run, 0.99, 1e5), switches, "unstable"),
        ("Validation with every q 2% too low", wrong_model, few, "agree"),
        ("Boundary of another policy, to 5%", other_policy, few, "missed"),
        ("One queue's mean queue", partial(one_queue, "mean_queue"), many, "unstable"),
        ("One queue's mean wait", partial(one_queue, "mean_wait"), many, "unstable"),
        ("One queue's throughput", partial(one_queue, "throughput"), many, "unstable"),
    ]
    print("\n| Study | Runs | Outcomes |\n| --- | --- | --- |")
    false_claims = 0
    for title, task, runs, false_claim in studies:
        outcomes = Counter(pool.map(task, range(runs)))
        false_claims += outcomes[false_claim]
        listed = ", ".join(f"{times:,} {word}" for word, times in outcomes.most_common())
        print(f"| {title} | {runs:,} | {listed} |", flush=True)
    return {"no false claim in the harder cases": not false_claims}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--switches", type=int, default=210)
    parser.add_argument("--processes", type=int, default=None)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        targets = validations(pool, options.switches) | harder_cases(pool, options.switches)
    print()
    for target, met in targets.items():
        print(f"- {'Met' if met else 'MISSED'}: {target}")
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
