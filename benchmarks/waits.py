"""What it costs to ask about waiting times.

    python -m benchmarks.waits [--only tails threshold]

Exits with 1 if a target is missed.
"""

import argparse
import sys
from functools import partial
from itertools import combinations

import capacity
import simulate
from benchmarks import measuring
from benchmarks.measuring import allocated, duration, heading, measure, relative, row, target
from capacity import Link, Request, Switch

ASKED = {"deadline": "20 slots", "percentiles": (50, 95, 99)}

# A run that is ten times as long may need so many more megabytes. Its histogram has room for longer
# waits, and its chunks of slots may be fuller.
MOST_GROWTH = 10


def hub() -> Switch:
    """Twelve users at 5 to 60 km, with memories. Every two of them ask for 1.5 pairs a second."""
    hardware = {"efficiency": 0.3, "fidelity": 0.97, "coherence": "1 s"}
    links = [
        Link(f"u{km:02}", length=f"{km} km", period=f"{10 * km} us", **hardware)
        for km in range(5, 61, 5)
    ]
    pairs = combinations([link.name for link in links], 2)
    requests = [Request(users, q=0.9, rate="1.5 Hz") for users in pairs]
    return Switch(tuple(links), tuple(requests), slot="20 us", min_fidelity=0.88)


def simulated(switch: Switch, slots: float, **options: object) -> str:
    return simulate.run(switch, slots=slots, seed=0, workers=1, **options).verdict


def tails() -> bool:
    """Time runs with and without a deadline and percentiles, and lengthen those with them."""
    cases = {
        "One queue at 95% load": (Switch.from_arrays([0.95], [(0,)], rates=[0.9]), 1e7),
        "example:three-users": (capacity.load("example:three-users"), 1e7),
        "example:paper, which is unstable": (capacity.load("example:paper"), 1e7),
        "example:metro, with rare pairs": (capacity.load("example:metro"), 1e9),
        "The hub, with stored pairs": (hub(), 1e8),
    }
    heading("Switch", "Run", "With tails", "Ratio", "Target", "Memory", "At 10× the slots", "Met")
    met = True
    for name, (switch, slots) in cases.items():
        simulated(switch, 1e4, **ASKED)  # Compile now, so that no measurement includes it.
        plain = measure(partial(simulated, switch, slots), seconds=4)
        asked = measure(partial(simulated, switch, slots, **ASKED), seconds=4)
        runs = (partial(simulated, switch, length, **ASKED) for length in (slots, 10 * slots))
        usual, longer = (allocated(run) / 2**20 for run in runs)
        ratio = asked.seconds / plain.seconds
        times = [duration(plain.seconds), duration(asked.seconds), relative(ratio), target(2)]
        memory = [f"{megabytes:.1f} MB" for megabytes in (usual, longer)]
        is_flat = longer <= usual + MOST_GROWTH
        met &= row([name, *times, *memory], ratio <= 2 and is_flat)
    return met


def efficiency(seed: int) -> tuple[float, float]:
    found = simulate.threshold(hub(), "efficiency", deadline="500 ms", seed=seed, time_limit=None)
    return found.lower, found.upper


def threshold() -> bool:
    """Time the search for the efficiency at which the hub serves 95% within 500 ms."""
    simulated(hub(), 1e4, **ASKED)  # Compile now, so that no timing includes it.
    baseline, met = measuring.baseline_seconds(), True
    heading("Seed", "Efficiency", "Time", measuring.against_baseline(baseline), "Target", "Met")
    for seed in range(3):
        seconds, _, (lower, upper) = measure(partial(efficiency, seed), seconds=1e-9)
        times = [duration(seconds), relative(seconds / baseline), target(6)]
        within = seconds <= 6 * baseline and upper <= 1.05 * lower
        met &= row([seed, f"{lower:.4f} to {upper:.4f}", *times], within)
    return met


def main() -> int:
    parts = {"tails": tails, "threshold": threshold}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    met = [parts[name]() for name in chosen]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
