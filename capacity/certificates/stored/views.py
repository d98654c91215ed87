"""One link as a certificate models it, from the order of events in a slot.

Chances are rounded down once they outgrow `_BITS`. That can only lower what a schedule is found to
serve, and the check of a limit pays for what is missing.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache
from itertools import product
from typing import Any

from capacity.certificates.exact import exact_chances, require
from capacity.certificates.reading import each, positions, sized
from capacity.files.documents import table
from capacity.model import Storage, Switch, hardware_of, values
from capacity.support.errors import InputError, LimitError

_BITS = 256
_MOST_OUTCOMES = 10**6
_MOST_LOSSY_PAIRS = 500

MAX_STATES = 2**22

# The pairs on a link as (class, count), oldest first.
Held = tuple[tuple[int, int], ...]
Spread = dict[Held, Fraction]


class View:
    """A link that is looked at every `stride` slots. docs/certificates.md has the keys.

    Attributes:
        holdings: What it can hold. A state's digit for this link is a place in this list.
    """

    def __init__(self, entry: object, switch: Switch, stride: int) -> None:
        keys = ("link", "buffer", "cutoff", "generous", "holdings")
        entries = table(entry, keys, required=("link", "buffer", "holdings"))
        (self.link,) = positions([entries["link"]], "link", len(switch.links))
        self.storage, self.stride = hardware_of(switch).storages[self.link], stride
        self.buffer = values.whole(entries["buffer"], "buffer")
        cutoff = entries.get("cutoff")
        self.cutoff = None if cutoff is None else values.whole(cutoff, "cutoff", least=0)
        self.generous = entries.get("generous", False)
        if not isinstance(self.generous, bool):
            raise InputError("generous must be true or false.")
        self.holdings = each(entries["holdings"], "holdings", _holding)
        self._places = {held: place for place, held in enumerate(self.holdings)}
        require(
            self.holdings[:1] == ((),) and len(self._places) == len(self.holdings),
            "a link's holdings do not start with the empty one, or one is listed twice",
        )
        self._fresh = cache(lambda free: exact_chances(self.storage.fresh(free).tolist()))
        self._after = cache(self._run)
        self._outcomes = 0

    @property
    def oldest(self) -> int | None:
        """The class whose pairs are gone at the next look."""
        if self.cutoff is None:
            return None
        return (
            math.ceil(Fraction(self.cutoff, self.stride))
            if self.generous
            else self.cutoff // self.stride
        )

    def place(self, held: Held) -> int:
        """Return the digit of a holding."""
        require(held in self._places, "a link can come to a holding that is not listed")
        return self._places[held]

    def next_look(self, kept: Held) -> dict[int, Fraction]:
        """Return the chance of each holding at the next look, or a little less."""
        aged = self._aged(kept)
        if self.generous:
            arrivals = self._arrivals(self.stride)
            spread = self._then(self._survivors(aged), lambda held: self._joined(held, arrivals))
        else:
            spread = self._after(aged, 1 if self.cutoff == 0 else self.stride)
        return {self.place(held): chance for held, chance in spread.items()}

    def overflow(self, kept: Held, next_look: dict[int, Fraction]) -> Fraction:
        """Bound the mean pairs that there is no room for, for a stride of 1 or a generous view."""
        made = Fraction(0)
        survivors = self._survivors(self._aged(kept))
        for held, chance in survivors.items():
            made += chance * (count(held) + self.stride * mean(self._fresh(self._free(held))))
        most = count(kept) + self.stride * self.storage.width
        held_then = sum(chance * count(self.holdings[place]) for place, chance in next_look.items())
        return made + (1 - sum(survivors.values())) * most - held_then

    def _aged(self, held: Held) -> Held:
        if self.oldest is None:
            return held
        return tuple((age + 1, pairs) for age, pairs in held if age < self.oldest)

    def _free(self, held: Held) -> int:
        buffer, width = self.storage.buffer, self.storage.width
        return (
            width if buffer is None or self.generous else max(0, min(width, buffer - count(held)))
        )

    def _run(self, held: Held, slots: int) -> Spread:
        """Lose and make pairs for some slots, in which no pair changes its class."""
        if slots == 1:
            return self._then(
                self._survivors(held),
                lambda left: self._joined(left, self._fresh(self._free(left))),
            )
        return self._then(
            self._after(held, slots // 2), lambda half: self._after(half, slots - slots // 2)
        )

    def _survivors(self, held: Held) -> Spread:
        loss = exact_loss(self.storage)
        if not loss or (self.generous and self.stride > 1):
            return {held: Fraction(1)}
        if count(held) > _MOST_LOSSY_PAIRS:
            raise LimitError(f"a link with a lifetime holds more than {_MOST_LOSSY_PAIRS} pairs.")
        self._spend(math.prod(pairs + 1 for _, pairs in held))
        spread = {}
        for left in product(*(range(pairs + 1) for _, pairs in held)):
            classes = list(zip(held, left, strict=True))
            ways = math.prod(math.comb(pairs, lasting) for (_, pairs), lasting in classes)
            chance = _power(1 - loss, sum(left)) * _power(loss, count(held) - sum(left))
            spread[tuple((age, lasting) for (age, _), lasting in classes if lasting)] = (
                ways * chance
            )
        return spread

    def _joined(self, held: Held, fresh: Iterable[Fraction]) -> Spread:
        """Add fresh pairs, which push out the oldest if there is no room."""
        older = tuple((age, pairs) for age, pairs in held if age)
        spread: Spread = defaultdict(Fraction)
        for pairs, chance in enumerate(fresh, count(held) - count(older)):
            if chance:
                spread[youngest((*older, (0, pairs)), self.buffer)] += chance
        return spread

    def _arrivals(self, slots: int) -> list[Fraction]:
        """Return the chances of 0 … `buffer` or more pairs in some slots, if all channels try."""
        if slots == 1:
            return self._fresh(self.storage.width)
        half = self._arrivals(slots // 2)
        chances = self._added(half, half)
        return self._added(chances, self._arrivals(1)) if slots % 2 else chances

    def _added(self, first: list[Fraction], second: list[Fraction]) -> list[Fraction]:
        chances = [Fraction(0)] * min(self.buffer + 1, len(first) + len(second) - 1)
        for (a, chance), (b, other) in product(enumerate(first), enumerate(second)):
            chances[min(a + b, self.buffer)] += chance * other
        return list(map(_down, chances))

    def _then(self, first: Spread, second: Callable[[Held], Spread]) -> Spread:
        ways = defaultdict(list)
        for between, chance in first.items():
            for held, other in second(between).items():
                ways[held].append((chance, other))
        return {held: _down(_sum_of_products(factors)) for held, factors in ways.items()}

    def _spend(self, outcomes: int) -> None:
        self._outcomes += outcomes
        if self._outcomes > _MOST_OUTCOMES:
            raise LimitError(f"a link has more than {_MOST_OUTCOMES:,} ways to lose pairs.")


def read_views(entries: dict[str, Any], switch: Switch) -> tuple[View, ...]:
    """Read the `stride` and the `views` of a table or a limit."""
    stride = values.whole(entries["stride"], "stride")
    views = each(entries["views"], "views", lambda entry: View(entry, switch, stride))
    require(len({view.link for view in views}) == len(views), "a link is viewed twice")
    if math.prod(len(view.holdings) for view in views) > MAX_STATES:
        raise LimitError(f"the views have more than {MAX_STATES:,} states.")
    return views


def count(held: Held) -> int:
    """Return the number of pairs."""
    return sum(pairs for _, pairs in held)


def youngest(held: Held, most: int) -> Held:
    """Drop the oldest pairs until no more than `most` are left."""
    surplus, left = count(held) - most, []
    for age, pairs in held:
        if pairs > max(surplus, 0):
            left.append((age, pairs - max(surplus, 0)))
        surplus -= pairs
    return tuple(left)


def mean(chances: Iterable[Fraction]) -> Fraction:
    """Return the mean of a distribution over 0, 1, 2, …"""
    return sum((pairs * chance for pairs, chance in enumerate(chances)), Fraction(0))


def mean_made(switch: Switch, link: int) -> Fraction:
    """Return the mean usable pairs in a slot in which all the link's memories are free."""
    return mean(exact_chances(switch.supplies[link].distribution.tolist()))


def exact_loss(storage: Storage) -> Fraction:
    """Return the chance of loss, from whichever of it and its complement has more digits."""
    return Fraction(storage.loss) if storage.loss < 0.5 else 1 - Fraction(storage.survival)


def whole_numbers(chances: Iterable[dict[int, Fraction]]) -> tuple[list[dict[int, int]], int]:
    """Put rows of chances over one denominator, since whole numbers are much faster to add."""
    rows = list(chances)
    unit = max((chance.denominator for row in rows for chance in row.values()), default=1)
    return [{place: int(chance * unit) for place, chance in row.items()} for row in rows], unit


def _holding(entry: object) -> Held:
    def one_class(item: object) -> tuple[int, int]:
        age, pairs = positions(sized(item, "a class and its pairs", 2), "a holding", 2**31)
        return age, pairs

    held = each(entry, "a holding", one_class)
    ages = [age for age, _ in held]
    if ages != sorted(set(ages), reverse=True) or not all(pairs for _, pairs in held):
        raise InputError("a holding lists the classes that have pairs, oldest first.")
    return held


def _sum_of_products(factors: list[tuple[Fraction, Fraction]]) -> Fraction:
    """Every denominator is a power of two, so shifts can stand in for the slow common divisors."""
    bits = [a.denominator.bit_length() + b.denominator.bit_length() - 2 for a, b in factors]
    most = max(bits)
    terms = zip(factors, bits, strict=True)
    return Fraction(sum(a.numerator * b.numerator << most - n for (a, b), n in terms), 1 << most)


def _down(chance: Fraction) -> Fraction:
    """Round a number whose denominator is a power of two down to `_BITS` digits."""
    surplus = chance.numerator.bit_length() - _BITS
    return (
        chance
        if surplus <= 0
        else Fraction(chance.numerator >> surplus << surplus, chance.denominator)
    )


def _power(base: Fraction, exponent: int) -> Fraction:
    result = Fraction(1)
    for bit in f"{exponent:b}":
        result = _down(result * result * (base if bit == "1" else 1))
    return result
