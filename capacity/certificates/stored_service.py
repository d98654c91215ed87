"""What a policy for stored pairs serves, proved by its occupation measure (Manne 1960).

A *table* is a stationary randomised policy for a few links. With it comes x(s), the file's `kept`:
how often a decision leaves the links in the post-decision state s. The next epoch then finds the
state a with the frequency Σ_s x(s)·P(s, a), and the table's rows send that flow on to new
post-decision states. The check is the balance equation, as an inequality:

    the flow into s  ≥  x(s)      for every s but the empty state.

That suffices, since any surplus can be sent to the empty state by discarding its pairs. The flows
then balance exactly, so they are those of a stationary policy, and their swaps are achievable.

Tables on separate links run side by side in a *phase*, and the phases share the time. A link with
unlimited storage is in no table. Its pairs pile up, so it need only make as many as are spent.
"""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from typing import NamedTuple

from capacity.certificates.checks import Service, require, require_shares
from capacity.certificates.reading import (
    GroupSchedule,
    PolicyEntry,
    read_index,
    read_indices,
    read_keys,
    read_list,
    read_numbers,
    read_sized,
)
from capacity.certificates.stored_links import (
    LinkModel,
    as_integers,
    generation_rate,
    pair_count,
    read_link_models,
    youngest,
)
from capacity.certificates.stored_waiting import WaitingPolicy
from capacity.model import Switch, hardware_of, values

# Flows are integers, and dividing one among a state's rows rounds down. They are first multiplied
# by this, so that the loss is far less than a double can show.
_FLOW_SCALE = 2**128


def stored_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Check that a policy for stored pairs can make the `swaps` that it claims, and credit them.

    A type's swaps must be covered by those of the tables, unless all its links have unlimited
    storage. Each link with unlimited storage must make pairs as fast as its types spend them.

    `swaps` is each type's mean swaps a slot. A table is a stationary policy for a few links, and
    the `phases` are sets of tables that share the time.
    """
    entries = read_keys(policy.details, "phases", "swaps")
    listed = map(Fraction, read_numbers(entries["swaps"], "swaps", len(group.requests)))
    claimed = {i: rate for i, rate in zip(group.requests, listed, strict=True) if rate}
    require(min(claimed.values(), default=0) >= 0, "a type's swaps are negative")
    by_tables, most_swaps = _swaps_of_phases(switch, group, entries["phases"])

    spent: dict[int, Fraction] = defaultdict(Fraction)  # Pairs a slot, on each unlimited link.
    outside_tables = Fraction(0)
    for request, rate in claimed.items():
        links, name = switch.request_links[request], switch.request_names[request]
        require(set(links) <= set(group.links), "a group serves a type without all of its links")
        unlimited = [link for link in links if hardware_of(switch).storages[link].unlimited]
        if rate > by_tables[request]:
            require(
                len(unlimited) == len(links), f"the tables swap {name} less often than is claimed"
            )
            outside_tables += rate - by_tables[request]
        for link in unlimited:
            spent[link] += rate
    for link, pairs in spent.items():
        require(
            pairs <= generation_rate(switch, link),
            f"link {switch.link_names[link]} makes fewer pairs than are spent",
        )
    rates = {i: Fraction(switch.requests[i].q) * rate for i, rate in claimed.items()}
    # Swaps of pairs that can wait for ever can be spread evenly over the slots.
    return Service(rates, most_swaps + math.ceil(outside_tables))


def _swaps_of_phases(
    switch: Switch, group: GroupSchedule, entry: object
) -> tuple[dict[int, Fraction], int]:
    """Return each type's mean swaps a slot under the file's `phases`, and the most in any slot.

    The phases share the time. Each is a set of tables (stationary policies for a few links) that
    run at once, so they must share no link. A table swaps only in the slots t with
    t mod `epoch_slots` = `offset`.
    """

    def read_phase(item: object) -> tuple[Fraction, tuple[_PolicyTable | WaitingPolicy, ...]]:
        entries = read_keys(item, "share", "tables")
        tables = read_list(entries["tables"], "tables", lambda each: _read_table(each, switch))
        return Fraction(values.number(entries["share"], "share")), tables

    phases = read_list(entry, "phases", read_phase)
    require_shares([share for share, _ in phases], "a turn's phases")
    swaps: dict[int, Fraction] = defaultdict(Fraction)
    most_swaps = 0
    for share, tables in phases:
        links = [link for table in tables for link in table.links]
        require(
            len(set(links)) == len(links) and set(links) <= set(group.links),
            "a phase uses a link twice, or one that is not its group's",
        )
        # Tables whose offsets differ, modulo what divides all their epochs, never swap together.
        divisor = math.gcd(*(table.epoch_slots for table in tables))
        swaps_at_offset = Counter[int]()
        for table in tables:
            swaps_at_offset[table.offset % divisor] += table.most_swaps
            for request, rate in table.swap_rates().items():
                swaps[request] += share * rate
        most_swaps = max([most_swaps, *swaps_at_offset.values()])
    return swaps, most_swaps


def _read_table(entry: object, switch: Switch) -> "_PolicyTable | WaitingPolicy":
    """Read one of a phase's `tables`: a closed form if it names a `kind`, or else rows."""
    if isinstance(entry, dict) and entry.get("kind") == "waiting":
        return WaitingPolicy(entry, switch)
    return _PolicyTable(entry, switch)


class _Action(NamedTuple):
    """A row of a table: in `state`, attempt `matching`, and discard down to `post_decision`.

    Its chance is its `share` divided by the total of the shares of that state's rows.
    """

    state: int
    matching: tuple[int, ...]
    post_decision: int
    share: float


class _PolicyTable:
    """A stationary policy for a few links, and the occupation measure that is claimed for it.

    It acts in the slots t with t mod `epoch_slots` = `offset`. A state is a number in mixed radix,
    with a digit for each of the link `models`, the first lowest. The empty state is 0.
    """

    def __init__(self, entry: object, switch: Switch) -> None:
        """Read the policy from its `entry` in a certificate.

        `views` has each link's Markov chain. The policy acts once in `stride` slots, starting at
        `offset`. `kept` is the occupation measure of post-decision states, and `rows` the actions.
        """
        entries = read_keys(entry, "stride", "offset", "views", "kept", "rows")
        self._switch = switch
        self.models, self.epoch_slots = read_link_models(entries, switch)
        self.links = [model.link for model in self.models]
        self.offset = values.whole(entries["offset"], "offset", least=0)
        self._state_count = math.prod(len(model.states) for model in self.models)
        self._occupation = dict(read_list(entries["kept"], "kept", self._read_occupation))
        self._actions = read_list(entries["rows"], "rows", self._read_action)
        self.most_swaps = max((len(action.matching) for action in self._actions), default=0)

    def swap_rates(self) -> dict[int, Fraction]:
        """Check the claimed occupation measure x, and return each type's mean swaps a slot.

        One epoch from x must bring at least x(s) back into each post-decision state s but the empty
        one. Any surplus can be discarded, so x is then stationary under a feasible policy.

        The empty state is number 0. Flows are integers, in units of 1/`scale` of the measure's.
        """
        for model in self.models:  # The real link must be able to imitate its model.
            require(_is_restriction(model), "a table keeps pairs that its link cannot keep")
        shares = [*self._occupation.values(), *(action.share for action in self._actions)]
        require(
            bool(self._occupation) and min(shares) > 0, "a table has a share that is not positive"
        )
        exact_shares = {state: Fraction(share) for state, share in self._occupation.items()}
        (occupation,), _ = as_integers([exact_shares])  # Its scale is divided out at the end.
        pre_decision, scale = self._next_epoch(occupation)

        share_left: dict[int, Fraction] = defaultdict(Fraction)
        for action in self._actions:
            share_left[action.state] += Fraction(action.share)
        flow_left, inflow, swaps = Counter(pre_decision), Counter[int](), Counter[int]()
        for action in self._actions:
            self._require_feasible(action)
            # Each action takes its part of what is left, so rounding down loses none of the flow.
            chance = Fraction(action.share) / share_left[action.state]
            flow = flow_left[action.state] * chance.numerator // chance.denominator
            share_left[action.state] -= Fraction(action.share)
            flow_left[action.state] -= flow
            inflow[action.post_decision] += flow
            for request in action.matching:
                swaps[request] += flow
        require(
            all(inflow[state] >= x * scale for state, x in occupation.items() if state != 0),
            "a table keeps a state more often than it comes to it",
        )
        # Normalise by the measure's total, and turn swaps an epoch into swaps a slot.
        slots = sum(occupation.values()) * scale * self.epoch_slots
        return {request: Fraction(flow, slots) for request, flow in swaps.items()}

    def _next_epoch(self, occupation: dict[int, int]) -> tuple[dict[int, int], int]:
        """Return scale·xP and the integer `scale`, for a measure x on post-decision states.

        The links move independently, so the transition matrix P is a Kronecker product, and is
        applied to one link's digit of the state at a time.

        A state is a number in mixed radix, whose digits index the links' own states, the first
        lowest. `scale` clears P's denominators, and starts large so that later divisions lose
        little.
        """
        scale, place_value = _FLOW_SCALE, 1
        flows = {state: x * scale for state, x in occupation.items()}
        for model in self.models:
            radix = len(model.states)
            digits = sorted({state // place_value % radix for state in flows})
            rows, denominator = as_integers(model.transitions(model.states[d]) for d in digits)
            row_of = dict(zip(digits, rows, strict=True))
            moved: dict[int, int] = defaultdict(int)
            for state, flow in flows.items():
                digit = state // place_value % radix
                for next_digit, chance in row_of[digit].items():
                    moved[state + (next_digit - digit) * place_value] += flow * chance
            flows = moved
            scale *= denominator
            place_value *= radix
        return flows, scale

    def _require_feasible(self, action: _Action) -> None:
        """Check that each link holds the pairs that an action spends, and those that it keeps.

        A state is a number in mixed radix, with a digit for each link that the policy models. The
        oldest pairs go first, so those that are kept must be the youngest. Any other link that is
        spent from must have unlimited storage.
        """
        switch, state, post_decision = self._switch, action.state, action.post_decision
        spent = Counter(link for i in action.matching for link in switch.request_links[i])
        for model in self.models:
            state, digit_before = divmod(state, len(model.states))
            post_decision, digit_after = divmod(post_decision, len(model.states))
            before, after = model.states[digit_before], model.states[digit_after]
            require(
                pair_count(after) + spent.pop(model.link, 0) <= pair_count(before)
                and (not after or after == youngest(before, pair_count(after))),
                f"the row for the state {action.state} spends or keeps pairs that it lacks",
            )
        require(
            all(hardware_of(switch).storages[link].unlimited for link in spent),
            f"the matching {list(action.matching)} needs pairs from a link outside its table",
        )

    def _read_occupation(self, entry: object) -> tuple[int, float]:
        """Read [post-decision state, how often the links are left in it]."""
        state, share = read_sized(entry, "a state and its share", 2)
        return read_index(state, "the state", self._state_count), values.number(share, "the share")

    def _read_action(self, entry: object) -> _Action:
        """Read a row of the table: [state, matching, post-decision state, share]."""
        row = read_sized(entry, "a row of state, matching, kept and share", 4)
        state, post_decision = read_indices([row[0], row[2]], "the states", self._state_count)
        matching = read_indices(row[1], "the matching", len(self._switch.requests))
        return _Action(state, matching, post_decision, values.number(row[3], "the share"))


def _is_restriction(model: LinkModel) -> bool:
    """Tell whether the real link can imitate a model of it, by dropping pairs early.

    The model may hold no more pairs than the link, and none for longer. Its pairs expire an epoch's
    worth at a time, so the ages 0 … cutoff must fill whole epochs, unless the cutoff is 0.

    An `optimistic` model errs in the link's favour, so it never can. None means no limit.
    """
    storage, cutoff = model.storage, model.cutoff
    if model.optimistic or storage.unlimited or model.buffer > (storage.buffer or model.buffer):
        return False
    if cutoff is None:
        return storage.cutoff is None
    in_time = storage.cutoff is None or cutoff <= storage.cutoff
    return in_time and (cutoff == 0 or (cutoff + 1) % model.epoch_slots == 0)
