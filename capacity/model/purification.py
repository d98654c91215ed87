"""Recurrence protocols that turn two noisy Bell pairs into one better pair."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from capacity.model import values
from capacity.model.link import binomial
from capacity.support.arrays import Floats
from capacity.support.errors import choose, located

# The weights of Φ+, Ψ−, Ψ+ and Φ−. The first is the fidelity.
BellState = tuple[float, float, float, float]

# A link would need 2^64 pairs a slot to go further.
_MOST_ROUNDS = 64


def _werner(fidelity: float) -> BellState:
    rest = (1 - fidelity) / 3
    return fidelity, rest, rest, rest


def _dejmps(state: BellState) -> tuple[float, BellState]:
    a, b, c, d = state
    success = (a + b) ** 2 + (c + d) ** 2
    return success, (
        (a * a + b * b) / success,
        2 * c * d / success,
        (c * c + d * d) / success,
        2 * a * b / success,
    )


def _bbpssw(state: BellState) -> tuple[float, BellState]:
    # On Werner pairs the two protocols agree; BBPSSW then twirls the result back to Werner form.
    success, (fidelity, *_) = _dejmps(state)
    return success, _werner(fidelity)


_PROTOCOLS: dict[str, Callable[[BellState], tuple[float, BellState]]] = {
    "dejmps": _dejmps,
    "bbpssw": _bbpssw,
}


@dataclass(frozen=True)
class Purification:
    """Purify each link until two such links would swap into a Werner pair of fidelity `target`."""

    protocol: str
    target: float

    def __post_init__(self) -> None:
        with located("purification"):
            values.assign(
                self,
                protocol=choose(self.protocol, _PROTOCOLS, "protocol"),
                target=values.probability(self.target, "target", least=0.25),
            )

    @property
    def link_target(self) -> float:
        """The fidelity that each link must reach."""
        return (1 + 3 * math.sqrt((4 * self.target - 1) / 3)) / 4


def plan_rounds(purification: Purification, fidelity: float) -> tuple[list[float], float] | None:
    """Return each round's chance of success and the fidelity reached, or None if out of reach."""
    if fidelity < 1 and purification.target == 1:
        return None  # Rounding would reach it, but the protocols only approach it.
    state, successes = _werner(fidelity), list[float]()
    while state[0] < purification.link_target:
        if fidelity <= 0.5 or len(successes) == _MOST_ROUNDS:
            return None
        success, state = _PROTOCOLS[purification.protocol](state)
        successes.append(success)
    return successes, state[0]


def after_round(pairs: Floats, success: float) -> Floats:
    """Map the chances of 0, 1, 2, … pairs through one round. The map is linear.

    The pairs are coupled off, an odd one is discarded, and each couple that succeeds keeps one.
    """
    couples = np.add.reduceat(pairs, np.arange(0, len(pairs), 2))
    return couples @ _survivors(len(couples), success)


@lru_cache(maxsize=32)
def _survivors(size: int, success: float) -> Floats:
    matrix = np.zeros((size, size))
    for couples in range(size):
        matrix[couples, : couples + 1] = binomial(couples, success)
    return matrix
