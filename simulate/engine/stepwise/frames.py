"""Making pairs and attempting swaps under universal Max-Weight (Sinha and Modiano 2017).

Each link, and each node with `max_swaps`, has a *virtual queue*: the work ordered of it, less what
it could have done since. Those queues set the prices, and work is ordered on the cheapest swap
trees. That minimises the drift of Σ (virtual queue / capacity)², so it is throughput-optimal.

It acts once in each *frame* of slots, which delays requests but loses no throughput. In a frame:

1. Improve the last frame's swap trees by one step of policy iteration. Prices change slowly, so the
   trees keep up with the cheapest, as in Tassiulas's (1998) pick-and-compare.
2. Where a store's pairs, with those expected of the swaps on order, fall short of what is asked of
   it, order the rest from its cheapest operation, and so on down to the links. A failed swap leaves
   its store short, so both its halves are ordered again.
3. Each store shares its pairs among the requests and swaps that wait for them, in proportion. A
   node shares its `max_swaps` likewise. Each swap attempted succeeds with its node's chance q.
4. Links make pairs, and keep those that were ordered. Then the frame's requests arrive.

A swap takes only pairs that were in store when the frame began, so a real network could make all of
a frame's swaps in any order. Pairs are counted in floats, since a frame may hold 1e20 of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.compiling import STEPS_A_CALL, lean_kernel, subroutine
from simulate.engine.randomness import successes
from simulate.engine.stepwise.pricing import SwapTrees, improve, new_swap_trees
from simulate.engine.stepwise.stores import FIRST, NODE, PRODUCT, SECOND, NetworkArrays
from simulate.engine.switch_arrays import NONE


class State(NamedTuple):
    """All that one sample path carries from frame to frame, and then its working space.

    Attributes:
        queues: By request type, those waiting.
        held: By store, its pairs.
        virtual: By resource, its virtual queue.
        link_orders: By link, the pairs that it has yet to make.
        orders, amounts: The operations on order, and how many attempts of each.
        open_orders: One number: how many of those rows are in use.
        prices: By resource, its price in this frame.
        work: By resource, the slots that its virtual queue would take, summed over the frames.
        asked, expected: By store, the pairs that are wanted from it, and that are on their way.
        share: By store, the share of what is asked that it can give in this frame.
        order_of: By store, the row of `orders` that has its cheapest operation, or NONE.
        to_check, listed: A stack of the stores that may be short, and whether each is on it.
        possible, carried: By node, the swaps whose halves are there, and a fraction left over.
    """

    queues: Floats
    held: Floats
    virtual: Floats
    link_orders: Floats
    orders: Ints
    amounts: Floats
    open_orders: Ints
    trees: SwapTrees
    prices: Floats
    work: Floats
    asked: Floats
    expected: Floats
    share: Floats
    order_of: Ints
    to_check: Ints
    listed: Bools
    possible: Floats
    carried: Floats

    def with_room(self) -> "State":
        """Return the state with room for one more frame's orders: one for each store."""
        if self.open_orders[0] + len(self.held) <= len(self.amounts):
            return self
        more = len(self.amounts) + 2 * len(self.held)
        return self._replace(
            orders=np.pad(self.orders, ((0, more), (0, 0))), amounts=np.pad(self.amounts, (0, more))
        )


def new_state(arrays: NetworkArrays) -> State:
    """Return a network in which nothing waits and nothing is stored."""
    held, asked, expected, share = np.zeros((4, arrays.stores))
    virtual, prices, work = np.zeros((3, len(arrays.capacities)))
    return State(
        queues=np.zeros(len(arrays.targets)),
        held=held,
        virtual=virtual,
        link_orders=np.zeros(len(arrays.tails)),
        orders=np.zeros((0, 4), np.int64),
        amounts=np.zeros(0),
        open_orders=np.zeros(1, np.int64),
        trees=new_swap_trees(arrays),
        prices=prices,
        work=work,
        asked=asked,
        expected=expected,
        share=share,
        order_of=np.zeros(arrays.stores, np.int64),
        to_check=np.zeros(arrays.stores, np.int64),
        listed=np.zeros(arrays.stores, np.bool_),
        possible=np.zeros(len(arrays.q)),
        carried=np.zeros(len(arrays.q)),
    )


@lean_kernel
def advance(
    arrays: NetworkArrays,
    state: State,
    lengths: Floats,
    arriving: Floats,
    served: Floats,
    frame: int,
    rng: Generator,
) -> tuple[int, int]:
    """Simulate frames of `lengths` slots, from number `frame` until the last or a pause.

    `arriving` gives the requests by frame and type, and those served are written to `served`. It
    pauses when the orders need more room, or Ctrl-C is due a hearing, which changes no result.
    Returns the frame reached, and the estimated nanoseconds of work.
    """
    steps, most_orders = 0, len(state.amounts) - arrays.stores
    while frame < len(lengths) and steps < STEPS_A_CALL and state.open_orders[0] <= most_orders:
        _set_prices(arrays, state, lengths[frame])
        steps += improve(arrays, state.prices, state.trees)[1]
        _take_stock(arrays, state)
        _order_shortfalls(arrays, state)
        steps += 6 * arrays.stores + 80 * state.open_orders[0] + 40 * len(state.virtual)
        _share_out(arrays, state)
        _attempt_swaps(arrays, state, lengths[frame], rng)
        _serve_requests(arrays, state, served[frame], rng)
        _end_frame(arrays, state, lengths[frame], rng)
        for request in range(len(state.queues)):
            state.queues[request] += arriving[frame, request]
        steps += 60 * len(state.queues)
        frame += 1
    return frame, steps


@subroutine
def _set_prices(arrays: NetworkArrays, state: State, slots: float) -> None:
    """Price a unit of each resource at its virtual queue over the square of its capacity.

    A frame's work is added to each queue, or else an idle link would be free however slow it is.
    """
    for resource, capacity in enumerate(arrays.capacities):
        if 0 < capacity < np.inf:
            work = state.virtual[resource] / capacity
            state.work[resource] += work
            state.prices[resource] = (work + slots) / capacity


@subroutine
def _take_stock(arrays: NetworkArrays, state: State) -> None:
    """Add up what is asked of each store and expected in it, by requests and by open orders."""
    for store in range(arrays.stores):
        state.asked[store] = 0.0
        state.expected[store] = state.link_orders[store] if store < len(arrays.tails) else 0.0
        state.order_of[store] = NONE
    for request, store in enumerate(arrays.targets):
        state.asked[store] += state.queues[request]
    for row in range(state.open_orders[0]):
        order = state.orders[row]
        _count_order(arrays, state, order, state.amounts[row])
        cheapest = state.trees.cheapest[order[PRODUCT]]
        if order[FIRST] == cheapest[FIRST] and order[SECOND] == cheapest[SECOND]:
            state.order_of[order[PRODUCT]] = row


@subroutine
def _count_order(arrays: NetworkArrays, state: State, operation: Ints, attempts: float) -> None:
    """Count so many attempts of an operation in what is asked of its stores, and expected."""
    state.expected[operation[PRODUCT]] += attempts * _chance(arrays, operation)
    state.asked[operation[FIRST]] += attempts
    if operation[SECOND] != NONE:
        state.asked[operation[SECOND]] += attempts


@subroutine
def _chance(arrays: NetworkArrays, operation: Ints) -> float:
    """Return the chance that an operation succeeds."""
    return 1.0 if operation[NODE] == NONE else float(arrays.q[operation[NODE]])


@subroutine
def _order_shortfalls(arrays: NetworkArrays, state: State) -> None:
    """Order what each store lacks, down its swap tree, and add that to the virtual queues."""
    links, pending = len(arrays.tails), 0
    for store in range(arrays.stores):
        pending = _list_if_short(state, store, pending)
    while pending:
        pending -= 1
        store = state.to_check[pending]
        state.listed[store] = False
        lacking = _lacking(state, store)
        if store < links:
            pairs = np.ceil(lacking)
            state.link_orders[store] += pairs
            state.expected[store] += pairs
            state.virtual[store] += pairs
            continue

        operation = state.trees.cheapest[store]
        attempts = np.ceil(lacking / _chance(arrays, operation))
        if state.order_of[store] == NONE:
            state.order_of[store] = state.open_orders[0]
            state.open_orders[0] += 1
            _write_order(state, state.order_of[store], operation, 0.0)
        state.amounts[state.order_of[store]] += attempts
        _count_order(arrays, state, operation, attempts)
        if operation[NODE] != NONE:
            state.virtual[links + operation[NODE]] += attempts
        pending = _list_if_short(state, operation[FIRST], pending)
        if operation[SECOND] != NONE:
            pending = _list_if_short(state, operation[SECOND], pending)


@subroutine
def _lacking(state: State, store: int) -> float:
    """Return how far what a store holds and expects falls short of what is asked of it."""
    return float(state.asked[store] - state.held[store] - state.expected[store])


@subroutine
def _list_if_short(state: State, store: int, pending: int) -> int:
    """Put a store that is short, and can be filled, on a stack of `pending`. Return its height."""
    if _lacking(state, store) <= 0 or state.listed[store] or state.trees.costs[store] == np.inf:
        return pending
    state.to_check[pending], state.listed[store] = store, True
    return pending + 1


@subroutine
def _write_order(state: State, row: int, operation: Ints, attempts: float) -> None:
    """Fill in one row of the orders."""
    for column in range(len(operation)):
        state.orders[row, column] = operation[column]
    state.amounts[row] = attempts


@subroutine
def _share_out(arrays: NetworkArrays, state: State) -> None:
    """Work out the share that each store can give, and the swaps that this allows at each node.

    From here to the end of the frame, `expected` gathers the pairs that the swaps make.
    """
    for store in range(arrays.stores):
        is_short = state.held[store] < state.asked[store]
        state.share[store] = state.held[store] / state.asked[store] if is_short else 1.0
        state.expected[store] = 0.0
    for node in range(len(arrays.q)):
        state.possible[node] = 0.0
    for row in range(state.open_orders[0]):
        if state.orders[row, NODE] != NONE:
            state.possible[state.orders[row, NODE]] += _with_both_halves(state, row)


@subroutine
def _with_both_halves(state: State, row: int) -> float:
    """Return the attempts of an order that its share of the stores it takes from would allow."""
    share = state.share[state.orders[row, FIRST]]
    if state.orders[row, SECOND] != NONE:
        share = min(share, state.share[state.orders[row, SECOND]])
    return float(state.amounts[row] * share)


@subroutine
def _attempt_swaps(arrays: NetworkArrays, state: State, slots: float, rng: Generator) -> None:
    """Attempt each order's share of swaps in a frame of `slots`, and close the orders that end.

    Shares are rounded at random. At a node that is at its limit, the fraction left by one order is
    carried to the next (systematic sampling), so that the total is neither more nor less.
    """
    for node in range(len(arrays.q)):
        state.carried[node] = rng.random()
    still_open = 0
    for row in range(state.open_orders[0]):
        order, attempts = state.orders[row], _with_both_halves(state, row)
        node = order[NODE]
        limit = np.inf if node == NONE else arrays.capacities[len(arrays.tails) + node] * slots
        if limit < np.inf:
            attempts = attempts * min(1.0, limit / state.possible[node]) + state.carried[node]
            state.carried[node] = attempts - np.floor(attempts)
        elif attempts:
            attempts += rng.random()
        attempts = min(np.floor(attempts), state.amounts[row], state.held[order[FIRST]])
        if order[SECOND] != NONE:
            attempts = min(attempts, state.held[order[SECOND]])
            state.held[order[SECOND]] -= attempts
        state.held[order[FIRST]] -= attempts
        state.expected[order[PRODUCT]] += successes(attempts, _chance(arrays, order), rng)
        if attempts < state.amounts[row]:
            _write_order(state, still_open, order, state.amounts[row] - attempts)
            still_open += 1
    state.open_orders[0] = still_open


@subroutine
def _serve_requests(arrays: NetworkArrays, state: State, served: Floats, rng: Generator) -> None:
    """Give each type's queue its share of its store, rounded at random, and note it in `served`."""
    for request, store in enumerate(arrays.targets):
        share = np.floor(state.queues[request] * state.share[store] + rng.random())
        served[request] = min(share, state.queues[request], state.held[store])
        state.queues[request] -= served[request]
        state.held[store] -= served[request]


@subroutine
def _end_frame(arrays: NetworkArrays, state: State, slots: float, rng: Generator) -> None:
    """Store what the swaps and the links made in a frame of `slots`, and cut the virtual queues."""
    for store in range(arrays.stores):
        state.held[store] += state.expected[store]
    for resource, capacity in enumerate(arrays.capacities):
        done = capacity * slots
        if resource < len(arrays.tails) and state.virtual[resource]:
            done = _pairs_made(arrays.tails[resource], slots, rng)
            kept = min(done, state.link_orders[resource])
            state.link_orders[resource] -= kept
            state.held[resource] += kept
        state.virtual[resource] = max(0.0, state.virtual[resource] - done)


@subroutine
def _pairs_made(tails: Floats, slots: float, rng: Generator) -> float:
    """Draw the pairs that a link makes in so many slots. `tails[k]` is P(more than k in a slot).

    Of the slots with at least k pairs, a binomial number have at least k + 1.
    """
    pairs, previous = 0.0, 1.0
    for tail in tails:
        slots = successes(slots, tail / previous, rng)
        if not slots:
            break
        pairs, previous = pairs + slots, tail
    return pairs
