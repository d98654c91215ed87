"""The two halves of a proof in rational arithmetic, with no code from the solvers.

Every double in the certificate stands for the rational number that it is exactly.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product

from capacity.certificates.reading import Part, Turn
from capacity.model import Switch, hardware_of

State = tuple[int, ...]


class FlawError(Exception):
    """The certificate is well formed, but does not prove its claim."""


def require(holds: bool, flaw: str) -> None:
    """Reject the certificate unless `holds`."""
    if not holds:
        raise FlawError(flaw)


def table_service(switch: Switch, part: Part, turn: Turn) -> tuple[dict[int, Fraction], int]:
    """Return Σ_a P(a) Σ_π b[a,π] r(a,π) for a turn's rows, and the most swaps in any row."""
    memories = turn.memories or [None] * len(part.links)
    chances = [
        chances_given(switch, link, given) if link in turn.tried else [Fraction(1)]
        for link, given in zip(part.links, memories, strict=True)
    ]
    by_state = defaultdict(list)
    for row in turn.rows or ():
        by_state[row.state].append(row)

    masses: dict[tuple[int, int], Fraction] = defaultdict(Fraction)  # By type and its swaps.
    for state, rows in by_state.items():
        require(
            all(pairs < len(each) for pairs, each in zip(state, chances, strict=True)),
            f"the schedule has a row for the state {list(state)}, which cannot occur",
        )
        shares = [Fraction(row.share) for row in rows]
        require(
            min(shares) >= 0 and sum(shares) <= 1,
            f"the shares of the state {list(state)} are not chances that add up to at most 1",
        )
        chance = math.prod(each[pairs] for pairs, each in zip(state, chances, strict=True))
        held = dict(zip(part.links, state, strict=True))
        for row, share in zip(rows, shares, strict=True):
            asked = Counter(link for i in row.matching for link in switch.request_links[i])
            require(
                all(pairs <= held.get(link, 0) for link, pairs in asked.items()),
                f"the matching {list(row.matching)} needs pairs that the state {list(state)} lacks",
            )
            mass = chance * share
            for attempt in Counter(row.matching).items():
                masses[attempt] += mass
    service: dict[int, Fraction] = defaultdict(Fraction)
    for (request, swaps), mass in masses.items():
        service[request] += mass * served_by(switch, request, swaps)
    return service, max((len(row.matching) for row in turn.rows or ()), default=0)


def served_by(switch: Switch, request: int, swaps: int) -> Fraction:
    """Return the mean requests served by attempting so many swaps of one type in a slot."""
    q, hardware = Fraction(switch.requests[request].q), hardware_of(switch)
    successes = hardware.deliveries[request].successes if hardware.purifies_swaps else ()
    return _kept(swaps, q, successes)


@lru_cache(maxsize=2**14)
def _kept(tries: int, chance: Fraction, later_rounds: tuple[float, ...]) -> Fraction:
    """Return the mean pairs left of so many tries, when each later round couples them off."""
    if not later_rounds:
        return tries * chance
    success, rest = Fraction(later_rounds[0]), later_rounds[1:]
    terms = (
        math.comb(tries, pairs)
        * chance**pairs
        * (1 - chance) ** (tries - pairs)
        * _kept(pairs // 2, success, rest)
        for pairs in range(tries + 1)
    )
    return sum(terms, Fraction(0))


def support(switch: Switch, weights: Mapping[int, float]) -> Fraction:
    """Return h(weights): the mean weight of the heaviest matching, on the best links to try."""
    links = sorted({link for i in weights for link in switch.request_links[i]})
    chances = [chances_given(switch, link, None) for link in links]
    gains = {i: Fraction(weights[i]) * Fraction(switch.requests[i].q) for i in weights}
    # Whole numbers over a common denominator are much faster to add than fractions.
    unit = math.lcm(*(gain.denominator for gain in gains.values()))
    swaps = [
        (int(gain * unit), tuple(int(link in switch.request_links[i]) for link in links))
        for i, gain in gains.items()
    ]
    states = list(product(*(range(len(each)) for each in chances)))
    limit = switch.max_swaps
    heaviest = _heaviest(
        states, swaps, None if limit is None or limit >= sum(states[-1]) else limit
    )

    # Average over one link at a time. The link's entry then says whether it was tried.
    means: dict[State, Fraction | int] = dict(heaviest)
    for position, each in enumerate(chances):
        earlier, means = means, {}
        for state, value in earlier.items():
            if state[position] == 0:
                head, tail = state[:position], state[position + 1 :]
                means[(*head, 1, *tail)] = sum(
                    chance * earlier[(*head, pairs, *tail)] for pairs, chance in enumerate(each)
                )
                if switch.memories is not None:
                    means[state] = value
    memories = switch.memories or len(links)
    return Fraction(max(mean for tried, mean in means.items() if sum(tried) <= memories)) / unit


def _heaviest(
    states: list[State], swaps: list[tuple[int, State]], max_swaps: int | None
) -> dict[State, int]:
    """Return the weight of each state's heaviest matching. `states` must be in rising order.

    A state's first pair is either left unused, or used by a type whose first link it is on.
    """
    starting_at = defaultdict(list)
    for gain, needs in swaps:
        starting_at[needs.index(1)].append((gain, needs))
    best = dict.fromkeys(states, 0)
    for _ in range(max_swaps or 1):
        # With a limit, each pass allows one swap more than the pass before.
        after_swap = best if max_swaps is None else dict(best)
        for state in states[1:]:
            first = next(link for link, pairs in enumerate(state) if pairs)
            options = [best[(*state[:first], state[first] - 1, *state[first + 1 :])]]
            for gain, needs in starting_at[first]:
                if (rest := tuple(map(int.__sub__, state, needs))) in best:
                    options.append(gain + after_swap[rest])
            best[state] = max(options)
    return best


def chances_given(switch: Switch, link: int, memories: int | None) -> list[Fraction]:
    """Return a link's chances of usable pairs with so many memories, or else all it can use."""
    if memories is None:
        return exact_chances(switch.supplies[link].distribution.tolist())
    return exact_chances(hardware_of(switch).chances(link, memories).tolist())


def exact_chances(distribution: Sequence[float]) -> list[Fraction]:
    """Return a distribution with its largest entry set so that the sum is exactly 1."""
    chances = [Fraction(chance) for chance in distribution]
    chances[chances.index(max(chances))] += 1 - sum(chances)
    return chances
