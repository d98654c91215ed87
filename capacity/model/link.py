"""A link: the hardware between one user and the switch."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from capacity.model import durations, heralding, units, values
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, located
from capacity.support.text import listing, quote

MAX_CHANNELS = 1000
MAX_BUFFER = 10**6
MAX_ROUNDS = 64  # A link would need 2^64 pairs a slot to go further.
UNLIMITED = "unlimited"
DURATION_KEYS = ("period", "lifetime", "cutoff", "coherence", "dephasing")
STORAGE_KEYS = ("buffer", "lifetime", "cutoff", "coherence", "dephasing")
BUDGET_KEYS = ("length", "attenuation", "loss", "efficiency")
QUANTITIES = {"length": units.LENGTH, "attenuation": units.ATTENUATION, "loss": units.LOSS}

_TELECOM_FIBRE = "0.2 dB/km"


@dataclass(frozen=True)
class Link:
    """One user's link, described in one of three ways.

    Give `p`, the chance that one try makes a Bell pair; or a link budget (`length`, `attenuation`,
    `loss`, `efficiency`), which works out to such a chance; or `pairs`, the chances of 0, 1, 2, …
    pairs in a slot. `attempts` are tries in a row and `channels` tries in parallel. In place of
    `attempts`, `period` is the time of one try, or "round trip" or "one way" for the time that
    light takes over the `length`. `fidelity` is the Werner fidelity of a fresh pair, and `rounds`
    fixes the rounds of purification before the swap.

    A link keeps pairs from slot to slot if it has any of `buffer` (its memories, or "unlimited"),
    `lifetime` (the mean life of a stored pair) and `cutoff` (the greatest age at which one is
    used). `coherence` is the time in which a stored pair's Werner parameter falls by 1/e, and
    `dephasing` that in which its off-diagonal terms do. Durations are written as "5 ms" or
    "20 slots".

    In a `Network`, `between` names the two nodes that the link joins.

    >>> round(Link("alice", length="50 km", efficiency=0.5).try_probability, 12)
    0.05
    """

    name: str
    p: float | None = None
    _: KW_ONLY
    length: str | None = None
    attenuation: str | None = None
    loss: str | None = None
    efficiency: float | None = None
    attempts: int = 1
    channels: int = 1
    pairs: tuple[float, ...] | None = None
    fidelity: float = 1.0
    buffer: int | str | None = None
    lifetime: str | None = None
    cutoff: str | None = None
    coherence: str | None = None
    period: str | None = None
    rounds: int | None = None
    dephasing: str | None = None
    between: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        values.assign(self, name=values.short_name(self.name, "a link's name"))
        with located(f"link {quote(self.name)}"):
            self._check_values()
            self._check_combination()

    def _check_values(self) -> None:
        checked: dict[str, object] = {
            "attempts": values.whole(self.attempts, "attempts"),
            "channels": values.whole(self.channels, "channels", most=MAX_CHANNELS),
            "fidelity": values.probability(self.fidelity, "fidelity", least=0.25),
        }
        for key in ("p", "efficiency"):
            if (value := getattr(self, key)) is not None:
                checked[key] = values.probability(value, key)
        for key, dimension in QUANTITIES.items():
            if (value := getattr(self, key)) is not None:
                checked[key] = dimension.checked(value, key)
        if self.pairs is not None:
            checked["pairs"] = _distribution(self.pairs)
        if self.between is not None:
            checked["between"] = _ends(self.between)
        if self.rounds is not None:
            checked["rounds"] = checked_rounds(self.rounds)
        if self.buffer is not None:
            checked["buffer"] = checked_buffer(self.buffer)
        if self.period is not None:
            checked["period"] = heralding.checked_period(self.period)
        if self.cutoff is not None:
            checked["cutoff"] = durations.checked(self.cutoff, "cutoff")
        for key in ("lifetime", "coherence", "dephasing"):
            if (value := getattr(self, key)) is not None:
                checked[key] = durations.checked_positive(value, key)
        values.assign(self, **checked)

    def _check_combination(self) -> None:
        budget = [key for key in BUDGET_KEYS if getattr(self, key) is not None]
        given = [key for key in ("p", "pairs") if getattr(self, key) is not None] + budget[:1]
        if len(given) != 1:
            raise InputError(
                "give one of p, pairs, or a link budget (length, loss, efficiency). "
                f"It has {listing(given) or 'none'}."
            )
        if self.attenuation is not None and self.length is None:
            raise InputError('attenuation needs a length, such as "20 km".')
        if self.pairs is not None and (self.attempts > 1 or self.channels > 1):
            raise InputError("pairs describes the whole slot, so it takes no attempts or channels.")
        if self.period is not None and self.pairs is not None:
            raise InputError("pairs describes the whole slot, so it takes no period.")
        if self.period is not None and self.attempts > 1:
            raise InputError("give period or attempts, not both: each sets the tries in a slot.")

    @property
    def try_probability(self) -> float:
        """The chance that one try succeeds: `p`, or what the budget gives. NaN with `pairs`."""
        if self.pairs is not None:
            return math.nan
        if self.p is not None:
            return self.p
        decibels = fibre_decibels(self) + units.LOSS.read(self.loss or "0 dB", "loss")
        return (1.0 if self.efficiency is None else self.efficiency) * math.pow(10, -decibels / 10)

    @property
    def slot_probability(self) -> float:
        """The chance that one channel holds a pair after all its attempts: the paper's p.

        With `pairs`, the chance of at least one. With a `period` in seconds it depends on the slot,
        and only `Switch.p` has it.
        """
        if self.pairs is not None:
            return min(1.0, math.fsum(self.pairs[1:]))
        return _chance_in_tries(self.try_probability, tries_of(self))

    @property
    def most_pairs(self) -> int:
        """The most pairs that the link can make in a slot, before purification."""
        most = self.channels if self.pairs is None else len(self.pairs) - 1
        return min(most, self.buffer) if isinstance(self.buffer, int) else most


def fibre_decibels(link: Link) -> float:
    """Return the loss that a link's length accounts for."""
    length = units.LENGTH.read(link.length or "0 km", "length")
    return length * units.ATTENUATION.read(link.attenuation or _TELECOM_FIBRE, "attenuation")


def tries_of(link: Link) -> float:
    """Return the tries that one channel makes in a slot. Any `period` must be in slots."""
    if link.period is None:
        return link.attempts
    return 1 / heralding.period_in_slots(link.period, link.length, None)


def awaits_herald(link: Link) -> bool:
    """Tell whether a link's `period` is a word, and so follows from its length."""
    return link.period in heralding.CROSSINGS


def checked_rounds(rounds: object) -> int:
    """Read a number of rounds of purification."""
    return values.whole(rounds, "rounds", least=0, most=MAX_ROUNDS)


def checked_buffer(buffer: object) -> int | str:
    """Read a number of memories, or the word "unlimited"."""
    if not isinstance(buffer, str) or not any(map(str.isalpha, buffer.replace("e", ""))):
        return values.whole(buffer, "buffer", most=MAX_BUFFER)
    if values.tidy(buffer).casefold() != UNLIMITED:
        raise InputError(f'buffer must be a whole number or "{UNLIMITED}", not {quote(buffer)}.')
    return UNLIMITED


def raw_pairs(link: Link, free: int = MAX_CHANNELS) -> Floats:
    """Return the chances of 0, 1, 2, … pairs in a slot with `free` memories, before purifying."""
    most = min(free, link.most_pairs)
    if link.pairs is None:
        return binomial(most, link.slot_probability)
    chances: Floats = np.append(link.pairs[:most], math.fsum(link.pairs[most:]))
    return chances / math.fsum(link.pairs)


def most_possible(link: Link, free: int = MAX_CHANNELS) -> int:
    """Return the most pairs that have any chance in a slot, even one too small for a double."""
    most = min(free, link.most_pairs)
    if link.pairs is not None:
        return min(most, max(count for count, chance in enumerate(link.pairs) if chance))
    return 0 if 0 in (link.p, link.efficiency) else most


def raw_pairs_slope(link: Link, free: int = MAX_CHANNELS) -> Floats:
    """Return the derivative of `raw_pairs` in the link's `try_probability`."""
    most = min(free, link.most_pairs)
    if link.pairs is not None:
        return np.full(most + 1, math.nan)
    if most == 0:
        return np.zeros(1)
    others = binomial(most - 1, link.slot_probability)
    through_tries = _chance_in_tries_slope(link.try_probability, tries_of(link))
    slope: Floats = -np.diff(others, prepend=0, append=0) * most * through_tries
    return slope


def binomial(trials: int, p: float) -> Floats:
    """Return the chances of 0 … `trials` successes. scipy.stats takes too long to import."""
    successes = np.arange(trials + 1)
    ways = np.cumprod(np.append(1.0, (trials - successes[:-1]) / successes[1:]))
    chances: Floats = ways * p**successes * (1 - p) ** (trials - successes)
    return chances


def _chance_in_tries(p: float, tries: float) -> float:
    """Return the chance of a success in n = `tries` tries: 1 − (1 − p)^⌊n⌋·(1 − (n − ⌊n⌋)·p).

    A slot holds ⌊n⌋ tries, and one more with chance n − ⌊n⌋, so that there are n on average.

    >>> round(_chance_in_tries(0.9, 0.1), 12), round(_chance_in_tries(0.5, 2.5), 12)
    (0.09, 0.8125)
    """
    whole, fraction = divmod(tries, 1)
    if tries <= 1:
        return tries * p
    if p == 1:
        return 1.0
    # In logarithms, so that a tiny p keeps its digits.
    return -math.expm1(whole * math.log1p(-p) + math.log1p(-fraction * p))


def _chance_in_tries_slope(p: float, tries: float) -> float:
    """Return the derivative of `_chance_in_tries` in p."""
    whole, fraction = divmod(tries, 1)
    if tries <= 1:
        return tries
    return math.pow(1 - p, whole - 1) * (whole * (1 - fraction * p) + fraction * (1 - p))


def _ends(between: object) -> tuple[str, ...]:
    entries = values.sequence(between, "between", '["delft", "utrecht"]')
    ends = tuple(values.short_name(entry, "each node of between") for entry in entries)
    if len(ends) != 2:
        raise InputError(f"between must name two nodes, not {len(ends)}. A link has two ends.")
    if ends[0] == ends[1]:
        raise InputError(f"between joins {quote(ends[0])} to itself. Name two different nodes.")
    return ends


def _distribution(pairs: object) -> tuple[float, ...]:
    entries = values.sequence(pairs, "pairs", "[0.1, 0.6, 0.3]")
    if len(entries) > MAX_CHANNELS + 1:
        raise LimitError(f"pairs goes up to {len(entries) - 1:,}; the limit is {MAX_CHANNELS:,}.")
    chances = tuple(values.probability(entry, "each entry of pairs") for entry in entries)
    if abs((total := math.fsum(chances)) - 1) > 1e-9:
        raise InputError(
            f"pairs lists the chances of 0, 1, 2, ... pairs and must add up to 1, not {total:.10g}."
        )
    return chances
