"""What a policy with one waiting pair serves, by the renewal-reward theorem (Ross 1996, §3.6).

In a slot with no pair waiting, the first of its ranked *holders* that makes a pair, and wins its
coin toss, keeps that pair. In later slots the first of that holder's ranked types whose other link
makes a pair, and wins its toss, is swapped. Every other pair is dropped.

Let h_u be the chance that u is the holder, and y_ui that its type i is chosen in a slot. Its pair
survives a slot with chance s, so the wait goes on with chance x = s·(1 − Σ_i y_ui), up to a cutoff:

    swaps of i in a slot = Σ_u h_u·W_u·y_ui / (1 + Σ_u h_u·W_u),   W_u = s·Σ_{k < cutoff} x^k.

The numerator is worked out with every step rounded down, and the denominator with every step
rounded up. Each step rises with its inputs, so the result is a proved lower bound.
"""

from collections import defaultdict
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal, localcontext
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from capacity.certificates.checks import exact_chances, require
from capacity.certificates.reading import (
    read_index,
    read_indices,
    read_keys,
    read_list,
    read_numbers,
    read_sized,
)
from capacity.certificates.stored_links import loss_chance
from capacity.model import Storage, Switch, hardware_of, values

# The decimal digits kept: enough to tell 1 − p from 1 at the least rate that the solvers accept.
_DIGITS = 280

# A rate is rounded down to a multiple of 1/this, which keeps later sums of fractions quick.
_DENOMINATOR = 2**1000


class _Holder(NamedTuple):
    """A link that may hold the pair, with its ranked types. `partners` has their other links."""

    link: int
    coin: float
    requests: tuple[int, ...]
    partners: tuple[int, ...]
    coins: tuple[float, ...]


class WaitingPolicy:
    """A policy with one waiting pair. It may swap in any slot, and at most once.

    Attributes:
        links: The positions in the switch of all the links that it uses.
    """

    epoch_slots, offset, most_swaps = 1, 0, 1

    def __init__(self, entry: object, switch: Switch) -> None:
        """Read the policy from its `entry` in a certificate."""
        self._switch, self._storages = switch, hardware_of(switch).storages
        listed = read_keys(entry, "kind", "holders")["holders"]
        self._holders = read_list(listed, "holders", self._read_holder)
        self.links = sorted({j for each in self._holders for j in (each.link, *each.partners)})

    def swap_rates(self) -> dict[int, Fraction]:
        """Return a lower bound on each type's mean swaps a slot."""
        require(
            not any(self._storages[link].unlimited for link in self.links),
            "a waiting pair's policy uses a link with unlimited storage",
        )
        with localcontext(prec=_DIGITS, rounding=ROUND_CEILING):
            cycle_slots, _ = self._cycle()
        with localcontext(prec=_DIGITS, rounding=ROUND_FLOOR):
            _, swaps = self._cycle()
            scale = _DENOMINATOR / cycle_slots
            return {i: Fraction(int(mean * scale), _DENOMINATOR) for i, mean in swaps.items()}

    def _cycle(self) -> tuple[Decimal, dict[int, Decimal]]:
        """Return a cycle's mean slots and each type's mean swaps, in the current way of rounding.

        A cycle is one slot with no pair waiting, and the wait of the holder that it may choose.
        """
        odds = {link: _up_and_down(self._storages[link]) for link in self.links}
        links, coins = [h.link for h in self._holders], [h.coin for h in self._holders]
        holder_chances, _ = _first_chosen(links, coins, odds)
        slots, swaps = Decimal(1), defaultdict[int, Decimal](Decimal)
        for holder, holder_chance in zip(self._holders, holder_chances, strict=True):
            chances, no_partner = _first_chosen(holder.partners, holder.coins, odds)
            holding = holder_chance * _mean_wait(self._storages[holder.link], no_partner)
            slots += holding
            for request, chance in zip(holder.requests, chances, strict=True):
                swaps[request] += holding * chance
        return slots, swaps

    def _read_holder(self, entry: object) -> _Holder:
        """Read [link, its coin, its ranked types, their coins]."""
        switch, row = self._switch, read_sized(entry, "a link, a chance, types and chances", 4)
        link = read_index(row[0], "the link", len(switch.links))
        requests = read_indices(row[2], "the types", len(switch.requests))
        ends = [switch.request_links[request] for request in requests]
        require(
            all(len(pair) == 2 and link in pair for pair in ends),
            "a waiting pair is swapped for a type that is not of its link and one other",
        )
        partners = tuple(second if first == link else first for first, second in ends)
        coins = read_numbers(row[3], "the chances", len(requests))
        return _Holder(link, values.number(row[1], "the chance"), requests, partners, coins)


def _first_chosen(
    links: Sequence[int], coins: Sequence[float], odds: dict[int, tuple[Decimal, Decimal]]
) -> tuple[list[Decimal], Decimal]:
    """Return each entry's chance of being the first whose link is up and whose coin is won.

    Also returns the chance that none is. `odds` has each link's chances of making a pair and of
    not. Entries of one link share that event, so they must be next to each other.
    """
    require(all(0 <= coin <= 1 for coin in coins), "a ranking has a chance outside 0 to 1")
    chosen, none_yet, seen = [], Decimal(1), set()
    for link, entries in groupby(zip(links, coins, strict=True), key=lambda entry: entry[0]):
        require(link not in seen, "a ranking lists a link in two places")
        seen.add(link)
        up, down = odds[link]
        for _, coin in entries:
            chosen.append(none_yet * up * Decimal(coin))
            up *= 1 - Decimal(coin)  # Now the chance that it is up, and has lost every toss.
        none_yet *= down + up
    return chosen, none_yet


def _mean_wait(storage: Storage, no_partner: Decimal) -> Decimal:
    """Return s·Σ_{k < cutoff} x^k, for the survival s in a slot and x = s·`no_partner`."""
    survival = _decimal(1 - loss_chance(storage))
    lasting = survival * no_partner
    if storage.cutoff is None:
        require(lasting < 1, "a pair waits for ever")
        # Negating x − 1 rounds the divisor the opposite way to everything else, as it must be.
        return survival / (lasting - 1).copy_negate()
    # Build up the sum of n terms, and x^n, from the binary digits of the cutoff.
    total, power = Decimal(0), Decimal(1)
    for digit in f"{storage.cutoff:b}":
        total, power = total + total * power, power * power
        if digit == "1":
            total, power = total + power, power * lasting
    return survival * total


def _up_and_down(storage: Storage) -> tuple[Decimal, Decimal]:
    """Return the chances that a link with all its memories free makes a pair, and does not."""
    free = min(storage.buffer or storage.width, storage.width)
    down = exact_chances(storage.fresh(free).tolist())[0]
    return _decimal(1 - down), _decimal(down)


def _decimal(number: Fraction) -> Decimal:
    """Round a fraction to a decimal, in the current way of rounding."""
    return Decimal(number.numerator) / number.denominator
