"""Both halves of a proof for links that keep no pairs, in rational arithmetic.

A state a counts the pairs on each link, and has the chance P(a) = Π_j P_j(a_j). A matching π is a
set of swaps that those pairs allow, and r(a,π) is the mean requests of each type that it serves.

    A policy that picks π in the state a with chance b[a,π] serves   Σ_a P(a) Σ_π b[a,π] r(a,π).
    No policy serves more weight than                               h(w) = Σ_a P(a) max_π w·r(a,π).

With a limit on memories, h is also maximised over the ways to give them out. The inner maximum is
found by dynamic programming over the states. Every double in the certificate stands for the
rational number that it is exactly, and no code is shared with the solvers.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product

from capacity.certificates.checks import Service, exact_chances, require, require_shares
from capacity.certificates.reading import GroupSchedule, PolicyEntry
from capacity.model import Switch, hardware_of

# A number of pairs for each link.
State = tuple[int, ...]


def table_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return Σ_a P(a) Σ_π b[a,π] r(a,π) for a policy whose rows list the table b.

    Each row gives a state a (pairs on each of the group's links), a matching π and its chance, the
    `share`. The policy can be run if each state's shares are chances, and no matching spends a pair
    that is absent. A link that is not `tried` gets no memory, so it surely has no pair.
    """
    memories = policy.memories or [None] * len(group.links)
    link_chances = [
        _pair_chances(switch, link, given) if link in policy.tried else [Fraction(1)]
        for link, given in zip(group.links, memories, strict=True)
    ]
    rows_of = defaultdict(list)
    for row in policy.rows or ():
        rows_of[row.state].append(row)

    # The chance that a slot attempts exactly n swaps of type i, by (i, n).
    attempts: dict[tuple[int, int], Fraction] = defaultdict(Fraction)
    for state, rows in rows_of.items():
        counts = list(zip(state, link_chances, strict=True))
        require(
            all(pairs < len(chances) for pairs, chances in counts),
            f"the schedule has a row for the state {list(state)}, which cannot occur",
        )
        shares = [Fraction(row.share) for row in rows]
        require_shares(shares, f"the state {list(state)}")
        state_chance = math.prod(chances[pairs] for pairs, chances in counts)
        held = dict(zip(group.links, state, strict=True))
        for row, share in zip(rows, shares, strict=True):
            spent = Counter(link for i in row.matching for link in switch.request_links[i])
            require(
                all(pairs <= held.get(link, 0) for link, pairs in spent.items()),
                f"the matching {list(row.matching)} needs pairs that the state {list(state)} lacks",
            )
            row_chance = state_chance * share
            for request, swaps in Counter(row.matching).items():
                attempts[request, swaps] += row_chance

    rates: dict[int, Fraction] = defaultdict(Fraction)
    for (request, swaps), chance in attempts.items():
        rates[request] += chance * _mean_served(switch, request, swaps)
    return Service(rates, max((len(row.matching) for row in policy.rows or ()), default=0))


def one_slot_support(switch: Switch, weights: Mapping[int, float]) -> Fraction:
    """Return h(weights) where each swap of type i gains weights[i]·q[i].

    h is the mean gain of the best matching, over the links' states. With a limit on memories, only
    that many links can be tried (given a memory), and the best set of them is taken.
    """
    # `multiplexed_support` gives the same answer here, and was 3.6 times slower at 12 links.
    links = sorted({link for i in weights for link in switch.request_links[i]})
    link_chances = [_pair_chances(switch, link, None) for link in links]
    gains = {i: Fraction(weights[i]) * Fraction(switch.requests[i].q) for i in weights}
    types = [(gain, _needs(switch, i, links)) for i, gain in gains.items()]

    states = list(product(*(range(len(chances)) for chances in link_chances)))
    max_swaps = _binding_max_swaps(switch, most_pairs=sum(states[-1]))  # The fullest state.
    means = _max_weight_matchings(states, types, max_swaps)

    # Average over one link at a time. Its entry in the key then says whether it is tried (1)
    # or not (0). A link that is not tried has no pair, so it keeps the value of holding none.
    for position, chances in enumerate(link_chances):
        earlier, means = means, {}
        for state, value in earlier.items():
            if state[position] == 0:
                if_tried = _with_entry(state, position, 1)
                means[if_tried] = _mean_over(earlier, state, position, chances)
                if switch.memories is not None:
                    means[state] = value
    memories = switch.memories or len(links)
    return max(mean for tried, mean in means.items() if sum(tried) <= memories)


def _max_weight_matchings(
    states: list[State], types: list[tuple[Fraction, State]], max_swaps: int | None
) -> dict[State, Fraction]:
    """Return the largest total gain of a matching in each state, by dynamic programming.

    `states` is in lexicographic order. Each type is (a swap's gain, the pairs that it needs). The
    pair on a state's first occupied link is either wasted or spent by a type that starts there:

        best(a) = max(best(a − that pair), gain + best(a − needs) for each such type)

    A state counts the pairs on each link, and states[0] is empty. A type starts at the first link
    that it needs. `max_swaps` limits a matching's size, unless it is None.
    """
    starting_at = defaultdict(list)
    for gain, needs in types:
        starting_at[needs.index(1)].append((gain, needs))
    best = dict.fromkeys(states, Fraction(0))
    for _ in range(max_swaps or 1):
        # With a limit, each pass allows one swap more than the pass before.
        # With none, one pass will do, as it reads its own results for the smaller states.
        after_swap = best if max_swaps is None else dict(best)
        for state in states[1:]:
            first = next(link for link, pairs in enumerate(state) if pairs)
            options = [best[_with_entry(state, first, state[first] - 1)]]
            for gain, needs in starting_at[first]:
                rest = tuple(map(int.__sub__, state, needs))
                if rest in best:
                    options.append(gain + after_swap[rest])
            best[state] = max(options)
    return best


def multiplexed_support(switch: Switch, weights: Mapping[int, float]) -> Fraction:
    """Return h(weights) where channels share the memories, or swaps are purified afterwards.

    It is the largest, over the ways to give out the memories, of the mean weight that the best
    matching serves. Purification makes a type's gain nonlinear in its number of swaps.
    """
    links = sorted({link for i in weights for link in switch.request_links[i]})
    usable_memories = [hardware_of(switch).widths[link] for link in links]
    scarce = switch.memories is not None and switch.memories < sum(usable_memories)
    # If memories are scarce, the states double as the ways to give them out: a count for each link.
    most_pairs = usable_memories if scarce else [switch.supplies[link].most for link in links]
    states = _states_within(most_pairs, switch.memories if scarce else None)

    gains = {}  # gains[i][n] is the weight served by n swaps of type i.
    for i, weight in weights.items():
        most_swaps = min(switch.supplies[link].most for link in switch.request_links[i])
        gains[i] = [Fraction(weight) * _mean_served(switch, i, n) for n in range(most_swaps + 1)]
    types = [(row, _needs(switch, i, links)) for i, row in gains.items()]
    max_swaps = _binding_max_swaps(switch, sum(most_pairs))
    means = _knapsack_matchings(states, types, max_swaps)

    # Average over one link at a time. Its entry in the key then counts memories, and not pairs.
    for position, link in enumerate(links):
        if scarce:
            allowed = {state[position] for state in means}
            chances_with = {n: _pair_chances(switch, link, n) for n in allowed}
        else:  # The link gets all that it can use, so only its largest entry is kept.
            chances_with = {most_pairs[position]: _pair_chances(switch, link, None)}
        means = {
            state: _mean_over(means, state, position, chances_with[state[position]])
            for state in means
            if state[position] in chances_with
        }
    return max(means.values())


def _states_within(most_pairs: Sequence[int], total: int | None) -> list[State]:
    """List the states with at most most_pairs[j] on each link j, and at most any `total` in all."""
    total = total or sum(most_pairs)
    states: list[State] = [()]
    for most in most_pairs:
        states = [
            (*state, pairs)
            for state in states
            for pairs in range(min(most, total - sum(state)) + 1)
        ]
    return states


def _knapsack_matchings(
    states: list[State], types: list[tuple[list[Fraction], State]], max_swaps: int | None
) -> dict[State, Fraction]:
    """Return the largest total gain of a matching in each state, by the knapsack recursion.

    Each type is (its gain for 0, 1, 2, … swaps, the pairs that one swap needs). The types are
    brought in one at a time: best(a) = max over n of gains[n] + best_without_it(a − n·needs).
    The swaps that `max_swaps` allows are one more resource, which comes first in each key.
    """
    # With no limit, swaps cost nothing from a budget of 0.
    swap_cost, allowed = (0, 0) if max_swaps is None else (1, max_swaps)
    best = {(swaps, *state): Fraction(0) for swaps in range(allowed + 1) for state in states}
    for gains, needs in types:
        without, cost = dict(best), (swap_cost, *needs)
        for resources in without:
            rest = resources
            for gain in gains[1:]:
                rest = tuple(map(int.__sub__, rest, cost))
                if rest not in without:
                    break
                best[resources] = max(best[resources], gain + without[rest])
    return {state: best[(allowed, *state)] for state in states}


def _mean_over(
    values: Mapping[State, Fraction], state: State, link: int, chances: list[Fraction]
) -> Fraction:
    """Return the mean of values[state] when its entry number `link` is n with chance chances[n]."""
    terms = (p * values[_with_entry(state, link, n)] for n, p in enumerate(chances) if p)
    return sum(terms, Fraction(0))


def _mean_served(switch: Switch, request: int, swaps: int) -> Fraction:
    """Return the mean requests served by attempting so many swaps of one type in a slot.

    Each swap succeeds with the chance q. If the switch purifies after the swap, the successes then
    go through this type's rounds of purification, and each pair that is left serves a request.
    """
    q, hardware = Fraction(switch.requests[request].q), hardware_of(switch)
    round_chances = hardware.deliveries[request].successes if hardware.purifies_swaps else ()
    return _mean_after_purifying(swaps, q, round_chances)


@lru_cache(maxsize=2**14)
def _mean_after_purifying(tries: int, chance: Fraction, rounds: tuple[float, ...]) -> Fraction:
    """Return the mean pairs left when Binomial(tries, chance) pairs go through purification.

    A round makes one try from every two pairs. `rounds` has each round's chance of success.
    """
    if not rounds:
        return tries * chance
    mean = Fraction(0)
    for pairs in range(tries + 1):
        binomial = math.comb(tries, pairs) * chance**pairs * (1 - chance) ** (tries - pairs)
        mean += binomial * _mean_after_purifying(pairs // 2, Fraction(rounds[0]), rounds[1:])
    return mean


def _pair_chances(switch: Switch, link: int, memories: int | None) -> list[Fraction]:
    """Return a link's chances of 0, 1, 2, … usable pairs in a slot, given so many `memories`.

    None gives it all the memories that it can use.
    """
    if memories is None:
        return exact_chances(switch.supplies[link].distribution.tolist())
    return exact_chances(hardware_of(switch).chances(link, memories).tolist())


def _needs(switch: Switch, request: int, links: Sequence[int]) -> State:
    """Return the pairs, 0 or 1, that one swap of a type takes from each of `links`."""
    return tuple(int(link in switch.request_links[request]) for link in links)


def _binding_max_swaps(switch: Switch, most_pairs: int) -> int | None:
    """Return the switch's `max_swaps`, or None if `most_pairs` pairs could never pass it."""
    limit = switch.max_swaps
    return limit if limit is not None and limit < most_pairs else None


def _with_entry(state: State, position: int, value: int) -> State:
    """Return a copy of `state` that has `value` at `position`."""
    return (*state[:position], value, *state[position + 1 :])
