"""What a schedule for stored pairs serves.

A table claims how often each state is kept. The claim is achievable if every state but the empty
one is entered at least that often, since the surplus can be discarded.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from capacity.certificates.exact import require
from capacity.certificates.findings import Served
from capacity.certificates.reading import Part, Turn, each, numbers, positions, sized
from capacity.certificates.stored.views import (
    View,
    count,
    mean_made,
    read_views,
    whole_numbers,
    youngest,
)
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values

# Dividing a state's chance among its rows rounds down, by less than this many bits can show.
_SPARE_BITS = 128


class _Row(NamedTuple):
    state: int
    matching: tuple[int, ...]
    kept: int
    share: float


def stored_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Check that a turn's phases and the unlimited links can give the swaps that it claims."""
    entries = table(turn.entry, ("phases", "swaps"), required=("phases", "swaps"))
    claimed = map(Fraction, numbers(entries["swaps"], "swaps", len(part.requests)))
    swaps = {i: rate for i, rate in zip(part.requests, claimed, strict=True) if rate}
    require(min(swaps.values(), default=0) >= 0, "a type's swaps are negative")
    offered, most_swaps = _offered(switch, part, entries["phases"])

    drawn: dict[int, Fraction] = defaultdict(Fraction)
    beside_tables = Fraction(0)
    for request, rate in swaps.items():
        links = switch.request_links[request]
        require(set(links) <= set(part.links), "a group serves a type without all of its links")
        pooled = [link for link in links if hardware_of(switch).storages[link].unlimited]
        if rate > offered[request]:
            name = switch.request_names[request]
            require(len(pooled) == len(links), f"the tables swap {name} less often than is claimed")
            beside_tables += rate - offered[request]
        for link in pooled:
            drawn[link] += rate
    for link, pairs in drawn.items():
        name = switch.link_names[link]
        require(pairs <= mean_made(switch, link), f"link {name} makes fewer pairs than are spent")
    rates = {i: Fraction(switch.requests[i].q) * rate for i, rate in swaps.items()}
    return Served(rates, most_swaps + math.ceil(beside_tables))


def _offered(switch: Switch, part: Part, phases: object) -> tuple[dict[int, Fraction], int]:
    """Return the swaps in a slot that the phases offer each type, and the most in any slot."""

    def phase(entry: object) -> tuple[Fraction, tuple[_Table, ...]]:
        entries = table(entry, ("share", "tables"), required=("share", "tables"))
        tables = each(entries["tables"], "tables", lambda item: _Table(item, switch))
        return Fraction(values.number(entries["share"], "share")), tables

    read = each(phases, "phases", phase)
    shares = [share for share, _ in read]
    require(
        min(shares, default=0) >= 0 and sum(shares) <= 1,
        "the shares of a turn's phases are not chances that add up to at most 1",
    )
    offered: dict[int, Fraction] = defaultdict(Fraction)
    most_swaps = 0
    for share, tables in read:
        links = [view.link for each_table in tables for view in each_table.views]
        require(
            len(set(links)) == len(links) and set(links) <= set(part.links),
            "a phase uses a link twice, or one that is not its group's",
        )
        # Tables whose offsets differ, modulo what divides all the strides, never swap together.
        period, together = math.gcd(*(each_table.stride for each_table in tables)), Counter[int]()
        for each_table in tables:
            together[each_table.offset % period] += each_table.most_swaps
            for request, rate in each_table.swaps().items():
                offered[request] += share * rate
        most_swaps = max([most_swaps, *together.values()])
    return offered, most_swaps


class _Table:
    """A policy for a few links, and how often it claims to keep each state."""

    def __init__(self, entry: object, switch: Switch) -> None:
        keys = ("stride", "offset", "views", "kept", "rows")
        entries, self._switch = table(entry, keys, required=keys), switch
        self.views = read_views(entries, switch)
        self.stride = values.whole(entries["stride"], "stride")
        self.offset = values.whole(entries["offset"], "offset", least=0)
        self._size = math.prod(len(view.holdings) for view in self.views)
        self._kept = dict(each(entries["kept"], "kept", self._read_kept))
        self._rows = each(entries["rows"], "rows", self._read_row)
        self.most_swaps = max((len(row.matching) for row in self._rows), default=0)

    def swaps(self) -> dict[int, Fraction]:
        """Check the flows, and return each type's swaps in a slot."""
        for view in self.views:
            require(_can_be_run(view), "a table keeps pairs that its link cannot keep")
        shares = [*self._kept.values(), *(row.share for row in self._rows)]
        require(bool(self._kept) and min(shares) > 0, "a table has a share that is not positive")
        (kept,), _ = whole_numbers(
            [{state: Fraction(share) for state, share in self._kept.items()}]
        )
        found, unit = self._next_look(kept)

        totals: dict[int, Fraction] = defaultdict(Fraction)
        for row in self._rows:
            totals[row.state] += Fraction(row.share)
        entering, swapped = Counter[int](), Counter[int]()
        for row in self._rows:
            self._check_row(row)
            share = Fraction(row.share) / totals[row.state]
            flow = found.get(row.state, 0) * share.numerator // share.denominator
            entering[row.kept] += flow
            for request in row.matching:
                swapped[request] += flow
        require(
            all(entering[state] >= share * unit for state, share in kept.items() if state),
            "a table keeps a state more often than it comes to it",
        )
        slots = sum(kept.values()) * unit * self.stride
        return {request: Fraction(flow, slots) for request, flow in swapped.items()}

    def _next_look(self, kept: dict[int, int]) -> tuple[dict[int, int], int]:
        """Return how often each state is found, times a whole number, and that number."""
        unit, stride = 1 << _SPARE_BITS, 1
        found = {state: share * unit for state, share in kept.items()}
        for view in self.views:
            radix = len(view.holdings)
            digits = sorted({state // stride % radix for state in found})
            rows, denominator = whole_numbers(
                view.next_look(view.holdings[digit]) for digit in digits
            )
            row_of, before = dict(zip(digits, rows, strict=True)), found
            found = defaultdict(int)
            for state, flow in before.items():
                digit = state // stride % radix
                for then, chance in row_of[digit].items():
                    found[state + (then - digit) * stride] += flow * chance
            unit, stride = unit * denominator, stride * radix
        return found, unit

    def _check_row(self, row: _Row) -> None:
        switch, state, kept = self._switch, row.state, row.kept
        asked = Counter(link for i in row.matching for link in switch.request_links[i])
        for view in self.views:
            (state, before), (kept, after) = (
                divmod(each_state, len(view.holdings)) for each_state in (state, kept)
            )
            held, left = view.holdings[before], view.holdings[after]
            require(
                count(left) + asked.pop(view.link, 0) <= count(held)
                and (not left or left == youngest(held, count(left))),
                f"the row for the state {row.state} spends or keeps pairs that it lacks",
            )
        require(
            all(hardware_of(switch).storages[link].unlimited for link in asked),
            f"the matching {list(row.matching)} needs pairs from a link outside its table",
        )

    def _read_kept(self, entry: object) -> tuple[int, float]:
        state, share = sized(entry, "a state and its share", 2)
        return positions([state], "the state", self._size)[0], values.number(share, "the share")

    def _read_row(self, entry: object) -> _Row:
        state, matching, kept, share = sized(entry, "a row of state, matching, kept and share", 4)
        found, left = positions([state, kept], "the states", self._size)
        types: Sequence[int] = positions(matching, "the matching", len(self._switch.requests))
        return _Row(found, tuple(types), left, values.number(share, "the share"))


def _can_be_run(view: View) -> bool:
    """Tell whether the real link can be made to behave as the view says."""
    storage, cutoff = view.storage, view.cutoff
    if view.generous or storage.unlimited or view.buffer > (storage.buffer or view.buffer):
        return False
    if cutoff is None:
        return storage.cutoff is None
    in_time = storage.cutoff is None or cutoff <= storage.cutoff
    return in_time and (cutoff == 0 or (cutoff + 1) % view.stride == 0)
