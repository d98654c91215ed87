"""One switch or network through every check."""

import time
import traceback
import warnings
from collections import Counter
from typing import NamedTuple

from benchmarks.soak.checks import CHECKS, Case
from benchmarks.soak.forgeries import forgeries
from benchmarks.soak.network_truths import NETWORK_CHECKS, NetworkCase, loaded_network
from benchmarks.soak.networks import large_network, small_network
from benchmarks.soak.pairwise import Document, small_switch
from benchmarks.soak.switches import FAMILIES
from benchmarks.soak.truths import SmallCase, descriptions, loaded, methods, servable_types
from capacity import SolverError, Switch

# Seconds for any one question.
CAP = 20.0

# The family that is held against the brute force. The others' answers are held against each other.
PAIRWISE = "pairwise"

# Small networks, which are held against both, are named by their `swapping`.
SWAPPINGS, LARGE_NETWORKS = ("together", "stepwise"), "large-networks"

# Forgeries take twice as long as all the other checks, so only one switch in so many has them.
_FORGE_EVERY = 4


class Finding(NamedTuple):
    """What went wrong with one switch, and the longest that a question took, and what was done."""

    seed: int
    faults: list[str]
    slowest: float
    tally: Counter[str]


def soak(family: str, seed: int, cap: float = CAP, hurried: bool = False) -> Finding:
    if family == PAIRWISE:
        return against_brute_force(small_switch(seed), seed, forging=seed % _FORGE_EVERY == 0)
    if family in SWAPPINGS:
        return network_against_brute_force(small_network(family, seed), seed, cap, hurried)
    make = large_network if family == LARGE_NETWORKS else FAMILIES[family]
    return against_each_other(make(seed), seed, cap, hurried)


def against_each_other(switch: Switch, seed: int, cap: float, hurried: bool) -> Finding:
    """Ask every question about a switch or a network, and hold the answers against each other."""
    faults: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            case = Case(switch, seed, cap, hurried)
        except Exception as error:
            return Finding(seed, [_described("margin", error)], 0.0, Counter())
        for check in CHECKS:
            try:
                check(case)
            except SolverError as error:
                # An inexact or hurried search may have no time to show a base to be servable.
                if (case.exact and not hurried) or "not shown to be servable" not in str(error):
                    faults.append(_described(check.__name__, error))
            except Exception as error:
                faults.append(_described(check.__name__, error))
    return Finding(seed, faults, max(case.times), Counter())


def against_brute_force(document: Document, seed: int = 0, forging: bool = True) -> Finding:
    """Check one small switch file. All its questions are timed as one."""
    faults, start = [], time.monotonic()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            if (both := loaded(document)) is None:
                return Finding(seed, [], 0.0, Counter(["refused"]))
            case = SmallCase(document, *both, seed)
        except Exception as error:
            return Finding(seed, [_described("loading", error)], 0.0, Counter())
        case.tally["solved" if case.truth else "serving nothing"] += 1
        for check in (servable_types, methods, descriptions, *[forgeries] * forging):
            try:
                check(case)
            except Exception as error:
                faults.append(_described(check.__name__, error))
    return Finding(seed, faults, time.monotonic() - start, case.tally)


def network_against_brute_force(
    document: Document, seed: int, cap: float = CAP, hurried: bool = False
) -> Finding:
    """Check one small network file against the truth, and then its answers against each other."""
    faults = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            if (both := loaded_network(document)) is None:
                return Finding(seed, [], 0.0, Counter(["refused"]))
            case = NetworkCase(document, *both, seed)
        except Exception as error:
            return Finding(seed, [_described("loading", error)], 0.0, Counter())
        case.tally["solved" if case.truth else "serving nothing"] += 1
        for check in (servable_types, *NETWORK_CHECKS * bool(case.truth)):
            try:
                check(case)
            except Exception as error:
                faults.append(_described(check.__name__, error))
    if not case.truth:
        return Finding(seed, faults, 0.0, case.tally)
    rest = against_each_other(case.with_rates(), seed, cap, hurried)
    return Finding(seed, faults + rest.faults, rest.slowest, case.tally)


def _described(check: str, error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{check}: {error!r} in {place.name}, line {place.lineno}"
