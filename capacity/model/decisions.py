"""A randomised schedule written out as plain data, for a verifier or a simulator to follow."""

from dataclasses import dataclass

from capacity.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DecisionTable:
    """What one group of links does in each slot, whatever the queues hold: the nonzero b[a,π].

    First draw a trial t with chance `trial_shares[t]`, and try the links `tried[t]`. Without a
    limit on memories there is one trial, of every link. Then, among the rows r of that trial whose
    `states[r]` equals the pairs found, attempt `matchings[r]` with chance `shares[r]`. Where shares
    add up to less than 1, or a state has no row, the rest of the time is idle.

    Attributes:
        links: The positions in the switch of the group's links: the columns of `tried` and
            `states`.
        requests: The positions of its request types: the columns of `matchings`.
        tried: For each trial, which links are tried.
        trial_shares: For each trial, its share of the slots.
        trials: For each row, its trial.
        states: For each row, the usable pairs on each link; 0 on a link that is not tried.
        matchings: For each row, the swaps attempted for each type.
        shares: For each row, its chance given its trial and state.
        memories: Where links of several channels share too few memories, for each trial the
            memories that each link is given. Otherwise None, and a link that is tried uses all its
            channels.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    tried: Bools
    trial_shares: Floats
    trials: Ints
    states: Ints
    matchings: Ints
    shares: Floats
    memories: Ints | None = None


@dataclass(frozen=True, eq=False)
class StoredTable:
    """What a few links that keep pairs do, whatever the queues hold.

    The table is consulted only in the slots t with t % `stride` == `offset`, after the slot's fresh
    pairs are made. In other slots the links make, lose and age pairs, and nothing is swapped. When
    it is consulted, a pair's *class* is its age // `stride`, or 0 on a link with no cutoff. Among
    the rows r whose `states[r]` are the classes held, follow one with chance `shares[r]`: attempt
    `matchings[r]`, then drop pairs, oldest first, until `kept[r]` are left. The pairs are spent
    even if no request waits. In a state with no row, drop every pair.

    Attributes:
        links: Positions in the switch: the columns of `states` and `kept`.
        requests: Positions in the switch: the columns of `matchings`. A type's links are all among
            `links`, or are pooled by the `StoredPlan`.
        buffers: For each link, the most pairs to hold, which may be fewer than it has memories for.
            In any slot, fresh pairs beyond that push out the oldest.
        cutoffs: For each link, the age at which to drop a pair, which may be under its own cutoff.
        holdings: For each link, what it can hold, one to a row: the classes of its pairs, oldest
            first, padded with −1.
        states: For each row, each link's row of `holdings`.
        matchings: For each row, the swaps attempted for each type.
        kept: For each row, the pairs left on each link.
        shares: For each row, its chance given its state. A state's shares add up to 1.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    stride: int
    offset: int
    buffers: tuple[int, ...]
    cutoffs: tuple[int | None, ...]
    holdings: tuple[Ints, ...]
    states: Ints
    matchings: Ints
    kept: Ints
    shares: Floats


@dataclass(frozen=True, eq=False)
class WaitingTable:
    """A mixture of policies under which at most one pair waits on all of `links` together.

    The link whose pair waits is the *holder*. In each slot, after the fresh pairs are made, a link
    is *up* if it made at least one, and:

    - **If no pair waits,** draw a policy k with chance `draws[k]`, afresh in each such slot. Go
      down its holders, h = `holder_starts[k]` up to `holder_starts[k + 1]`. The first whose link
      `holders[h]` is up, and whose coin of chance `holder_chances[h]` is won, keeps one pair.
      Nothing is swapped in this slot.
    - **If h's pair waits,** go down its partners, r = `partner_starts[h]` up to
      `partner_starts[h + 1]`. At the first whose link `partners[r]` is up, and whose coin of chance
      `partner_chances[r]` is won, attempt one swap of the type `partner_requests[r]`, even if no
      request waits. No pair then waits, and a new holder is not chosen until the next slot.

    All coins are independent. Every other pair is dropped in the slot that made it, with one
    exception: a fresh pair on the holder's own link takes the place of the waiting one.

    The waiting pair is lost by its link's `lifetime`, as any pair is, and the next slot then has no
    pair waiting. If the link has a cutoff c, and the holder was chosen in slot t, the last slot for
    a swap is t + c, even if its pair was replaced. In slot t + c + 1 no pair waits.

    Attributes:
        links, requests: Positions in the switch, of all that the policies use. No link is pooled.
        draws: For each policy. They add up to 1.
        holders: Positions in the switch, of links that keep pairs.
        partners: Positions in the switch. A link is repeated if several types join it to h's.
        partner_requests: Positions in the switch. The type's links are the holder and the partner.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    draws: Floats
    holder_starts: Ints
    holders: Ints
    holder_chances: Floats
    partner_starts: Ints
    partners: Ints
    partner_requests: Ints
    partner_chances: Floats


@dataclass(frozen=True, eq=False)
class FillRule:
    """How one request type is served alone, in rounds: fill its links, swap, and start again.

    A round starts with no pair on any of `holders` and `fresh`. In each slot, after the fresh pairs
    are made:

    1. The round is *filled* from the first slot in which every one of `holders` holds a pair. With
       no holders that is its first slot.
    2. If it is filled and every one of `fresh` holds a pair, swap `request` once. The round ends.
       The pairs are spent even if no request waits.
    3. Otherwise it ends if it is not filled and this is its slot number `slots`, counting from 1,
       or if it was filled `extra_slots` slots before this one. (0 allows only that slot itself.)
    4. If it has ended, drop every pair. If not, each of `holders` drops all but its newest pair,
       and each of `fresh` drops every pair. What is kept then ages, and may be lost, as usual.

    If a holder's pair is lost in step 4 while the round is filled, the round ends too: drop every
    pair. A loss before then does not end it. The slot after a round's end is the first of the next.
    Rounds are too short for a holder's pair to pass its cutoff.

    Attributes:
        request: A position in the switch. Its links are `holders`, `fresh`, and any that are pooled
            by the `StoredPlan`. If a pooled pair or a credit is lacking in step 2, the swap is left
            out, and the round still ends.
        holders, fresh: Positions in the switch. Either may be empty.
    """

    request: int
    holders: tuple[int, ...]
    fresh: tuple[int, ...]
    slots: int
    extra_slots: int


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """What one group of links that keep pairs does, whatever the queues hold.

    The `phases` take turns, each for its share of every `cycle` slots. A phase is some tables, on
    separate links, that run side by side; it starts by dropping every pair that is not pooled. A
    link in none of its tables is idle. Most plans have one phase, which then never ends.

    A *pooled* link has unlimited storage and is in no table: its pairs pile up until they are
    spent. A type that needs one earns `swap_rates` credits in each slot, and a swap takes a credit
    and a pair from each pooled link. If either is lacking, a table's swap is left out and the
    table's own pairs are dropped. A type that is in no table of any phase swaps whenever it has a
    credit and its pairs, and `max_swaps` leaves room after the tables' swaps.

    Attributes:
        links, requests: Positions in the switch.
        shares: For each phase, its share of the slots.
        cycle: Long enough that little is lost when the phase changes.
        pooled: Positions in the switch.
        swap_rates: For each of `requests`, the swaps attempted in a slot, on average.
        divisions: Where the switch's `memories` are too few for these links, the memories that
            each phase (a row) gives to each of `links` (a column). A row adds up to at most
            `memories`, and no link is then `pooled`. Throughout the phase, a link given m memories
            behaves in every way as if its `buffer` were m: while it holds h pairs, the lesser of
            its channels and m − h try, or it makes the lesser of its draw of `pairs` and m − h.
            So a link given 0 makes nothing. None means that the pool, if there is one, has room
            for all that these links can hold and try, as long as links in no plan are given none.
        fills: Empty, or for each phase a `FillRule` or None. A phase that has a rule has nothing
            else, and starts with a new round. The rule's type counts as being in a table.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    phases: tuple[tuple[StoredTable | WaitingTable, ...], ...]
    shares: Floats
    cycle: int
    pooled: tuple[int, ...]
    swap_rates: Floats
    divisions: Ints | None = None
    fills: tuple[FillRule | None, ...] = ()
