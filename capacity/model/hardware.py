"""What a switch's description works out to: each link's pairs and storage, each type's delivery."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from capacity.model import fidelity, heralding, units
from capacity.model.delivery import Delivery, purified_delivery
from capacity.model.link import MAX_CHANNELS, STORAGE_KEYS, Link, raw_pairs
from capacity.model.purification import Purification, run_rounds
from capacity.model.request import Request, parties_of
from capacity.model.rounds import RequestType, choose_rounds, most_rounds, pair_fidelity
from capacity.model.storage import Storage, decay_of, storages_of
from capacity.model.supply import Supply, folded, supply_of, supply_slope
from capacity.support.arrays import Floats, frozen
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

# With the model's range of rates, this keeps every ratio of a rate to a capacity inside a double.
LEAST_SERVICE = 1e-180

# Stands for the pairs in an unlimited buffer: more than any `max_swaps` can use.
_ENDLESS = 10**30


@dataclass(frozen=True, eq=False)
class Hardware:
    """Each part is worked out when it is first needed. Links and types are positions."""

    stated_links: Sequence[Link]
    requests: Sequence[Request]
    request_links: Sequence[Sequence[int]]
    slot_seconds: float | None
    memories: int | None
    max_swaps: int | None
    purification: Purification | None
    min_fidelity: float | None
    _known_chances: dict[tuple[int, int], Floats] = field(default_factory=dict, init=False)

    def check(self) -> None:
        """Refuse keys that cannot go together."""
        purified = next((link for link in self.stated_links if link.rounds), None)
        if purified and self.purification is None:
            raise InputError(
                f"link {quote(purified.name)} has rounds = {purified.rounds}, and the switch has "
                "no purification. Give it one, with a protocol and a target."
            )
        _ = self._timed_links
        if self.mentions_storage:
            self._check_storage()
        if self._after_swap:
            _ = self.deliveries

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """The links, with any `period` in slots.

        Under purification they have the `fidelity` that it starts from, and the `rounds` chosen.
        """
        if self.purification is None:
            return self._timed_links
        links = tuple(map(_as_heralded, self._timed_links, self._unpurified_decays))
        rounds: Sequence[int | None] = [link.rounds or 0 for link in links]
        if not self._after_swap:
            types = [
                RequestType(tuple(needs), request.swap_fidelity, parties_of(request))
                for request, needs in zip(self.requests, self.request_links, strict=True)
            ]
            rounds = choose_rounds(
                links, types, self.purification, self.min_fidelity, self.memories
            )
        return tuple(replace(link, rounds=each) for link, each in zip(links, rounds, strict=True))

    @cached_property
    def supplies(self) -> tuple[Supply, ...]:
        """For each link, its usable pairs when it has all the memories that it can use."""
        free = self.memories or MAX_CHANNELS
        return tuple(self._supply(link, free) for link in range(len(self.links)))

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """For each link, the most memories that it can use in a slot, which is at least 1."""
        return tuple(max(1, link.most_pairs) for link in self.stated_links)

    def made(self, link: int, memories: int = MAX_CHANNELS) -> Floats:
        """Return a link's chances of making 0, 1, 2, … pairs, before any purification."""
        return raw_pairs(self.links[link], min(memories, self.memories or memories))

    def chances(self, link: int, memories: int) -> Floats:
        """Return a link's chances of 0, 1, 2, … usable pairs when it is given so many memories.

        They are as many as its supply's, so the last may be zero.
        """
        if (link, memories) not in self._known_chances:
            chances = folded(self._supply(link, memories).distribution, self.supplies[link].most)
            self._known_chances[link, memories] = frozen(chances)
        return self._known_chances[link, memories]

    def slope(self, link: int, memories: int | None = None) -> Floats:
        """Return the derivative of `chances` in the link's chance that one try succeeds."""
        free = (self.memories or MAX_CHANNELS) if memories is None else memories
        slope = supply_slope(self.links[link], self.purification, free)
        return folded(slope, self.supplies[link].most)

    @cached_property
    def deliveries(self) -> tuple[Delivery, ...]:
        """For each type, what its successful swaps become."""
        if self.purification is None:
            return tuple(Delivery(swap.delivers([0] * len(swap.links))) for swap in self._swaps)
        reached = [self._fidelity(link) for link in self.links]
        deliveries = []
        for request, links in zip(self.requests, self.request_links, strict=True):
            fidelities = [reached[j] for j in links]
            perfect = request.swap_fidelity == 1 and all(self.links[j].fidelity == 1 for j in links)
            with located(f"request {quote(request.name)}"):
                delivery = purified_delivery(
                    fidelities, request, self.purification, perfect=perfect
                )
            deliveries.append(delivery)
        return tuple(deliveries)

    @cached_property
    def purifies_swaps(self) -> bool:
        """Whether any type's pairs are purified after the swap, so that q·swaps is not its rate."""
        return self._after_swap and any(delivery.successes for delivery in self.deliveries)

    def purifies_swaps_of(self, requests: Iterable[int]) -> bool:
        """Tell whether any of these types is purified after the swap."""
        return self.purifies_swaps and any(self.deliveries[i].successes for i in requests)

    @cached_property
    def shares_memories(self) -> bool:
        """Whether `memories` are too few for all the channels, and a link can use several."""
        widths = [link.most_pairs for link in self.stated_links]
        return self.memories is not None and self.memories < sum(widths) and max(widths) > 1

    @cached_property
    def storages(self) -> tuple[Storage, ...]:
        """For each link, what it does with its pairs between slots."""
        cutoffs = [decay.cutoff for decay in self._decays]
        if self.min_fidelity is None:
            for j, link in enumerate(self.links):
                if link.buffer is link.lifetime is link.cutoff is None:
                    cutoffs[j] = 0
        else:
            common = fidelity.longest_cutoff(self._swaps, self.min_fidelity)
            cutoffs = [common if own is None else own for own in cutoffs]
        return storages_of(self.links, cutoffs, self._decays, self.purification, self.slot_seconds)

    @cached_property
    def mentions_storage(self) -> bool:
        """Whether any key about stored pairs is set, even to a value that keeps nothing."""
        stated = (getattr(link, key) for link in self.stated_links for key in STORAGE_KEYS)
        return self.min_fidelity is not None or any(stated)

    @cached_property
    def keeps_pairs(self) -> bool:
        """Whether any link keeps pairs from one slot to the next."""
        return self.mentions_storage and any(storage.keeps for storage in self.storages)

    def most_held(self, link: int) -> int:
        """Return the most usable pairs that a link can hold at once."""
        if not (self.keeps_pairs and self.storages[link].keeps):
            return self.supplies[link].most
        return min(self.storages[link].buffer or _ENDLESS, self.memories or _ENDLESS)

    def most_occupied(self, link: int) -> int:
        """Return the most memories that a link could occupy at once, if there were no pool."""
        if not (self.keeps_pairs and self.storages[link].keeps):
            return self.widths[link]
        storage = self.storages[link]
        # A pair stays for at most cutoff + 1 slots, and each slot fills at most `widths` memories.
        in_a_life = _ENDLESS if storage.cutoff is None else (storage.cutoff + 1) * self.widths[link]
        return min(storage.buffer or _ENDLESS, in_a_life)

    def memories_at_once(self, request: int) -> int:
        """Return the memories that one request takes if all its pairs are made in the same slot."""
        raw = sum(1 << len(self.supplies[j].successes) for j in self.request_links[request])
        return self.deliveries[request].batch * raw

    def _fewest_memories(self, request: int) -> int:
        """Return a number of memories without which a type cannot be served.

        A link that keeps pairs can purify ahead of the others, and then occupies only one memory.
        """
        links = self.request_links[request]
        if not (self.keeps_pairs and any(self.storages[j].keeps for j in links)):
            return self.memories_at_once(request)
        raw = {j: 1 << len(self.supplies[j].successes) for j in links}
        # The links that keep nothing make their pairs last. Failing those, some one link does.
        last = [raw[j] for j in links if not self.storages[j].keeps] or [min(raw.values())]
        return max(sum(last) + len(links) - len(last), *raw.values())

    def why_unservable(self, request: int) -> str | None:
        """Say why a type can never be served, or return None if it can."""
        links = self.request_links[request]
        if self.requests[request].q == 0:
            return "its swap never succeeds (q = 0)"
        if self.memories is not None and len(links) > self.memories:
            return f"it needs {len(links)} links at once, and memories = {self.memories}"
        problem = next(filter(None, (self.supplies[link].problem for link in links)), None)
        if problem is None and self.purification is not None:
            problem = self._short_of_target(request) or self._short_of_pairs(request)
        return problem or self._too_noisy(request)

    def is_too_rare(self, request: int) -> bool:
        """Tell whether one of a type's links makes pairs too seldom for the arithmetic."""
        return not self._rare_links.isdisjoint(self.request_links[request])

    @cached_property
    def _rare_links(self) -> set[int]:
        return {j for j, supply in enumerate(self.supplies) if 0 < supply.mean < LEAST_SERVICE}

    def _short_of_target(self, request: int) -> str | None:
        problem, links = self.deliveries[request].problem, self.request_links[request]
        if problem is None or self._after_swap:
            return problem
        poorest = sorted(links, key=lambda j: self.supplies[j].fidelity)[:2]
        swap_fidelity = self.requests[request].swap_fidelity
        pair = pair_fidelity((self.supplies[j].fidelity for j in poorest), swap_fidelity)
        noisy_swap = [f"its swap_fidelity is {swap_fidelity:g}"] if swap_fidelity < 1 else []
        limits = listing(noisy_swap + [self._limit_on_rounds(j) for j in poorest])
        return f"at a fidelity of {pair:.4g} {problem}, and no rounds mend that: {limits}"

    def _limit_on_rounds(self, position: int) -> str:
        link = _as_heralded(self.stated_links[position], self._unpurified_decays[position])
        if link.rounds is not None:
            return f"link {link.name} has rounds = {link.rounds}"
        if not 0.5 < link.fidelity < 1:
            return f"link {link.name} cannot be improved from fidelity {link.fidelity:g}"
        rounds = most_rounds(link, self.memories)
        room = f"at most {count(rounds, 'round')}" if rounds else "no round"
        shared = f" within memories = {self.memories}" if self.shares_memories else ""
        return f"link {link.name} has pairs for {room}{shared}"

    def _short_of_pairs(self, request: int) -> str | None:
        """Each round, before the swap or after it, doubles what one request takes."""
        links, delivery = self.request_links[request], self.deliveries[request]
        batch, scarcest = delivery.batch, min(links, key=lambda j: self.supplies[j].most)
        memories = self._fewest_memories(request)
        if memories > (self.memories or memories):
            return f"purifying it takes {memories} memories at once, and memories = {self.memories}"
        need = (
            f"it needs {count(len(delivery.successes), 'round')} of purification after the swap, "
            f"which takes {count(batch, 'swap')} in one slot"
        )
        if batch > (most := self.supplies[scarcest].most):
            return f"{need}, and link {self.links[scarcest].name} has pairs for at most {most}"
        if batch > (self.max_swaps or batch):
            return f"{need}, and max_swaps = {self.max_swaps}"
        return None

    def _too_noisy(self, request: int) -> str | None:
        if self.min_fidelity is None:
            return None
        fresh = self.deliveries[request].fidelity
        if fidelity.meets(fresh, self.min_fidelity):
            return None
        return (
            f"even fresh pairs give it a fidelity of only {fresh:.4g}, and "
            f"min_fidelity = {self.min_fidelity:g}"
        )

    def _check_storage(self) -> None:
        storages = zip(self.links, self.storages, strict=True)
        keeping = next((link.name for link, storage in storages if storage.keeps), None)
        if self._after_swap and (keeping or self.min_fidelity is not None):
            cause = f"link {quote(keeping)} keeps its pairs" if keeping else "min_fidelity is set"
            raise InputError(
                f'stage = "after" cannot be combined with stored pairs, and {cause}. '
                'Use stage = "before".'
            )
        if self.min_fidelity is None:
            return
        for request, swap in enumerate(self._swaps):
            least = fidelity.least_fidelity(swap, 0)
            if not fidelity.meets(least, self.min_fidelity) and not self._too_noisy(request):
                raise InputError(
                    f"min_fidelity = {self.min_fidelity:g} cannot be met: the cutoffs that its "
                    f"links state let {quote(self.requests[request].name)} fall to {least:.4g}. "
                    "Shorten them, or leave them out for min_fidelity to choose."
                )

    @property
    def _after_swap(self) -> bool:
        return self.purification is not None and self.purification.stage == "after"

    @cached_property
    def _timed_links(self) -> tuple[Link, ...]:
        return tuple(_with_period_in_slots(link, self.slot_seconds) for link in self.stated_links)

    def _fidelity(self, link: Link) -> float:
        if self.purification is None or not link.rounds:
            return link.fidelity
        return run_rounds(self.purification.protocol, link.fidelity, link.rounds).fidelities[-1]

    def _supply(self, link: int, free: int) -> Supply:
        return supply_of(self.links[link], self.purification, free, self._batches[link])

    @cached_property
    def _batches(self) -> list[int]:
        """For each link, the most pairs that one request takes of it, within what it can make."""
        batches = np.ones(len(self.links), dtype=np.int64)
        if self.purifies_swaps:
            for links, delivery in zip(self.request_links, self.deliveries, strict=True):
                batch = min(delivery.batch, MAX_CHANNELS)
                batches[list(links)] = np.maximum(batches[list(links)], batch)
        return [int(batch) for batch in batches]

    @cached_property
    def _unpurified_decays(self) -> tuple[fidelity.Decay, ...]:
        return tuple(decay_of(link, self.slot_seconds) for link in self.stated_links)

    @cached_property
    def _decays(self) -> tuple[fidelity.Decay, ...]:
        """For each link, how its usable pairs age."""
        if self.purification is None:
            return self._unpurified_decays
        # Purification comes after the herald, so its fidelity already allows for the wait.
        return tuple(
            decay._replace(werner=fidelity.werner_of(supply.fidelity), herald_age=0.0)
            for decay, supply in zip(self._unpurified_decays, self.supplies, strict=True)
        )

    @cached_property
    def _swaps(self) -> tuple[fidelity.Swap, ...]:
        """For each type, all that sets its fidelity."""
        return tuple(
            fidelity.Swap(
                [self._decays[j] for j in links], request.swap_fidelity, parties_of(request)
            )
            for request, links in zip(self.requests, self.request_links, strict=True)
        )


def _as_heralded(link: Link, decay: fidelity.Decay) -> Link:
    """Return a link with the `fidelity` that its pairs have left when they are heralded.

    Purification starts from Werner pairs of this fidelity, which twirling makes of dephased ones.
    """
    werner, phase = decay.at(0), decay.phase_at(0)
    if (werner, phase) == (decay.werner, 1):
        return link
    return replace(link, fidelity=(1 + werner + 2 * phase * werner) / 4)


def _with_period_in_slots(link: Link, slot_seconds: float | None) -> Link:
    if link.period is None:
        return link
    with located(f"link {quote(link.name)}"):
        slots = heralding.period_in_slots(link.period, link.length, slot_seconds)
    return replace(link, period=units.SLOTS.write(max(slots, 1e-300)))
