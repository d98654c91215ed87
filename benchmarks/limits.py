"""How quickly too much input is refused, how cost grows below the limits, Ctrl-C and time limits.

    python -m benchmarks.limits

Needs Linux and an idle machine, and takes about three minutes. Exits with 1 if a target is missed.
"""

import json
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path

import capacity
from benchmarks.measuring import allocated, duration, heading, measure, row
from benchmarks.switches import CASES
from capacity import Switch

CAPACITY = [sys.executable, "-m", "capacity"]
MEMORY_CAP, SECONDS, MOST_GROWTH = 4 * 2**30, 2.0, 13.0


def every(size: int, links: int, link: object = 0.5, **keys: object) -> str:
    requests = [{"users": "all", "each": size, "rate": 1}]
    return json.dumps({"links": {f"u{j}": link for j in range(links)}, "requests": requests} | keys)


def separate_pairs(links: int) -> str:
    names = "".join(f"u{j} = 0.5\n" for j in range(links))
    request = '[[requests]]\nusers = ["u{}", "u{}"]\nrate = 0.1\n'
    return f"[links]\n{names}" + "".join(request.format(j, j + 1) for j in range(0, links, 2))


def table(rows: int) -> str:
    lines = (f"{0.3 * n / rows},0.1,0.1\n" for n in range(rows))
    return "alice-bob,bob-carol,alice-bob-carol\n" + "".join(lines)


def refusals(file: Path) -> Iterator[bool]:
    heading("Refused, as a whole process under a 4 GB cap", "Time", "Within 2 s")
    in_a_table = ["check", "example:paper", "--table"]
    grid = ["sweep", "--vary=p=0:1:100000", "--vary=q=0:1:100000", f"--out={file}.csv"]
    wide, stored = {"p": 0.5, "channels": 1000}, {"p": 0.5, "lifetime": "10 slots"}
    noisy = {"p": 0.5, "channels": 4, "fidelity": 0.9}
    after = {"protocol": "dejmps", "target": 0.85, "stage": "after"}
    for name, text, arguments in (
        ("A file of 200 MB", "#" * 200 * 2**20, ["check"]),
        ("A million open brackets", "a = " + "[" * 10**6, ["check"]),
        ("50,000 links", every(2, 50_000), ["check"]),
        ("Every 500 of 1,000 users", every(500, 1000), ["check"]),
        ("A table of 150,000 rows", "alice-bob\n" + "0\n" * 150_000, in_a_table),
        ("A grid of 1e10 points", every(2, 3), grid),
        ("Every pair of 250 users", every(2, 250), ["margin"]),
        ("100 links of 1,000 channels, 200 swaps", every(2, 100, wide, max_swaps=200), ["margin"]),
        ("30 links purified after the swap", every(2, 30, noisy, purification=after), ["margin"]),
        ("`enumerate` on 20 stored links", every(2, 20, stored), ["margin", "--method=enumerate"]),
        ("`enumerate` on 15 links", every(2, 15), ["margin", "--method=enumerate"]),
        ("`enumerate` on every 3 of 14 links", every(3, 14), ["margin", "--method=enumerate"]),
    ):
        file.write_text(text)
        cap = partial(resource.setrlimit, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
        start = time.perf_counter()
        ran = subprocess.run([*CAPACITY, *arguments, file], capture_output=True, preexec_fn=cap)
        seconds, refused = (
            time.perf_counter() - start,
            ran.returncode == 2 and b"limit" in ran.stderr,
        )
        yield row([name, duration(seconds)], refused and seconds <= SECONDS)


def check_switch(file: Path) -> None:
    capacity.check(capacity.load(file))


def describe_switch(file: Path) -> None:
    capacity.describe(capacity.load(file))


def check_table(file: Path) -> None:
    capacity.check_table(capacity.load("example:paper"), file)


def growth(file: Path) -> Iterator[bool]:
    heading("Ten times the input", "Times", "Time grows by", "Memory grows by", "About tenfold")
    for name, texts, task in (
        ("200 and 2,000 links, checked", map(separate_pairs, (200, 2000)), check_switch),
        ("1,953 and 19,503 types, read", (every(2, 63), every(2, 198)), describe_switch),
        ("500 and 5,000 rows, checked", map(table, (500, 5000)), check_table),
    ):
        times, sizes = [], []
        for text in texts:
            file.write_text(text)
            times.append(measure(partial(task, file)).seconds)
            task(file)  # So that what is loaded once is not counted.
            sizes.append(allocated(partial(task, file)))
        ratios = times[1] / times[0], sizes[1] / sizes[0]
        cells = [name, ", ".join(map(duration, times)), *(f"{ratio:.1f}" for ratio in ratios)]
        yield row(cells, max(ratios) <= MOST_GROWTH)


def interruptions(file: Path) -> Iterator[bool]:
    heading("Ctrl-C, five seconds in", "Time to exit", "Within 2 s")
    for name, text, method in (
        ("every pair of 200 links", every(2, 200), "auto"),
        ("every 3 of 40 links", every(3, 40), "auto"),
        ("`pairs-11`", (CASES / "pairs-11.json").read_text(), "enumerate"),
    ):
        file.write_text(text)
        command = [*CAPACITY, "margin", file, "--method", method]
        listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, preexec_fn=listen) as process:
            time.sleep(5)
            start = time.perf_counter()
            process.send_signal(signal.SIGINT)
            code, seconds = process.wait(), time.perf_counter() - start
        yield row([f"`{method}` on {name}", duration(seconds)], code == 130 and seconds <= SECONDS)


def time_limits() -> Iterator[bool]:
    heading("`check` with stored pairs and a limit of 2 s", "Time", "Within 2 s more")

    def stored(links: int, types: Iterable[Sequence[int]], **keys: object) -> Switch:
        p, users = [1e-3 * (1 - j / (2 * links - 2)) for j in range(links)], list(types)
        return Switch.from_arrays(p, users, 0.5, [1e-3 / links] * len(users)).with_settings(**keys)

    def every_set(size: int, links: int, **keys: object) -> Switch:
        return stored(links, combinations(range(links), size), **keys)

    life, apart = "1000 slots", [(j, j + 1) for j in range(0, 2000, 2)]
    for name, switch in (
        ("Every pair of 200 links", every_set(2, 200, cutoff=life, buffer=2)),
        ("Every 3 of 50 links", every_set(3, 50, lifetime=life)),
        ("Every pair of 18 links, one exact MDP", every_set(2, 18, lifetime=life)),
        ("One request of 18 links", every_set(18, 18, lifetime=life)),
        ("One request of 2,000 links", every_set(2000, 2000, buffer=1)),
        ("A chain of 2,000 links", stored(2000, pairwise(range(2000)), cutoff=life)),
        ("1,000 separate pairs", stored(2000, apart, cutoff=life)),
        ("Every pair of 200 links, 50 memories", every_set(2, 200, cutoff=life, memories=50)),
        ("Every pair of 12 links, 6 memories", every_set(2, 12, lifetime=life, memories=6)),
    ):
        seconds = measure(partial(check_in_time, switch)).seconds
        yield row([name, duration(seconds)], seconds <= 2 * SECONDS)


def check_in_time(switch: Switch) -> None:
    capacity.check(switch, time_limit=SECONDS)


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "input")
        return int(not all([*refusals(file), *growth(file), *interruptions(file), *time_limits()]))


if __name__ == "__main__":
    sys.exit(main())
