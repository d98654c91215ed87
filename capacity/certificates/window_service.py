"""What the policies of a large switch serve: window policies, packings and priorities.

A window policy *visits* the bundles of links in a fixed order within each slot, and holds a few of
the pairs that it has seen in a window (see `windows`). As each pair arrives, its *move* takes some
pairs out, and either swaps them for a request type or drops them. The file lists every move. So the
window is a finite-horizon Markov chain, and a forward pass over its distribution gives the mean
swaps of each type. The moves need not be good ones: any that are possible prove their own service.
"""

import base64
import binascii
import math
import sys
import zlib
from collections import Counter
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.certificates.checks import Service, require
from capacity.certificates.reading import (
    GroupSchedule,
    PolicyEntry,
    read_index,
    read_indices,
    read_keys,
    read_list,
    read_sized,
)
from capacity.certificates.windows import (
    INVALID,
    MOST_STEPS,
    Bundles,
    checked_kernel,
    concatenated,
    count_windows,
    has_bit,
    next_window,
    position_in,
    rank,
    single_class_tails,
    subset_rank,
    tails,
)
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values
from capacity.model.supply import NEGLIGIBLE
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, LimitError

_KEYS = ("width", "bundles", "parts", "visits", "closing", "skips", "moves")

# A move has a bit for each place that it takes out of the window, then one for the new pair, then
# one that says to swap them and not drop them. The code 0 is short for dropping the new pair.
Moves = NDArray[np.uint16]


def packing_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return the service of a packing: a policy that swaps all it can of a fixed list of types.

    They must share no link, so each is served as if it were alone. swap_tails[i] has type i's
    chances of at least 1, 2, … swaps, so its sum is the mean and its length the most.
    """
    listed = read_keys(policy.details, "requests")["requests"]
    requests = read_indices(listed, "requests", len(switch.requests))
    links = [link for i in requests for link in switch.request_links[i]]
    require(len(set(links)) == len(links), "two types of a packing share a link")
    _require_tried(links, group, policy)
    swap_tails = {i: single_class_tails(switch, i) for i in requests}
    rates = {i: float(switch.q[i] * chances.sum()) for i, chances in swap_tails.items()}
    return Service(rates, most_swaps=sum(map(len, swap_tails.values())), exact=False)


def priority_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return a lower bound on the service of a policy that gives priority to a list of types.

    A type is *up* if each of its links holds a pair. It then swaps all it can, unless an earlier
    type that shares a link with it is up too. Those are all down with at least the product of their
    chances, by Harris's inequality: each is a decreasing event of the type's other links.
    """
    listed = read_keys(policy.details, "requests")["requests"]
    requests = read_indices(listed, "requests", len(switch.requests))
    require(len(set(requests)) == len(requests), "a list of priorities has a type twice")
    links = sorted({link for i in requests for link in switch.request_links[i]})
    _require_tried(links, group, policy)
    # −log P(a link holds a pair), from whichever of the two chances is known more exactly.
    distributions = [switch.supplies[link].distribution for link in links]
    none, some = np.reshape([(each[0], each[1:].sum()) for each in distributions], (-1, 2)).T
    require(bool(some.all()), "a list of priorities has a type that cannot be served")
    rarities = np.where(none < 0.5, -np.log1p(-np.minimum(none, 0.5)), -np.log(some))

    needs = np.array([np.isin(links, switch.request_links[i]) for i in requests])
    rates, most_swaps = {}, 0
    for place, i in enumerate(requests):
        own = needs[place]
        earlier = needs[:place][needs[:place, own].any(axis=1)]
        all_down = np.prod(-np.expm1(-(earlier @ (rarities * ~own))))
        chances = single_class_tails(switch, i)
        rates[i] = float(switch.q[i] * chances.sum() * all_down)
        most_swaps += len(chances)
    # Types that share links cannot all swap at once: each swap takes so many of the pairs.
    pairs = sum(switch.supplies[link].most for link in links)
    fewest = min((len(switch.request_links[i]) for i in requests), default=1)
    return Service(rates, min(most_swaps, pairs // fewest), exact=False)


def window_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return what a window policy serves, by following its moves from every window that can occur.

    The policy visits bundles (sets of links that are used together) in turn, and keeps up to
    `width` of their pairs waiting in a window. As each pair arrives, the file's move for that
    window swaps or drops some. Each move that can occur must swap exactly the links of a type, and
    leave no more than fits. The types in `skips` are never served.
    """
    entries = table(policy.details, (*_KEYS, "max_swaps"), required=_KEYS)
    bundles, width = Bundles(switch, entries["bundles"]), values.whole(entries["width"], "width")
    links = [link for bundle in bundles.links for link in bundle]
    _require_tried(links, group, policy)
    max_swaps = values.whole(entries["max_swaps"], "max_swaps") if "max_swaps" in entries else 0
    layers = max_swaps or 1  # One copy of the windows for each count of swaps left; 0 is no limit.
    terms = bundles.rank_terms(width, copies=layers)  # The table that numbers the windows.
    labels, arrivals = _read_visits(bundles, entries, width)

    # There is a move for each pair that a visit can bring, and each window of the labels so far.
    highest_labels = np.maximum.accumulate(labels).tolist()
    moves_a_layer = sum(
        math.comb(highest + width, width) * (len(chances) - 1)
        for highest, chances in zip(highest_labels, arrivals, strict=True)
    )
    moves = _read_moves(entries["moves"], moves_a_layer * layers)
    skipped = set(read_indices(entries["skips"], "skips", len(switch.requests)))
    candidates = [i for i in group.requests if i not in skipped]
    type_ranks, requests = _ranked_types(bundles, candidates, places=width + 1)

    mean_swaps = np.zeros(len(requests))
    most_swaps = _forward_pass(
        terms, np.array(labels), *concatenated(arrivals), moves, max_swaps, type_ranks, mean_swaps
    )
    require(most_swaps != INVALID, "a window's move serves no type, or keeps more than it can hold")
    rates = dict(zip(requests, (switch.q[requests] * mean_swaps).tolist(), strict=True))

    # Channels can show more pairs than the link's supply, which leaves out negligible counts.
    most_pairs = sum(switch.supplies[link].most for link in links)
    fewest_links = min((len(switch.request_links[i]) for i in requests), default=1)
    return Service(rates, min(most_swaps, most_pairs // fewest_links), exact=False)


def _require_tried(links: list[int], group: GroupSchedule, policy: PolicyEntry) -> None:
    """Check that a policy takes pairs only from `links` of its own group that it tries.

    To try a link is to give it a memory. The file calls a policy a turn.
    """
    tried = policy.tried & set(group.links)
    require(set(links) <= tried, "a turn uses a link that it does not try")


def _read_visits(bundles: Bundles, entries: Any, width: int) -> tuple[list[int], list[Floats]]:
    """Return each visit's bundle label, and its chances of bringing 0, 1, 2, … pairs.

    A window policy visits bundles (sets of links that are used together) in the order of the file's
    `visits`, and keeps up to `width` pairs waiting. A bundle's count of pairs may be split into
    independent `parts`. Each part must be visited exactly once, or pairs would be counted twice. A
    last visit brings `closing` blanks, of label 0, which only give the policy more moves in which
    to swap what it still holds.
    """
    listed = read_sized(entries["parts"], "parts", len(bundles))
    labels = read_indices(entries["visits"], "visits", len(bundles) + 1)
    visit_counts = Counter(labels)
    parts_of = {
        label: _read_parts(bundles, label, entry, visit_counts[label])
        for label, entry in enumerate(listed, 1)
    }
    require(
        visit_counts == {label: len(parts) for label, parts in parts_of.items()},
        "a window does not visit each part of each bundle once",
    )
    unvisited = {label: iter(parts) for label, parts in parts_of.items()}
    arrivals = [next(unvisited[label]) for label in labels]

    closing = read_index(entries["closing"], "closing", width + 1)
    surely_closing = np.append(np.zeros(closing), 1.0)
    return [*labels, 0], [*arrivals, surely_closing]


def _read_parts(bundles: Bundles, label: int, entry: object, visits: int) -> list[Floats]:
    """Return the distributions of the independent counts into which a bundle's pairs are split.

    A bundle is a set of links that are used together, and only one of a single link can be split.
    `entry` is "whole" (no split), "channels" (a count of 0 or 1 for each of the policy's `visits`
    to it) or a list of distributions. Their sum must be stochastically at most the link's supply,
    which can then be thinned to imitate them. Their largest counts must fit in the memories that it
    can use.
    """
    if entry == "whole":
        return [bundles.chances(label)]
    switch = bundles.switch
    link, *other_links = bundles.links[label - 1]
    hardware, supply = hardware_of(switch), switch.supplies[link]
    require(not other_links and supply.most > 0, "only a working link has parts")
    if entry == "channels":  # Each visit shows what the link makes with one memory.
        parts = [hardware.chances(link, 1)[:2]] * visits
    else:
        parts = list(read_list(entry, "parts", _read_distribution))
    require(
        sum(len(chances) - 1 for chances in parts) <= hardware.widths[link]
        and _sum_is_dominated(parts, supply.distribution),
        f"link {switch.link_names[link]} is split into parts that add up to more pairs than it has",
    )
    return parts


def _read_distribution(entry: object) -> Floats:
    """Read the chances of 0, 1, 2, … pairs, which must add up to 1 to within rounding."""
    chances = np.array(read_list(entry, "chances", lambda x: values.probability(x, "a chance")))
    require(abs(chances.sum() - 1) <= 1e-15, "the chances of a part do not add up to 1")
    return chances


def _sum_is_dominated(parts: list[Floats], supply: Floats) -> bool:
    """Tell whether P(Σ parts ≥ n) ≤ P(supply ≥ n) for every n, to within rounding.

    Each argument is a distribution over 0, 1, 2, … pairs, and the parts are independent.
    """
    total = reduce(np.convolve, parts, np.ones(1))
    claimed, available = tails(total), tails(supply)
    within, beyond = claimed[: len(available)], claimed[len(available) :]
    # The convolutions' relative error grows with their length: allow a few epsilons an entry.
    rounding = 1 + 4 * len(total) * sys.float_info.epsilon
    # A supply leaves out its largest counts where they are negligible, and the parts do not.
    # So their mean pairs past its largest count must be negligible beside P(supply ≥ 1).
    return bool(
        (within <= available[: len(within)] * rounding).all()
        and beyond.sum() <= 2 * NEGLIGIBLE * available[0]
    )


def _read_moves(entry: object, count: int) -> Moves:
    """Decode exactly `count` 16-bit codes from zlib data in base 64, and inflate no more.

    Each code is a move of a window policy: which waiting pairs to swap or drop.
    """
    if count > MOST_STEPS:
        raise LimitError(f"the window has more moves than the limit of {MOST_STEPS:,}.")
    # A code takes two bytes. Inflating one byte more shows whether the data is too long.
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(str(entry)), 2 * count + 1)
    except (binascii.Error, ValueError, zlib.error):
        raise InputError("moves must be zlib data in base 64.") from None
    if len(data) != 2 * count:
        raise InputError(f"moves must hold {count:,} codes.")
    return np.frombuffer(data, dtype="<u2").astype(np.uint16)


def _ranked_types(bundles: Bundles, requests: list[int], places: int) -> tuple[Ints, list[int]]:
    """Return the sorted ranks of the sets of bundles that a move may swap, and the type of each.

    A bundle is a set of links that are used together, and a rank is the index of a set of bundles
    among those that fit in so many `places`. A type qualifies if its links are exactly some whole
    bundles, which fit. Of the types that have the same links, the first in `requests` is served.
    """
    type_of_rank: dict[int, int] = {}
    for request in requests:
        labels = bundles.needed_by(request)
        bundled_links = sum(len(bundles.links[label - 1]) for label in labels)
        if len(labels) <= places and bundled_links == len(bundles.switch.request_links[request]):
            type_of_rank.setdefault(rank(labels, places), request)
    type_ranks = sorted(type_of_rank)
    return np.array(type_ranks, dtype=np.int64), [type_of_rank[each] for each in type_ranks]


class _WindowDistribution(NamedTuple):
    """The Markov chain at one moment, indexed by [layer, the window's rank].

    With `max_swaps`, layer k has k + 1 swaps left. Without it, there is one layer.

    Attributes:
        chance: The chance of being in that state.
        swaps: An upper bound on the swaps made on any way to it.
    """

    chance: Floats
    swaps: Ints


@checked_kernel
def _forward_pass(
    terms: Ints,
    labels: Ints,
    chances: Floats,
    starts: Ints,
    moves: Moves,
    max_swaps: int,
    type_ranks: Ints,
    mean_swaps: Floats,
) -> int:
    """Carry the window's distribution through a slot, adding each type's swaps to `mean_swaps`.

    A window is a sorted list of `width` places, each with the label of a waiting pair or 0, and its
    rank is its index among all windows. `terms` is the table from which ranks are summed. A label
    names a bundle: links that are used together.

    Visit v brings n pairs of the bundle labels[v] with chance chances[starts[v] + n]. They arrive
    one at a time, and a move depends on how many are still to come. So the pass counts down, and
    the slots that bring n pairs join it when n are left. `moves` has the policy's action by visit,
    pairs left, layer and window. Layer k has k + 1 swaps left, and `max_swaps` is 0 for no limit.
    `type_ranks` has the rank of each type's bundles.

    Returns the most swaps in any slot, or INVALID if a move that can occur is impossible.
    """
    layers = max(max_swaps, 1)
    shape = layers, terms[-2, -1]  # That term is the number of windows.
    # The distribution as a visit starts, and just before and after a pair's move.
    at_visit = _WindowDistribution(np.zeros(shape), np.zeros(shape, np.int64))
    before = _WindowDistribution(np.zeros(shape), np.zeros(shape, np.int64))
    after = _WindowDistribution(np.zeros(shape), np.zeros(shape, np.int64))
    at_visit.chance[-1, 0] = 1.0  # The window starts empty, with all its swaps left.

    highest_label = moves_read = most_swaps = 0
    for visit, label in enumerate(labels):
        highest_label = max(highest_label, label)
        windows = count_windows(terms, highest_label)
        arrivals = chances[starts[visit] : starts[visit + 1]]
        for pairs_left in range(len(arrivals) - 1, 0, -1):
            _merge(after, arrivals[pairs_left], at_visit, windows, before)
            for layer in range(layers):
                codes = moves[moves_read : moves_read + windows]
                moves_read += windows
                swaps = _apply_moves(
                    terms, label, codes, layer, max_swaps > 0, type_ranks, before, after, mean_swaps
                )
                if swaps == INVALID:
                    return INVALID
                most_swaps = max(most_swaps, swaps)
        _merge(after, arrivals[0], at_visit, windows, at_visit)
    return most_swaps


@checked_kernel
def _merge(
    moved: _WindowDistribution,
    share: float,
    joining: _WindowDistribution,
    windows: int,
    merged: _WindowDistribution,
) -> None:
    """Set `merged` to moved + share·joining on the first so many `windows`, and clear `moved`.

    Each is a measure on a Markov chain's states, [swaps left, window of waiting pairs]. Beside its
    `chance`, a state has `swaps`, a bound on the swaps made so far, and takes the larger of the
    two.
    """
    for layer in range(len(moved.chance)):
        for window in range(windows):
            state = layer, window
            merged.chance[state] = moved.chance[state] + share * joining.chance[state]
            merged.swaps[state] = max(moved.swaps[state], joining.swaps[state])
            moved.chance[state], moved.swaps[state] = 0.0, 0


@checked_kernel
def _apply_moves(
    terms: Ints,
    label: int,
    codes: Moves,
    layer: int,
    limited: bool,
    type_ranks: Ints,
    before: _WindowDistribution,
    after: _WindowDistribution,
    mean_swaps: Floats,
) -> int:
    """Take one step of the chain: a pair of bundle `label` arrives, and window k makes codes[k].

    A window is a sorted list of `width` places, each with the label of a waiting pair or 0, and its
    rank is its index among all windows. `terms` is the table from which ranks are summed. A code
    has a bit for each place that it takes out, one for the new pair, and one that says to swap them
    and not drop them. The code 0 drops the new pair.

    One `layer` of `before` (its states with layer + 1 swaps left) flows into `after`, and each
    swap's chance is added to `mean_swaps`. If swaps are `limited`, a swap leads one layer down, and
    from layer 0 it ends the slot.

    Returns the most swaps so far on any way that swaps here, or INVALID if a move that can occur
    swaps pairs whose rank is not in `type_ranks`, or leaves more pairs than the window holds.
    """
    width = len(terms) - 1
    drop_new_pair = 1 << width
    places = np.zeros(width + 1, np.int64)
    places[width] = label
    most_swaps = 0
    for window in range(len(codes)):
        chance = before.chance[layer, window]
        if chance:
            taken = codes[window] or drop_new_pair
            remaining = subset_rank(terms, places, ~taken, width)
            if remaining == INVALID:
                return INVALID
            swaps, next_layer = before.swaps[layer, window], layer
            if has_bit(taken, width + 1):  # The pairs that are taken are swapped.
                served = position_in(type_ranks, subset_rank(terms, places, taken, width + 1))
                if served == INVALID:
                    return INVALID
                mean_swaps[served] += chance
                swaps += 1
                most_swaps = max(most_swaps, swaps)
                next_layer = layer - 1 if limited else 0
            if next_layer >= 0:
                state = next_layer, remaining
                after.chance[state] += chance
                after.swaps[state] = max(after.swaps[state], swaps)
        next_window(places, width)
    return most_swaps
