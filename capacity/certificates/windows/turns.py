"""What a window's moves serve, and what a packing of types serves."""

import base64
import binascii
import math
import sys
import zlib
from collections import Counter
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.certificates.exact import require
from capacity.certificates.findings import Served
from capacity.certificates.reading import Part, Turn, each, positions, sized
from capacity.certificates.windows import loops
from capacity.certificates.windows.bundles import (
    MOST_STEPS,
    Bundles,
    packed,
    swaps_alone,
    tails,
)
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values
from capacity.model.supply import NEGLIGIBLE
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, LimitError

_KEYS = ("width", "bundles", "parts", "visits", "closing", "skips", "moves")


def packing_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Check that the types share no link, and serve each as if it were alone."""
    entries = table(turn.entry, ("requests",), required=("requests",))
    requests = positions(entries["requests"], "requests", len(switch.requests))
    links = [link for i in requests for link in switch.request_links[i]]
    require(len(set(links)) == len(links), "two types of a packing share a link")
    _require_tried(links, part, turn)
    swaps = {i: swaps_alone(switch, i) for i in requests}
    rates = {i: float(switch.q[i] * chances.sum()) for i, chances in swaps.items()}
    return Served(rates, sum(map(len, swaps.values())), exact=False)


def window_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Follow the moves through every window that can occur."""
    entries = table(turn.entry, (*_KEYS, "max_swaps"), required=_KEYS)
    bundles, width = Bundles(switch, entries["bundles"]), values.whole(entries["width"], "width")
    links = [link for bundle in bundles.links for link in bundle]
    _require_tried(links, part, turn)
    limit = values.whole(entries["max_swaps"], "max_swaps") if "max_swaps" in entries else 0
    terms = bundles.ranking(width, limit or 1)
    labels, shown = _visits(bundles, entries, width)

    tops = np.maximum.accumulate(labels).tolist()
    steps = sum(
        math.comb(t + width, width) * (len(c) - 1) for t, c in zip(tops, shown, strict=True)
    )
    moves = _moves(entries["moves"], steps * (limit or 1))
    skipped = set(positions(entries["skips"], "skips", len(switch.requests)))
    keys, requests = _types(bundles, [i for i in part.requests if i not in skipped], terms)
    swaps = np.zeros(len(keys))
    most = loops.follow(terms, np.array(labels), *packed(shown), moves, limit, keys, swaps)
    require(most != loops.FLAWED, "a window's move serves no type, or keeps more than it can hold")

    rates = dict(zip(requests, (switch.q[requests] * swaps).tolist(), strict=True))
    # Channels can show more pairs than the link's supply, which leaves out negligible counts.
    pairs = sum(switch.supplies[link].most for link in links)
    smallest = min((len(switch.request_links[i]) for i in requests), default=1)
    return Served(rates, min(most, pairs // smallest), exact=False)


def _require_tried(links: list[int], part: Part, turn: Turn) -> None:
    require(set(links) <= turn.tried & set(part.links), "a turn uses a link that it does not try")


def _visits(bundles: Bundles, entries: Any, width: int) -> tuple[list[int], list[Floats]]:
    """Return each visit's label, and its chances of showing 0, 1, 2, … pairs."""
    listed = sized(entries["parts"], "parts", len(bundles))
    labels = positions(entries["visits"], "visits", len(bundles) + 1)
    visits = Counter(labels)
    parts = {
        label: _parts(bundles, label, entry, visits[label]) for label, entry in enumerate(listed, 1)
    }
    require(
        visits == {label: len(each) for label, each in parts.items()},
        "a window does not visit each part of each bundle once",
    )
    (closing,) = positions([entries["closing"]], "closing", width + 1)
    unseen = {label: iter(each) for label, each in parts.items()}
    return [*labels, 0], [*(next(unseen[label]) for label in labels), np.eye(closing + 1)[-1]]


def _parts(bundles: Bundles, label: int, entry: object, visits: int) -> list[Floats]:
    """Read the independent counts that a bundle is split into, and check that it has them."""
    if entry == "whole":
        return [bundles.chances(label)]
    switch, (link, *others) = bundles.switch, bundles.links[label - 1]
    hardware, supply = hardware_of(switch), switch.supplies[link]
    require(not others and supply.most > 0, "only a working link has parts")
    if entry == "channels":  # Each visit shows what the link makes with one memory.
        parts = [hardware.chances(link, 1)[:2]] * visits
    else:
        parts = list(each(entry, "parts", _distribution))
    require(
        sum(len(chances) - 1 for chances in parts) <= hardware.widths[link]
        and _sum_is_below(parts, supply.distribution),
        f"link {switch.link_names[link]} is split into parts that add up to more pairs than it has",
    )
    return parts


def _distribution(entry: object) -> Floats:
    chances = np.array(each(entry, "chances", lambda x: values.probability(x, "a chance")))
    require(abs(chances.sum() - 1) <= 1e-15, "the chances of a part do not add up to 1")
    return chances


def _sum_is_below(parts: list[Floats], supply: Floats) -> bool:
    """Tell whether a sum of independent counts is stochastically at most a link's, to rounding."""
    total = reduce(np.convolve, parts, np.ones(1))
    claimed, available = tails(total), tails(supply)
    within, beyond = claimed[: len(available)], claimed[len(available) :]
    rounding = 1 + 4 * len(total) * sys.float_info.epsilon
    # A supply leaves out its largest counts where they are negligible, and the parts do not.
    return bool(
        (within <= available[: len(within)] * rounding).all()
        and beyond.sum() <= 2 * NEGLIGIBLE * available[0]
    )


def _moves(entry: object, count: int) -> NDArray[np.uint16]:
    if count > MOST_STEPS:
        raise LimitError(f"the window has more moves than the limit of {MOST_STEPS:,}.")
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(str(entry)), 2 * count + 1)
    except (binascii.Error, ValueError, zlib.error):
        raise InputError("moves must be zlib data in base 64.") from None
    if len(data) != 2 * count:
        raise InputError(f"moves must hold {count:,} codes.")
    return np.frombuffer(data, dtype="<u2").astype(np.uint16)


def _types(bundles: Bundles, requests: list[int], terms: Ints) -> tuple[Ints, list[int]]:
    """Return the ranks of the sets of bundles that make up a type, and the first type of each."""
    switch, places, labels = bundles.switch, len(terms), len(bundles) + 1
    needs = [switch.request_links[i] for i in requests]
    owners = np.repeat(np.arange(len(needs)), np.fromiter(map(len, needs), dtype=np.int64))
    used = bundles.labels[np.fromiter(chain.from_iterable(needs), dtype=np.int64)]
    uses, links_used = np.unique(owners * labels + used, return_counts=True)
    owner, label = np.divmod(uses, labels)

    sizes = np.array([0, *map(len, bundles.links)])
    place = places - np.searchsorted(owner, owner, side="right") + np.arange(len(owner))
    unfit = (links_used != sizes[label]) | (place < 0)
    ranks = np.zeros(len(needs), dtype=np.int64)
    np.add.at(ranks, owner, terms[np.maximum(place, 0), label])
    fitting = np.setdiff1d(np.arange(len(needs)), owner[unfit])
    keys, first = np.unique(ranks[fitting], return_index=True)
    return keys, [requests[k] for k in fitting[first].tolist()]
