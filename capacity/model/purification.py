"""Recurrence protocols that turn two noisy Bell pairs into one better pair."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from capacity.model import values
from capacity.model.fidelity import meets
from capacity.model.link import MAX_ROUNDS, binomial
from capacity.support.arrays import Floats
from capacity.support.errors import choose, located

# The weights of Φ+, Ψ−, Ψ+ and Φ−. The first is the fidelity.
BellState = tuple[float, float, float, float]

STAGES = ("before", "after")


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
PROTOCOLS = tuple(_PROTOCOLS)


@dataclass(frozen=True)
class Purification:
    """Purify until the pairs that users receive have fidelity `target`.

    With `stage` "before", links are purified and then swapped. With "after", the raw pairs are
    swapped and what that delivers is purified.
    """

    protocol: str
    target: float
    stage: str = "before"

    def __post_init__(self) -> None:
        with located("purification"):
            values.assign(
                self,
                protocol=choose(self.protocol, _PROTOCOLS, "protocol"),
                target=values.probability(self.target, "target", least=0.25),
                stage=choose(self.stage, STAGES, "stage"),
            )

    @property
    def link_target(self) -> float:
        """The fidelity that a link must reach if its partner is like itself."""
        return (1 + 3 * math.sqrt((4 * self.target - 1) / 3)) / 4


class Rounds(NamedTuple):
    """Each round's chance that a couple succeeds, and the fidelity after 0, 1, 2, … rounds."""

    successes: tuple[float, ...]
    fidelities: tuple[float, ...]


@lru_cache(maxsize=4096)
def run_rounds(protocol: str, fidelity: float, rounds: int) -> Rounds:
    """Follow Werner pairs of one fidelity through so many rounds."""
    state, successes, fidelities = _werner(fidelity), [], [fidelity]
    for _ in range(rounds):
        success, state = _PROTOCOLS[protocol](state)
        successes.append(min(success, 1.0))
        fidelities.append(state[0])
    return Rounds(tuple(successes), tuple(fidelities))


def meets_target(purification: Purification, fidelity: float, *, perfect: bool) -> bool:
    """Tell whether a pair is good enough. Its sources are `perfect` if they have no noise."""
    # Rounding would reach a target of 1, but the protocols only approach it.
    return perfect or (purification.target < 1 and meets(fidelity, purification.target))


def rounds_to(protocol: str, fidelity: float, goal: float) -> int | None:
    """Return the fewest rounds that bring a fidelity to `goal`, or None if it is out of reach."""
    if fidelity >= goal:
        return 0
    if fidelity <= 0.5 or goal == 1:
        return None
    reached = run_rounds(protocol, fidelity, MAX_ROUNDS).fidelities
    return next((rounds for rounds, each in enumerate(reached) if each >= goal), None)


def rounds_beside_equal(purification: Purification, fidelity: float) -> int | None:
    """Return the rounds that a link needs if its partner is like itself."""
    return rounds_to(purification.protocol, fidelity, purification.link_target)


def kept_on_average(successes: Sequence[float], most: int) -> Floats:
    """Return the mean pairs that these rounds leave of 0 … `most` pairs."""
    # Work back from the last round. means[n] is what the remaining rounds leave of n pairs.
    means = np.arange((most >> len(successes)) + 1.0)
    for done, success in reversed(list(enumerate(successes))):
        by_tries = _survivors(len(means), success) @ means
        means = np.repeat(by_tries, 2)[: (most >> done) + 1]  # 2k or 2k + 1 pairs make k tries.
    return means


def after_round(pairs: Floats, success: float) -> Floats:
    """Map the chances of 0, 1, 2, … pairs through one round. The map is linear.

    Every two pairs make one try, an odd one is discarded, and each try that succeeds leaves one.
    """
    tries = np.add.reduceat(pairs, np.arange(0, len(pairs), 2))
    return tries @ _survivors(len(tries), success)


@lru_cache(maxsize=32)
def _survivors(size: int, success: float) -> Floats:
    """Return the matrix whose row n is the Binomial(n, success) distribution."""
    matrix = np.zeros((size, size))
    for tries in range(size):
        matrix[tries, : tries + 1] = binomial(tries, success)
    return matrix
