"""One link that keeps pairs, as a Markov chain from one decision epoch to the next.

A certificate may use a smaller chain than the real link's. Its buffer and cutoff may differ, and it
may aggregate time, so that decisions are made only once in several slots. A lower bound needs a
*restriction*, which the real link can imitate. An upper bound needs a *relaxation*, which can do
all that the real link can. docs/storage.md has the order of events in a slot.

    here                      in the file
    link model                an item of `views`
    its states                `holdings`
    epoch_slots               `stride`
    optimistic                `generous`

Every chance is a fraction whose denominator is a power of two, and is rounded down once it outgrows
`_BITS`. That can only lower what a policy is found to serve, and an upper bound pays for the chance
that is missing. No code is shared with the solvers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache
from itertools import product
from typing import Any

from capacity.certificates.checks import exact_chances, require
from capacity.certificates.reading import read_index, read_indices, read_list, read_sized
from capacity.files.documents import table
from capacity.model import Storage, Switch, hardware_of, values
from capacity.support.errors import InputError, LimitError

# The binary digits kept of a chance. More would be slower, and a double has only 53.
_BITS = 256

# These limit the memory and the time that a file can ask of the verifier.
_MOST_OUTCOMES = 10**6
_MOST_LOSSY_PAIRS = 500
_MOST_STATES = 2**22

# The pairs on a link, as (age in epochs, count), oldest first. With no cutoff, every age is 0.
LinkState = tuple[tuple[int, int], ...]
Distribution = dict[LinkState, Fraction]


class LinkModel:
    """A link's states, and its transitions over the `epoch_slots` slots between two decisions.

    Attributes:
        link: Its position in the switch.
        storage: The real link's memories.
        buffer, cutoff: The most pairs that this model holds, and the age in slots at which they go.
        optimistic: Whether every channel always tries, ages are rounded in the link's favour, and,
            if an epoch has several slots, no pair is lost before its cutoff.
        states: What it can hold, the empty state first.
    """

    def __init__(self, entry: object, switch: Switch, epoch_slots: int) -> None:
        """Read the model from its `entry` in a certificate.

        The file's `holdings` are the states, and `generous` marks an optimistic model, which errs
        in the link's favour. A `cutoff` that is absent means that pairs never expire.
        """
        keys = ("link", "buffer", "cutoff", "generous", "holdings")
        entries = table(entry, keys, required=("link", "buffer", "holdings"))
        self.link = read_index(entries["link"], "link", len(switch.links))
        self.storage, self.epoch_slots = hardware_of(switch).storages[self.link], epoch_slots
        self.buffer = values.whole(entries["buffer"], "buffer")
        cutoff = entries.get("cutoff")
        self.cutoff = None if cutoff is None else values.whole(cutoff, "cutoff", least=0)
        self.optimistic = entries.get("generous", False)
        if not isinstance(self.optimistic, bool):
            raise InputError("generous must be true or false.")
        self.states = read_list(entries["holdings"], "holdings", _read_state)
        self._indices = {state: index for index, state in enumerate(self.states)}
        require(
            self.states[:1] == ((),) and len(self._indices) == len(self.states),
            "a link's holdings do not start with the empty one, or one is listed twice",
        )
        # The chances of 0, 1, 2, … fresh pairs in a slot, given the number of free memories.
        self._fresh = cache(lambda free: exact_chances(self.storage.fresh(free).tolist()))
        self._cached_after_slots = cache(self._after_slots)
        self._outcomes_listed = 0

    @property
    def last_age(self) -> int | None:
        """The age, in epochs, of the pairs that expire before the next epoch, if any do.

        An epoch is `epoch_slots` slots. An optimistic model rounds up, so that pairs last longer.
        """
        if self.cutoff is None:
            return None
        epochs = Fraction(self.cutoff, self.epoch_slots)
        return math.ceil(epochs) if self.optimistic else math.floor(epochs)

    def index(self, state: LinkState) -> int:
        """Return a state's position in `states`, or reject the proof if its list leaves it out."""
        require(state in self._indices, "a link can come to a holding that is not listed")
        return self._indices[state]

    def transitions(self, post_decision: LinkState) -> dict[int, Fraction]:
        """Return a row of the transition matrix: each state's chance at the next epoch, by index.

        The pairs that are left after a decision grow older, some are lost, and fresh ones join. An
        `optimistic` model makes pairs as if no memory were ever full. The chances are rounded down,
        so they may add up to a little under 1.
        """
        aged = self._aged(post_decision)
        if self.optimistic:
            arrivals = self._arrivals_if_all_try(self.epoch_slots)
            reached = _compose(self._survivors(aged), lambda left: self._joined(left, arrivals))
        else:
            # With a cutoff of 0, only the last slot's pairs are there to be used.
            reached = self._cached_after_slots(aged, 1 if self.cutoff == 0 else self.epoch_slots)
        return {self.index(state): chance for state, chance in reached.items()}

    def mean_overflow(self, post_decision: LinkState, transitions: dict[int, Fraction]) -> Fraction:
        """Bound the mean pairs that the model's buffer pushes out before the next epoch.

        They are the pairs that survive or are made, less those that are then held, according to
        `transitions`, this state's row of the transition matrix. The model must be optimistic
        (never short of memories), or its epoch one slot. `width` is the most pairs made in a slot.
        """
        survivors = self._survivors(self._aged(post_decision))
        offered = Fraction(0)
        for state, chance in survivors.items():
            made = self.epoch_slots * _mean(self._fresh(self._free_memories(state)))
            offered += chance * (pair_count(state) + made)
        # The chance that was rounded away is counted with the most pairs that there could be.
        most_pairs = pair_count(post_decision) + self.epoch_slots * self.storage.width
        offered += (1 - sum(survivors.values())) * most_pairs
        held = sum(chance * pair_count(self.states[k]) for k, chance in transitions.items())
        return offered - held

    def _aged(self, state: LinkState) -> LinkState:
        """Make every pair one epoch older, and drop those that pass the cutoff.

        A state lists (age, pairs). `last_age` is the greatest age allowed, or None with no cutoff.
        """
        last_age = self.last_age
        if last_age is None:
            return state
        return tuple((age + 1, pairs) for age, pairs in state if age < last_age)

    def _free_memories(self, state: LinkState) -> int:
        """Count the memories that can take a fresh pair in a slot that starts in this state.

        The link can use at most `width` in a slot. It has them all if its buffer sets no limit, or
        if the model is `optimistic` and so lets fresh pairs push out old ones.
        """
        buffer, width = self.storage.buffer, self.storage.width
        if buffer is None or self.optimistic:
            return width
        return max(0, min(width, buffer - pair_count(state)))

    def _after_slots(self, state: LinkState, slots: int) -> Distribution:
        """Return the distribution after some slots of losing and making pairs, with no ageing.

        It halves the slots by the Chapman–Kolmogorov equation, so a long epoch takes few steps.
        """
        if slots == 1:
            return _compose(
                self._survivors(state),
                lambda left: self._joined(left, self._fresh(self._free_memories(left))),
            )
        half = slots // 2
        midway = self._cached_after_slots(state, half)
        return _compose(midway, lambda middle: self._cached_after_slots(middle, slots - half))

    def _survivors(self, state: LinkState) -> Distribution:
        """Return the distribution of what is left after one slot of independent losses.

        A state lists (age, pairs), and the survivors of each age are binomial. An `optimistic`
        model whose epoch has several slots loses none, which errs in the link's favour.
        """
        loss = loss_chance(self.storage)
        if not loss or (self.optimistic and self.epoch_slots > 1):
            return {state: Fraction(1)}
        if pair_count(state) > _MOST_LOSSY_PAIRS:
            raise LimitError(f"a link with a lifetime holds more than {_MOST_LOSSY_PAIRS} pairs.")
        ages, counts = [age for age, _ in state], [pairs for _, pairs in state]
        self._outcomes_listed += math.prod(pairs + 1 for pairs in counts)
        if self._outcomes_listed > _MOST_OUTCOMES:
            raise LimitError(f"a link has more than {_MOST_OUTCOMES:,} ways to lose pairs.")

        distribution = {}
        for surviving in product(*(range(pairs + 1) for pairs in counts)):
            ways = math.prod(map(math.comb, counts, surviving))
            lost = sum(counts) - sum(surviving)
            chance = _power_down(1 - loss, sum(surviving)) * _power_down(loss, lost)
            left = tuple((age, pairs) for age, pairs in zip(ages, surviving, strict=True) if pairs)
            distribution[left] = ways * chance
        return distribution

    def _joined(self, state: LinkState, fresh: Iterable[Fraction]) -> Distribution:
        """Return the distribution after n pairs of age 0 arrive, with the chance fresh[n].

        A state lists (age, pairs), oldest first. The new pairs push out the oldest if the model's
        buffer has no room.
        """
        older = tuple((age, pairs) for age, pairs in state if age)
        already_new = pair_count(state) - pair_count(older)
        distribution: Distribution = defaultdict(Fraction)
        for arrived, chance in enumerate(fresh):
            if chance:
                joined = (*older, (0, already_new + arrived))
                distribution[youngest(joined, self.buffer)] += chance
        return distribution

    def _arrivals_if_all_try(self, slots: int) -> list[Fraction]:
        """Return the chances of 0, 1, 2, … fresh pairs in some slots, if no memory is ever full.

        It is a convolution power, by repeated squaring. Counts past the buffer may be lumped at it.
        """
        one_slot = self._fresh(self.storage.width)
        if slots == 1:
            return one_slot
        half = self._arrivals_if_all_try(slots // 2)
        doubled = _capped_convolution(half, half, self.buffer)
        return _capped_convolution(doubled, one_slot, self.buffer) if slots % 2 else doubled


def read_link_models(entries: dict[str, Any], switch: Switch) -> tuple[tuple[LinkModel, ...], int]:
    """Return the Markov chain of each link in an entry, and the slots between two decisions.

    The file calls these `views` and `stride`. No link may have two chains.
    """
    epoch_slots = values.whole(entries["stride"], "stride")
    models = read_list(entries["views"], "views", lambda each: LinkModel(each, switch, epoch_slots))
    require(len({model.link for model in models}) == len(models), "a link is viewed twice")
    if math.prod(len(model.states) for model in models) > _MOST_STATES:
        raise LimitError(f"the views have more than {_MOST_STATES:,} states.")
    return models, epoch_slots


def _read_state(entry: object) -> LinkState:
    """Read a link's state: [age, pairs] for each age that has pairs, oldest first.

    Messages call a state a holding, and an age a class.
    """

    def read_age(item: object) -> tuple[int, int]:
        age, pairs = read_indices(read_sized(item, "a class and its pairs", 2), "a holding", 2**31)
        return age, pairs

    state = read_list(entry, "a holding", read_age)
    ages = [age for age, _ in state]
    if ages != sorted(set(ages), reverse=True) or not all(pairs for _, pairs in state):
        raise InputError("a holding lists the classes that have pairs, oldest first.")
    return state


def pair_count(state: LinkState) -> int:
    """Return the number of pairs on a link, of all ages."""
    return sum(pairs for _, pairs in state)


def youngest(state: LinkState, most: int) -> LinkState:
    """Drop a link's oldest pairs until no more than `most` are left."""
    to_drop, left = max(pair_count(state) - most, 0), []
    for age, pairs in state:
        dropped = min(pairs, to_drop)
        to_drop -= dropped
        if pairs > dropped:
            left.append((age, pairs - dropped))
    return tuple(left)


def generation_rate(switch: Switch, link: int) -> Fraction:
    """Return the mean usable pairs that a link makes in a slot when all its memories are free."""
    return _mean(exact_chances(switch.supplies[link].distribution.tolist()))


def loss_chance(storage: Storage) -> Fraction:
    """Return a stored pair's chance of being lost in a slot.

    It comes from the smaller of that chance and its complement, whose double is the more accurate.
    """
    return Fraction(storage.loss) if storage.loss < 0.5 else 1 - Fraction(storage.survival)


def as_integers(rows: Iterable[dict[int, Fraction]]) -> tuple[list[dict[int, int]], int]:
    """Return sparse rows of fractions as numerators, and their common denominator.

    Every denominator is a power of two, so the largest is a multiple of the others.
    """
    # Integers need no common divisors. With fractions, a buffer of 8 took 2.5 times as long.
    listed = list(rows)
    denominator = max((value.denominator for row in listed for value in row.values()), default=1)
    return [
        {k: int(value * denominator) for k, value in row.items()} for row in listed
    ], denominator


def _mean(chances: Iterable[Fraction]) -> Fraction:
    """Return the mean of a distribution over 0, 1, 2, …."""
    return sum((pairs * chance for pairs, chance in enumerate(chances)), Fraction(0))


def _capped_convolution(first: list[Fraction], second: list[Fraction], cap: int) -> list[Fraction]:
    """Return the distribution of min(A + B, cap) for independent counts, rounded down."""
    chances = [Fraction(0)] * min(cap + 1, len(first) + len(second) - 1)
    for (a, chance_of_a), (b, chance_of_b) in product(enumerate(first), enumerate(second)):
        chances[min(a + b, cap)] += chance_of_a * chance_of_b
    return list(map(_round_down, chances))


def _compose(start: Distribution, step: Callable[[LinkState], Distribution]) -> Distribution:
    """Return the distribution after one more step: Σ_s start[s]·step(s), rounded down."""
    total: Distribution = defaultdict(Fraction)
    for state, chance in start.items():
        for reached, step_chance in step(state).items():
            total[reached] += chance * step_chance
    return {reached: _round_down(chance) for reached, chance in total.items()}


def _round_down(chance: Fraction) -> Fraction:
    """Keep the leading `_BITS` binary digits of a fraction whose denominator is a power of two."""
    extra_bits = chance.numerator.bit_length() - _BITS
    if extra_bits <= 0:
        return chance
    leading = chance.numerator >> extra_bits
    return Fraction(leading << extra_bits, chance.denominator)


def _power_down(base: Fraction, exponent: int) -> Fraction:
    """Return base**exponent by repeated squaring, rounded down to `_BITS` digits at each step."""
    result = Fraction(1)
    for digit in f"{exponent:b}":
        result = _round_down(result * result * (base if digit == "1" else 1))
    return result
