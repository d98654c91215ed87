"""Closed forms for stored pairs: rounds of filling one type's links, and two upper bounds.

They have powers as high as 1e18, which no fraction could hold. So they are worked out in decimal
arithmetic, with 80 digits more than it takes to tell 1 − (the least chance) from 1. No formula
loses 40 of those, and each result is moved by a part in 1e30 to its safe side.

The sums over a round's slots use that F(t) = Π_j (1 − λ_j^t) rises and is log-concave, so that its
values at the ends of blocks of slots bound it in between. No code is shared with the solvers.
"""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from fractions import Fraction
from itertools import pairwise
from typing import Any

from capacity.certificates.checks import Service, exact_chances, require
from capacity.certificates.reading import (
    GroupSchedule,
    PolicyEntry,
    read_index,
    read_indices,
    read_keys,
)
from capacity.certificates.stored_links import generation_rate, loss_chance
from capacity.model import Switch, hardware_of, values
from capacity.support.errors import LimitError

_SAFETY = 1 + Fraction(1, 10**30)

# These limit the time that a file can ask of the verifier.
_MOST_TERMS = 10**7
_MOST_SLOTS = 10**201
_MOST_DIGITS = 1_000


def fill_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return what rounds of filling serve of the entry's `request`: a renewal-reward process.

    A round waits up to n = `step`·`blocks` slots until its `holders` all hold a pair. It then waits
    up to `extra_slots` more, or until one is lost, for the type's other links to be up together.
    Links with unlimited storage are neither, and need only make the pairs that are spent.

    Let F(t) be the chance that the holders all hold a pair in slot t. The first wait succeeds with
    a chance of at least F(n), and lasts at most Σ_{t<n} (1 − F(t)) slots on average.
    """
    entries = read_keys(policy.details, "request", "holders", "step", "blocks", "extra_slots")
    request = read_index(entries["request"], "request", len(switch.requests))
    holders = set(read_indices(entries["holders"], "holders", len(switch.links)))
    step, blocks = _read_blocks(entries)
    extra_slots = values.whole(entries["extra_slots"], "extra_slots", least=0, most=_MOST_SLOTS)
    links, storages = set(switch.request_links[request]), hardware_of(switch).storages
    require(
        request in group.requests and links <= set(group.links) & policy.tried,
        "a group serves a type without all of its links",
    )
    unlimited = {link for link in links if storages[link].unlimited}
    require(holders <= links - unlimited, "a round holds a pair on a link that it has no use for")
    cutoffs = [cutoff for link in holders if (cutoff := storages[link].cutoff) is not None]
    require(
        all(step * blocks + extra_slots <= cutoff + 1 for cutoff in cutoffs),
        "a round keeps a pair past its cutoff",
    )

    chains = [(_up(switch, link), 1 - loss_chance(storages[link])) for link in holders]
    fresh = math.prod((_up(switch, j) for j in links - unlimited - holders), start=Fraction(1))
    with _digits_for([fresh, *(up for up, _ in chains)]):
        filled = _all_holding(chains, step, blocks)
        filling = step * sum(1 - _least_mean(*ends, step) for ends in pairwise(filled))
        again = math.prod((_decimal(kept) for _, kept in chains), start=_decimal(1 - fresh))
        tries = _geometric_sum(again, extra_slots + 1)
        rate = filled[-1] * _decimal(fresh) * tries / (filling + filled[-1] * (tries - 1))
    swaps = min([Fraction(rate) / _SAFETY, *(generation_rate(switch, j) for j in unlimited)])
    return Service({request: Fraction(switch.requests[request].q) * swaps}, most_swaps=1)


def refill_bound(switch: Switch, entry: dict[str, Any]) -> tuple[list[int], Fraction]:
    """Return the entry's `request`, in a list, and a bound on its swaps a slot.

    Its swap empties each of its links that has one memory. Before the next, each must make a pair.
    So swaps are at least Σ_t (1 − F(t)) slots apart on average, where F(t) is the chance that all
    have made one in t slots. The first `step`·`blocks` terms are counted.
    """
    entries = read_keys(entry, "request", "step", "blocks")
    request = read_index(entries["request"], "request", len(switch.requests))
    step, blocks = _read_blocks(entries)
    storages = hardware_of(switch).storages
    ups = [_up(switch, j) for j in switch.request_links[request] if storages[j].buffer == 1]
    require(bool(ups), "a limit rests on links of one memory, and its type has none")
    with _digits_for(ups):
        filled = _all_holding([(up, Fraction(1)) for up in ups], step, blocks)
        triples = zip([Decimal(0), *filled], filled, filled[1:], strict=False)
        wait = step * sum(1 - _most_mean(*ends, step) for ends in triples)
    return [request], _SAFETY / Fraction(wait)


def partners_bound(switch: Switch, entry: dict[str, Any]) -> tuple[list[int], Fraction]:
    """Return the types that need the entry's `link` and one of `partners`, and their most swaps.

    Suppose that the partners always try and never spend. A pair of the link cannot be swapped until
    it has met one of theirs: at once, if one is alive when it is made, or else when they next make
    one. Until then it *waits*, and if the link has one memory, it makes no other pair.
    """
    entries = read_keys(entry, "link", "partners")
    link = read_index(entries["link"], "link", len(switch.links))
    partners = set(read_indices(entries["partners"], "partners", len(switch.links)))
    require(bool(partners) and link not in partners, "a link has no partner, or is its own")
    storage = hardware_of(switch).storages[link]
    ups = [_up(switch, partner) for partner in partners]
    losses = [loss_chance(hardware_of(switch).storages[j]) for j in (link, *partners)]
    with _digits_for([*ups, *filter(None, losses)]):
        made, kept = _decimal(generation_rate(switch, link)), _decimal(1 - loss_chance(storage))
        none_made = math.prod((_decimal(1 - up) for up in ups), start=Decimal(1))
        none_alive = math.prod((_none_alive(switch, j) for j in partners), start=Decimal(1))
        # The mean further slots for which a pair waits, and so, by Little's law, how many wait.
        wait = kept * _geometric_sum(kept * none_made, storage.cutoff)
        forgone = made if storage.buffer == 1 else 0  # Pairs a slot, while one waits.
        waiting = wait * made * none_alive / (1 + wait * forgone * none_made)
        meetings = made * (1 - none_alive) + (1 - forgone) * (1 - none_made) * waiting
    needs = enumerate(switch.request_links)
    requests = [i for i, links in needs if link in links and not partners.isdisjoint(links)]
    return requests, Fraction(meetings) * _SAFETY


def _none_alive(switch: Switch, link: int) -> Decimal:
    """Bound from below the chance that a link has no pair, if it always tries and never spends.

    Each earlier slot, independently, has left a pair with a chance of at most g·u, where u is the
    chance that a pair lasts so long. g is the mean pairs made or, with no loss, the chance of any.
    For a given Σu, the mean life, Π(1 − g·u) is least when every u but one is 0 or 1.
    """
    storage = hardware_of(switch).storages[link]
    loss, cutoff = loss_chance(storage), storage.cutoff
    if cutoff is None and not loss:
        return Decimal(0)
    g = _decimal(generation_rate(switch, link) if loss and cutoff != 0 else _up(switch, link))
    if g >= 1:
        return Decimal(0)
    life = _geometric_sum(_decimal(1 - loss), None if cutoff is None else cutoff + 1)
    return _power(1 - g, int(life)) * (1 - g * (life - int(life)))


def _all_holding(chains: list[tuple[Fraction, Fraction]], step: int, blocks: int) -> list[Decimal]:
    """Return the chance that some links all hold a pair, after 0, `step`, … step·blocks slots.

    Each starts empty, and is given as (a, s): its chances in a slot of making a pair and of keeping
    one. It holds one after t slots with the chance a·(1 − λ^t)/(1 − λ), where λ = s·(1 − a).
    """
    alike = Counter(chains)
    if blocks * max(1, len(alike)) > _MOST_TERMS:
        raise LimitError(f"a round would take more than {_MOST_TERMS:,} terms to check.")
    chances = [Decimal(0)] + [Decimal(1)] * blocks
    for (up, kept), links in alike.items():
        decay = kept * (1 - up)
        limit, each_block = _decimal(up / (1 - decay)), _power(_decimal(decay), step)
        short = limit  # How far the link's chance is from its limit.
        for block in range(1, blocks + 1):
            short *= each_block
            chances[block] *= limit - short if links == 1 else (limit - short) ** links
    return chances


def _least_mean(start: Decimal, end: Decimal, step: int) -> Decimal:
    """Bound the mean of a log-concave F over `step` slots, from below, given it at their two ends.

    At a share x of the way, F ≥ start·(end/start)^x ≥ start·(1 + x·(1 − start/end)).
    """
    return start + start * (1 - start / end) * (step - 1) / (2 * step)


def _most_mean(before: Decimal, start: Decimal, end: Decimal, step: int) -> Decimal:
    """Bound the mean of a rising, log-concave F over `step` slots, from above.

    F is given at their two ends, and `step` slots `before` their start. At a share x of the way,
    F ≤ start·(start/before)^x ≤ start·(1 + x·(start/before − 1)). Also, F ≤ end.
    """
    by_rising = (start + end * (step - 1)) / step
    if not before:
        return by_rising
    return min(by_rising, start + start * (start / before - 1) * (step - 1) / (2 * step))


def _read_blocks(entries: dict[str, Any]) -> tuple[int, int]:
    """Read the slots in a block, and the number of blocks."""
    step = values.whole(entries["step"], "step", most=_MOST_SLOTS)
    return step, values.whole(entries["blocks"], "blocks")


def _up(switch: Switch, link: int) -> Fraction:
    """Return a link's chance of making a pair in a slot when all its memories are free."""
    chance = 1 - exact_chances(switch.supplies[link].distribution.tolist())[0]
    require(chance > 0, f"link {switch.link_names[link]} never makes a pair")
    return chance


def _digits_for(chances: Iterable[Fraction]) -> AbstractContextManager[Context]:
    """Return decimal arithmetic in which 1 − (the least of `chances`) keeps 80 digits of it."""
    least = min(chances)
    digits = 80 + (least.denominator.bit_length() - least.numerator.bit_length()) // 3
    if digits > _MOST_DIGITS:
        raise LimitError(f"a chance would take more than {_MOST_DIGITS:,} digits to check.")
    return localcontext(Context(prec=digits, Emin=MIN_EMIN, Emax=MAX_EMAX))


def _geometric_sum(ratio: Decimal, terms: int | None) -> Decimal:
    """Return 1 + ratio + ratio² + … to so many terms. None is for ever, if the ratio is under 1."""
    if terms is None:
        return 1 / (1 - ratio)
    return Decimal(terms) if ratio == 1 else (1 - _power(ratio, terms)) / (1 - ratio)


def _power(base: Decimal, exponent: int) -> Decimal:
    """Return base**exponent for a base from 0 to 1, taking 0⁰ to be 1 and under 1e-2000 to be 0."""
    power = base**exponent if exponent else Decimal(1)
    return power if power.adjusted() > -2 * _MOST_DIGITS else Decimal(0)


def _decimal(number: Fraction) -> Decimal:
    """Round a fraction to the digits in force."""
    return Decimal(number.numerator) / number.denominator
