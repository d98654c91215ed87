"""One switch through every check."""

import time
import traceback
import warnings
from collections import Counter
from typing import NamedTuple

from benchmarks.soak.checks import CHECKS, Case
from benchmarks.soak.forgeries import forgeries
from benchmarks.soak.pairwise import Document, small_switch
from benchmarks.soak.switches import FAMILIES
from benchmarks.soak.truths import SmallCase, descriptions, loaded, methods, servable_types
from capacity import SolverError

# Seconds for any one question.
CAP = 20.0

# The family that is held against the brute force. The others' answers are held against each other.
PAIRWISE = "pairwise"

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
    faults: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            case = Case(FAMILIES[family](seed), seed, cap, hurried)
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


def _described(check: str, error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{check}: {error!r} in {place.name}, line {place.lineno}"
