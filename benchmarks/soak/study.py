"""One switch through every check."""

import traceback
import warnings
from typing import NamedTuple

from benchmarks.soak.checks import CHECKS, Case
from benchmarks.soak.switches import FAMILIES
from capacity import SolverError

# Seconds for any one question.
CAP = 20.0


class Finding(NamedTuple):
    """What went wrong with one switch, and the longest that a question about it took."""

    seed: int
    faults: list[str]
    slowest: float


def soak(family: str, seed: int, cap: float = CAP, hurried: bool = False) -> Finding:
    faults: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            case = Case(FAMILIES[family](seed), seed, cap, hurried)
        except Exception as error:
            return Finding(seed, [_described("margin", error)], 0.0)
        for check in CHECKS:
            try:
                check(case)
            except SolverError as error:
                # An inexact or hurried search may have no time to show a base to be servable.
                if (case.exact and not hurried) or "not shown to be servable" not in str(error):
                    faults.append(_described(check.__name__, error))
            except Exception as error:
                faults.append(_described(check.__name__, error))
    return Finding(seed, faults, max(case.times))


def _described(check: str, error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{check}: {error!r} in {place.name}, line {place.lineno}"
