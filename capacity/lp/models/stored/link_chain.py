"""One link's Markov chain: what it can hold, and how that changes between decision epochs.

Decisions are made every `epoch_slots` slots. An epoch length above 1 is time aggregation: ages are
then counted in *age classes* of that length, where class 0 has the pairs made since the last epoch.
A link's state, its *holding*, is the number of pairs that it has in each age class. Between two
epochs,

    P = ageing · (loss · generation)^epoch_slots.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from capacity.model import Storage
from capacity.support.arrays import Floats, Ints

# The pairs on a link as (age class, count), oldest first.
Holding = tuple[tuple[int, int], ...]

# The holdings that can come next, each with its probability.
Outcomes = Iterable[tuple[Holding, float]]

# A scipy.sparse array. That module takes too long to import for a switch that keeps nothing.
Matrix = Any


class LinkModel(NamedTuple):
    """The parameters of a link's chain, from which its size follows without building it.

    Attributes:
        storage: The real link.
        buffer: The most pairs that the model holds. Fresh pairs beyond that push out the oldest.
        cutoff: The greatest age of a pair, in slots. Unless `relaxed`, it is 0 or ends a class.
        epoch_slots: The slots from one decision epoch to the next.
        relaxed: The model can do all that the real link can. Every channel tries in every slot, all
            the pairs of an epoch are there together, and a pair that overflows `buffer` is rewarded
            as if it had been swapped. With an epoch length above 1, no pair is lost before its
            cutoff.
    """

    storage: Storage
    buffer: int
    cutoff: int | None
    epoch_slots: int = 1
    relaxed: bool = False

    @property
    def oldest_class(self) -> int | None:
        """The age class whose pairs will be gone at the next epoch, or None if none expire.

        A class spans `epoch_slots` slots. A relaxed model, which must flatter the link, rounds the
        cutoff up.
        """
        if self.cutoff is None:
            return None
        rounded_up = -(-self.cutoff // self.epoch_slots)
        return rounded_up if self.relaxed else self.cutoff // self.epoch_slots

    @property
    def slots_in_a_class(self) -> int:
        """How many slots' pairs can be in one age class. A cutoff of 0 leaves only the last."""
        return 1 if self.cutoff == 0 and not self.relaxed else self.epoch_slots

    @property
    def lossy(self) -> bool:
        """Whether the model loses stored pairs at random, as a `lifetime` does."""
        # Nothing is stored with a cutoff of 0, and a relaxation over several slots waives losses.
        ignored = self.cutoff == 0 or (self.relaxed and self.epoch_slots > 1)
        return self.storage.loss > 0 and not ignored

    @property
    def most_fresh(self) -> int:
        """The most pairs that can arrive between two decision epochs."""
        return min(self.buffer, self.slots_in_a_class * most_in_a_slot(self.storage))

    @property
    def most_held(self) -> int:
        """The most pairs that the link can hold at a decision epoch, before it acts."""
        if self.oldest_class is None:
            return self.buffer
        return min(self.buffer, (self.oldest_class + 1) * self.most_fresh)

    @property
    def most_carried(self) -> int:
        """The most pairs that the link can carry over from one decision epoch to the next."""
        return min(self.most_held, self.storage.buffer or self.most_held)

    @property
    def most_in_a_class(self) -> int:
        """The most pairs in one age class. With no cutoff, all pairs are in class 0."""
        return self.buffer if self.oldest_class is None else self.most_fresh

    @property
    def size(self) -> float:
        """The number of the chain's states: the ways to spread pairs over the age classes."""
        if self.oldest_class is None:
            return self.buffer + 1
        classes, each = self.oldest_class + 1, self.most_fresh
        if self.most_carried == self.most_held:
            return _count_holdings(classes, each, self.most_held)
        # For each number of fresh pairs, count the ways to hold those carried over in older
        # classes.
        most_older = (min(self.most_carried, self.most_held - fresh) for fresh in range(each + 1))
        return sum(_count_holdings(classes - 1, each, pairs) for pairs in most_older)

    @property
    def fanout(self) -> float:
        """A bound on the entries in a row of the chain's transition matrix.

        It is the sets of pairs that may survive random loss, times the possible counts of fresh
        pairs. With no ages only the number of survivors matters. With ages, any subset may differ.
        """
        ways_to_survive = 1.0
        if self.lossy and self.oldest_class is None:
            ways_to_survive = self.most_held + 1
        elif self.lossy:
            ways_to_survive = 2.0 ** min(self.most_held, 64)
        return min(self.size, ways_to_survive * (self.most_fresh + 1))


class LinkChain:
    """A link's states, numbered so that spending a pair leads to a lower one, and its transitions.

    Attributes:
        holdings: The states. The first is the empty one.
        pair_counts: The number of pairs in each state.
        after_spending: Each state's number once its oldest pair is spent, or −1 if it is empty.
        is_post: Whether a decision may leave each state: its pairs fit, and none is due to expire.
        matrix: The transition matrix, from a post-decision state to the state at the next epoch.
        exit_chance: 1 minus the diagonal of `matrix`, found without subtracting.
        overflow: For each state, the mean pairs that a relaxed model has no room for next time.
        fanout: The most entries in a row of `matrix`.
        roundings: A bound on the rounding errors that a product with `matrix` adds up.
    """

    def __init__(self, model: LinkModel) -> None:
        """List the link's states, and build its transition matrix between two decision epochs.

        A state, or holding, is a tuple of (age class, pairs), oldest first. Sorting by the number
        of pairs makes spending one lead to a lower state. `is_post` marks the states that a
        decision may leave. A `relaxed` model does better than the real link, for upper bounds, and
        `overflow` has the mean pairs that then find no room in it.
        """
        self.model = model
        self.holdings = sorted(_every_holding(model), key=lambda held: (_count(held), held))
        self._number = {held: number for number, held in enumerate(self.holdings)}
        self.pair_counts = np.array([_count(held) for held in self.holdings])
        one_fewer = [_youngest(held, _count(held) - 1) for held in self.holdings[1:]]
        self.after_spending = np.array([-1, *(self._number[held] for held in one_fewer)])
        expiring = [bool(held) and held[0][0] == model.oldest_class for held in self.holdings]
        self.is_post = ~np.array(expiring) & (self.pair_counts <= model.most_carried)

        self._ageing = self._matrix_of(self._aged)
        self._loss = self._matrix_of(self._survivors)
        if model.relaxed:
            self.matrix, self.overflow = self._relaxed_transitions()
        else:
            self.matrix, self.overflow = self._transitions(), np.zeros(len(self.holdings))
        self.matrix.eliminate_zeros()
        self.diagonal: Floats = self.matrix.diagonal()
        self.off_diagonal = off_diagonal(self.matrix)
        self.off_diagonal_transposed = off_diagonal(self.matrix.T)
        self.exit_chance = self.off_diagonal @ np.ones(len(self.holdings))
        self.fanout = int(np.diff(self.matrix.indptr).max())

        both_ways = (self.off_diagonal, self.off_diagonal_transposed)
        longest_sum = int(max(np.diff(each.indptr).max() for each in both_ways))
        squarings = model.slots_in_a_class.bit_length() - 1
        # A generous count, in rounding errors: a few for each entry, one for each term of a row's
        # sum and each pair that may be lost, and eight times as many again for each squaring.
        self.roundings = (6 + longest_sum + model.most_held * model.lossy) * (1 + 8 * squarings)

    @cached_property
    def age_classes(self) -> Ints:
        """For each state, the age class of each of its pairs, oldest first, padded with −1."""
        table = np.full((len(self.holdings), self.pair_counts.max()), -1)
        for row, held in zip(table, self.holdings, strict=True):
            row[: _count(held)] = [age for age, pairs in held for _ in range(pairs)]
        return table

    def derivative(self) -> Matrix:
        """Return the derivative of `matrix` in the link's chance that one try succeeds.

        Only the models that policies run on are differentiated, and those are never relaxed.
        """
        from scipy import sparse

        storage, size = self.model.storage, len(self.holdings)
        slot = self._loss @ self._generation(storage.fresh)
        slot_derivative = self._loss @ self._generation(storage.fresh_slope)
        # The upper right block of [[A, A′], [0, A]]ⁿ is the derivative of Aⁿ.
        both = sparse.block_array([[slot, slot_derivative], [None, slot]], format="csr")
        power = sparse.linalg.matrix_power(both, self.model.slots_in_a_class)
        return self._ageing @ power[:size, size:]

    def _transitions(self) -> Matrix:
        """Return the real link's transition matrix over one epoch in which it is left alone."""
        slot = self._loss @ self._generation(self.model.storage.fresh)
        return self._ageing @ _power(slot, self.model.slots_in_a_class, _stochastic_product)

    def _relaxed_transitions(self) -> tuple[Matrix, Floats]:
        """Return a relaxed model's transition matrix, and each state's mean overflow of the buffer.

        Every channel tries in every slot, so the fresh pairs of an epoch are a sum of independent
        draws, whatever is held.
        """
        model = self.model

        def add(a: tuple[Floats, float], b: tuple[Floats, float]) -> tuple[Floats, float]:
            """Add two independent counts, each as its capped distribution and its mean excess."""
            return _capped(np.convolve(a[0], b[0]), a[1] + b[1], model.buffer)

        one_slot = _capped(model.storage.fresh(model.storage.width), 0.0, model.buffer)
        # The fresh pairs of a whole epoch, capped at the buffer, and the mean cut off by the cap.
        fresh, mean_excess = _power(one_slot, model.epoch_slots, add)
        # pushed_out[s, n] is the pairs that overflow when n fresh ones arrive in state s.
        pushed_out = np.maximum(self.pair_counts[:, None] + np.arange(len(fresh)) - model.buffer, 0)
        decay = self._ageing @ self._loss
        arrivals = self._matrix_of(lambda held: self._with_fresh(held, fresh))
        return decay @ arrivals, decay @ (mean_excess + pushed_out @ fresh)

    def _generation(self, fresh_given: Callable[[int], Floats]) -> Matrix:
        """Return the matrix that adds one slot's fresh pairs.

        `fresh_given` maps the number of free memories to the chances of 0, 1, 2, … fresh pairs.
        """
        storage, fresh_of = self.model.storage, lru_cache(fresh_given)

        def outcomes(held: Holding) -> Outcomes:
            free = storage.width if storage.buffer is None else storage.buffer - _count(held)
            return self._with_fresh(held, fresh_of(min(free, storage.width)))

        return self._matrix_of(outcomes)

    def _with_fresh(self, held: Holding, fresh: Floats) -> Outcomes:
        """Add n pairs to age class 0 with chance `fresh[n]`, pushing out the oldest if need be.

        `held` is a tuple of (age class, pairs), oldest first. Yields each result with its chance.
        """
        has_young = held and held[-1][0] == 0
        older, young = (held[:-1], held[-1][1]) if has_young else (held, 0)
        # No holding that can come just before fresh pairs overfills its youngest class.
        most_young = self.model.most_in_a_class
        for pairs, chance in enumerate(fresh.tolist()):
            youngest_class = (0, min(young + pairs, most_young))
            yield _youngest((*older, youngest_class), self.model.buffer), chance

    def _aged(self, held: Holding) -> Outcomes:
        """Move the pairs that can be carried over up one age class, and drop those that expire.

        `held` is a tuple of (age class, pairs). Returns the one result, with its chance of 1.
        """
        oldest, held = self.model.oldest_class, _youngest(held, self.model.most_carried)
        if oldest is None:
            return [(held, 1.0)]
        return [(tuple((age + 1, pairs) for age, pairs in held if age < oldest), 1.0)]

    def _survivors(self, held: Holding) -> Outcomes:
        """Yield what may be left after one slot in which each pair is lost independently.

        `held` is a tuple of (age class, pairs). Each result has that form, and comes with its
        chance.
        """
        if not self.model.lossy:
            yield held, 1.0
            return
        survival, loss = self.model.storage.survival, self.model.storage.loss
        for left in product(*(range(pairs + 1) for _, pairs in held)):
            ways = math.prod(math.comb(pairs, n) for (_, pairs), n in zip(held, left, strict=True))
            chance = ways * survival ** sum(left) * loss ** (_count(held) - sum(left))
            yield tuple((age, n) for (age, _), n in zip(held, left, strict=True) if n), chance

    def _matrix_of(self, outcomes: Callable[[Holding], Outcomes]) -> Matrix:
        """Build a sparse transition matrix from each state's `outcomes`: (next state, chance)."""
        from scipy import sparse

        entries = [
            (row, self._number[after], chance)
            for row, held in enumerate(self.holdings)
            for after, chance in outcomes(held)
        ]
        rows, columns, chances = zip(*entries, strict=True)
        return sparse.csr_array((chances, (rows, columns)), shape=(len(self.holdings),) * 2)


@lru_cache(maxsize=512)
def chain_of(model: LinkModel) -> LinkChain:
    """Return a link model's Markov chain. Equal links share one."""
    return LinkChain(model)


@lru_cache(maxsize=4096)
def most_in_a_slot(storage: Storage) -> int:
    """Return the most usable pairs that a link can make in a slot."""
    return len(storage.fresh(storage.width)) - 1


def off_diagonal(matrix: Matrix) -> Matrix:
    """Return a sparse matrix without its diagonal, as compressed rows."""
    from scipy import sparse

    return (sparse.triu(matrix, 1) + sparse.tril(matrix, -1)).tocsr()


def _every_holding(model: LinkModel) -> Iterator[Holding]:
    """Yield every state of a link: each count of fresh pairs, with all that can be carried over.

    A state is a tuple of (age class, pairs), oldest first, with no empty class. Fresh pairs are in
    class 0, and those carried over from earlier decision epochs are in the others.
    """
    each = model.most_in_a_class

    def carried(age_limit: int, most: int) -> Iterator[Holding]:
        """Yield the holdings of up to `most` pairs in the classes from 1 to `age_limit` − 1."""
        yield ()
        for age in range(1, age_limit if most else 0):
            for pairs in range(1, min(most, each) + 1):
                yield from (((age, pairs), *younger) for younger in carried(age, most - pairs))

    for fresh in range(each + 1):
        most_older = min(model.most_carried, model.most_held - fresh)
        for older in carried((model.oldest_class or 0) + 1, most_older):
            yield (*older, (0, fresh)) if fresh else older


@lru_cache(maxsize=4096)
def _count_holdings(classes: int, each: int, total: int) -> float:
    """Count the ways to hold up to `total` pairs, with up to `each` in every age class."""
    if min(classes, total) > 64:
        # Far too many to build, so spare the long sum.
        return math.inf
    # Inclusion and exclusion, over the classes that are overfilled.
    ways: int = sum(
        (-1) ** over
        * math.comb(classes, over)
        * math.comb(total - over * (each + 1) + classes, classes)
        for over in range(min(classes, total // (each + 1)) + 1)
    )
    return float(min(ways, 10**30))


def _count(held: Holding) -> int:
    """Return the number of pairs held, over all age classes."""
    return sum(pairs for _, pairs in held)


def _youngest(held: Holding, most: int) -> Holding:
    """Drop the oldest pairs of a holding until at most `most` are left.

    A holding is a tuple of (age class, pairs), oldest first.
    """
    left = []
    for age, pairs in reversed(held):
        if min(pairs, most) > 0:
            left.append((age, min(pairs, most)))
        most -= pairs
    return tuple(reversed(left))


def _capped(chances: Floats, excess: float, most: int) -> tuple[Floats, float]:
    """Given the distribution of N, return that of min(N, most), and excess + E max(N − most, 0)."""
    tail = chances[most:]
    capped = np.append(chances[:most], tail.sum()) if tail.size else chances
    return capped / capped.sum(), excess + float(tail @ np.arange(len(tail)))


def _power(base: Any, exponent: int, multiply: Callable[[Any, Any], Any]) -> Any:
    """Raise `base` to a positive power under an associative product, by repeated squaring."""
    result = base
    for bit in f"{exponent:b}"[1:]:
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, base)
    return result


def _stochastic_product(first: Matrix, second: Matrix) -> Matrix:
    """Multiply, and make the rows add up to 1 again, so that squaring does not double the error."""
    both = first @ second
    both.data /= np.repeat(both.sum(axis=1), np.diff(both.indptr))
    return both
