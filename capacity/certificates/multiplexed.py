"""h(weights) in rational arithmetic, where channels share memories or swaps are purified.

It shares no code with the solvers.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from capacity.certificates.exact import State, chances_given, served_by
from capacity.model import Switch, hardware_of


def support(switch: Switch, weights: Mapping[int, float]) -> Fraction:
    """Return the mean weight that the best matching serves, with the memories given at best."""
    links = sorted({link for i in weights for link in switch.request_links[i]})
    widths = [hardware_of(switch).widths[link] for link in links]
    short = switch.memories is not None and switch.memories < sum(widths)
    most = widths if short else [switch.supplies[link].most for link in links]
    states = _states(most, (short and switch.memories) or sum(most))

    gains = {}
    for i in weights:
        swaps = min(switch.supplies[link].most for link in switch.request_links[i])
        gains[i] = [Fraction(weights[i]) * served_by(switch, i, n) for n in range(swaps + 1)]
    # Whole numbers over a common denominator are much faster to add than fractions.
    unit = math.lcm(*(gain.denominator for each in gains.values() for gain in each))
    types = [
        ([int(gain * unit) for gain in each], [int(j in switch.request_links[i]) for j in links])
        for i, each in gains.items()
    ]
    limit = switch.max_swaps if (switch.max_swaps or math.inf) < sum(most) else None
    means: dict[State, Fraction | int] = dict(_heaviest(states, types, limit))

    # Average over one link at a time. The link's entry then counts its memories, and not its pairs.
    for position, link in enumerate(links):
        counts = {state[position] for state in means} if short else {most[position]}
        chances = {n: chances_given(switch, link, n if short else None) for n in counts}
        means = {
            state: sum(
                chance * means[(*state[:position], pairs, *state[position + 1 :])]
                for pairs, chance in enumerate(chances[state[position]])
                if chance
            )
            for state in means
            if state[position] in chances
        }
    return Fraction(max(means.values())) / unit


def _states(most: Sequence[int], total: int) -> list[State]:
    states: list[State] = [()]
    for limit in most:
        states = [(*s, n) for s in states for n in range(min(limit, total - sum(s)) + 1)]
    return states


def _heaviest(
    states: list[State], types: list[tuple[list[int], list[int]]], max_swaps: int | None
) -> dict[State, int]:
    """Return the most that each state can gain. A type has a gain for each number of swaps."""
    cost, allowed = (0, 0) if max_swaps is None else (1, max_swaps)
    best = {(left, *state): 0 for left in range(allowed + 1) for state in states}
    for gains, needs in types:
        without, step = dict(best), (cost, *needs)
        for state in without:
            rest = state
            for gain in gains[1:]:
                if (rest := tuple(map(int.__sub__, rest, step))) not in without:
                    break
                best[state] = max(best[state], gain + without[rest])
    return {state: best[(allowed, *state)] for state in states}
