"""Policies under which at most one pair waits, whose rates are known in closed form.

- In a slot with no pair waiting, the first of some ranked links to make a pair is the *holder*.
- In each later slot the holder's pair survives with chance s, up to its cutoff c, and is swapped
  with the first of its ranked *partners* that makes a pair. Every other pair is dropped.

Each slot with no pair waiting starts a cycle of a renewal-reward process (Ross, Stochastic
Processes, 1996, section 3.6). Let h_u be the chance that link u becomes the holder, y_ur the chance
that its partner r is chosen in a slot, and P_u = Σ_r y_ur. With x = s·(1 − P_u), it waits

    W_u = s·(1 − x^c)/(1 − x)   slots on average, and so
    swaps of u with r in a slot = h_u·W_u·y_ur / (1 + Σ_v h_v·W_v).

That is exact at any p and any cutoff. The reward in a slot is a ratio, which Dinkelbach's (1967)
iteration maximises: charge a price θ for each slot, maximise the net reward of a cycle, and repeat
with θ set to the ratio found.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.models.stored.rankings import Rankings, best_coins, chances_chosen, coins_for
from capacity.model import Switch, WaitingTable, hardware_of
from capacity.support.arrays import Floats, Ints, frozen

# Covers the rounding of the closed form, whose terms are all positive, for up to a million links.
_ROUNDED_DOWN = 1 - 2e-9

# Rates under this may have lost digits to underflow, and are not claimed.
_LEAST_RATE = 1e-250

# Dinkelbach's iteration converges superlinearly, and seldom needs half as many steps as this.
_MOST_STEPS = 30

# Multiplicative weights: the rounds in each stage, and the size of the first step.
_STAGES = tuple(round(12 * 1.25**stage) for stage in range(17))
_LEARNING_RATE = 1.0

# A round counts as giving a type at most this many times its share, or rare types upset the steps.
_MOST_SERVED = 100.0


class Order(NamedTuple):
    """Who comes before whom: one ranking of the holders, and one of partners for each link.

    Attributes:
        types: For each entry of `partners`, the type that its swap serves.
        owners: For each entry of `partners`, the holder whose list it is in.
    """

    holders: Rankings
    partners: Rankings
    types: Ints
    owners: Ints


class Flows(NamedTuple):
    """A policy's occupation measure. Those of policies with the same `Order` can be averaged.

    Attributes:
        holding: For each link, the share of the slots in which it holds the waiting pair.
        empty: The share in which no pair waits.
        swaps: For each entry of the partners' rankings, its swaps in a slot.
    """

    holding: Floats
    empty: float
    swaps: Floats


class _Step(NamedTuple):
    """A policy found by one step of Dinkelbach's iteration, and what the next step starts from.

    Attributes:
        gain: Its mean reward in a slot: the next price of a slot, θ.
        values: For each link, the net reward of being the holder, at that price.
        thresholds: For each link, the reward that a partner must offer to be worth not waiting.
    """

    holder_coins: Floats
    partner_coins: Floats
    flows: Flows
    gain: float
    values: Floats
    thresholds: Floats


def can_wait_for(switch: Switch, request: int) -> bool:
    """Tell whether one waiting pair can serve a type: it has two links, and one keeps pairs.

    A link with unlimited storage is left out, since its pairs pile up and need no policy.
    """
    storages = [hardware_of(switch).storages[link] for link in switch.request_links[request]]
    one_keeps = any(each.keeps for each in storages)
    return len(storages) == 2 and one_keeps and not any(each.unlimited for each in storages)


class WaitingPolicies:
    """All the policies with one waiting pair for some types, and the search for good ones.

    Its arrays number links by their place in `links`, and types by their place in `requests`.

    Attributes:
        links, requests: Positions in the switch.
        up, down: The chances that a link with all its memories free makes a pair, and does not.
    """

    def __init__(self, switch: Switch, requests: Sequence[int]) -> None:
        """Gather the links of `requests`, which must all pass `can_wait_for`."""
        self.requests = tuple(requests)
        ends = np.array([switch.request_links[request] for request in requests])
        links, places = np.unique(ends.ravel(), return_inverse=True)
        self.links: tuple[int, ...] = tuple(links.tolist())
        self._ends = places.reshape(-1, 2)  # Each type's two links.
        self.storages = [hardware_of(switch).storages[link] for link in self.links]
        self.memories = [min(each.buffer or each.width, each.width) for each in self.storages]
        fresh = [each.fresh(free) for each, free in zip(self.storages, self.memories, strict=True)]
        self.up = np.array([chances[1:].sum() for chances in fresh])
        self.down = np.array([chances[0] for chances in fresh])
        self._survival = np.array([each.survival for each in self.storages])
        self._loss = np.array([each.loss for each in self.storages])
        cutoffs = [math.inf if each.cutoff is None else each.cutoff for each in self.storages]
        self._cutoff = np.array(cutoffs, dtype=float)

        # A type can be served in two ways, with either link as the holder, if that keeps pairs.
        holders, partners = places, self._ends[:, ::-1].ravel()
        ways = np.flatnonzero(self._cutoff[holders] > 0)
        self._holders, self._partners, self._types = holders[ways], partners[ways], ways // 2
        # Twin types join the same holder and partner, and so get the same number here.
        _, self._couples = np.unique(
            self._holders * len(links) + self._partners, return_inverse=True
        )

    def best(self, rewards: Floats) -> "WaitingPolicy":
        """Return the policy that gains most, given a reward for a swap of each type."""
        order, step = self._optimise(rewards / (rewards.max() or 1.0))
        return WaitingPolicy(self, order, step.holder_coins, step.partner_coins)

    def toward(self, wanted: Floats) -> Iterator[tuple[int, "WaitingPolicy"]]:
        """Yield policies whose mixture serves a large multiple of the swap rates `wanted`.

        The method is multiplicative weights (Arora, Hazan and Kale 2012): each round finds the best
        policy for rewards that favour the types furthest behind. The rounds of a *stage* keep one
        `Order`, so their mean is itself one policy. Each comes after its stage's number of rounds.
        """
        asked = wanted > 0
        if not asked.any():
            return
        wanted = wanted / wanted.sum()
        # Minus the log of each type's weight, which starts as the slots taken to make its pairs.
        lead = -np.log((1 / np.maximum(self.up, _LEAST_RATE))[self._ends[asked]].sum(axis=1))

        def rewards() -> Floats:
            """Weigh each type by exp(−lead), scaled so that the swaps `wanted` are worth 1."""
            weights = np.zeros(len(wanted))
            weights[asked] = np.exp(lead.min() - lead)
            scaled: Floats = weights / (weights @ wanted)
            return scaled

        multiple = math.inf  # No mixture serves more than this times `wanted`.
        scatter = 1.0  # The rounds' squared deviations from that, which slow the steps (AdaGrad).
        for rounds in _STAGES:
            order, step = self._optimise(rewards())
            multiple = min(multiple, step.gain)
            if not multiple > _LEAST_RATE:
                return
            holding, empty, swaps = np.zeros(len(self.links)), 0.0, np.zeros(len(order.types))
            for _ in range(rounds):
                # The rewards move little in a round, so one step keeps up with them.
                weights = rewards()
                step = self._step(order, weights, step.thresholds)
                holding += step.flows.holding
                empty += step.flows.empty
                swaps += step.flows.swaps
                served = self.by_type(order, step.flows)[asked] / (multiple * wanted[asked])
                served = np.minimum(served, _MOST_SERVED)
                scatter += float((served - 1) ** 2 @ (weights * wanted)[asked])
                lead += _LEARNING_RATE / math.sqrt(scatter) * served
            yield rounds, self._with_flows(order, Flows(holding, empty, swaps))

    def flows(
        self, order: Order, holder_coins: Floats, partner_coins: Floats, up: Floats, down: Floats
    ) -> Flows:
        """Evaluate a policy by the renewal-reward theorem, if links are `up` with these chances."""
        partner_chosen = chances_chosen(order.partners, partner_coins, up, down)
        waits = self._mean_waits(self._by_holder(order, partner_chosen))
        holder_chosen = chances_chosen(order.holders, holder_coins, up, down)
        return _flows_of(order, holder_chosen, waits, partner_chosen)

    def by_type(self, order: Order, flows: Flows) -> Floats:
        """Add up the swaps in a slot of each type, whichever of its links held the pair."""
        return np.bincount(order.types, flows.swaps, len(self.requests)).astype(float)

    def _optimise(self, rewards: Floats) -> tuple[Order, _Step]:
        """Rank partners by reward and holders by net reward, and step until the gain stops rising.

        `rewards` is for a swap of each type. Returns the ranking, and the best step under it.
        """
        order = self._order_by(rewards)
        step = self._step(order, rewards, np.zeros(len(self.links)))
        for _ in range(_MOST_STEPS):
            holders = order.holders._replace(links=np.argsort(-step.values, kind="stable"))
            reordered = order._replace(holders=holders)
            better = self._step(reordered, rewards, step.thresholds)
            if better.gain < step.gain:
                break
            settled = better.gain <= step.gain * (1 + 1e-12)
            order, step = reordered, better
            if settled:
                break
        return order, step

    def _order_by(self, rewards: Floats) -> Order:
        """Rank each link's partners by the best reward that they offer it, and holders anyhow."""
        best_offer = np.zeros(len(self._types))
        np.maximum.at(best_offer, self._couples, rewards[self._types])
        # The last key sorts first. Sorting by partner too keeps twin types next to each other.
        ranked = np.lexsort((self._partners, -best_offer[self._couples], self._holders))
        owners, links = self._holders[ranked], len(self.links)
        partners = Rankings(np.searchsorted(owners, np.arange(links + 1)), self._partners[ranked])
        holders = Rankings(np.array([0, links]), np.arange(links))
        return Order(holders, partners, self._types[ranked], owners)

    def _step(self, order: Order, rewards: Floats, thresholds: Floats) -> _Step:
        """Let each link accept the partners that beat waiting, and then choose the best holders.

        `rewards` is for a swap of each type. `thresholds` has what waiting is worth to each link.
        """
        offers = rewards[order.types]
        partner_coins = best_coins(order.partners, offers, thresholds, self.up)
        partner_chosen = chances_chosen(order.partners, partner_coins, self.up, self.down)
        matched = self._by_holder(order, partner_chosen)
        earned = self._by_holder(order, partner_chosen * offers)  # In a slot of holding.
        waits = self._mean_waits(matched)

        holder_coins, holder_chosen, gain = self._best_holders(order.holders, earned, waits)
        flows = _flows_of(order, holder_chosen, waits, partner_chosen)
        # At the margin, a partner's reward must make up for the wait that it cuts short.
        thresholds = np.maximum(earned - gain, 0.0) * self._slots_forgone(matched)
        return _Step(holder_coins, partner_coins, flows, gain, waits * (earned - gain), thresholds)

    def _best_holders(
        self, ranking: Rankings, earned: Floats, waits: Floats
    ) -> tuple[Floats, Floats, float]:
        """Choose which links may hold, by Dinkelbach's iteration on the price of a slot.

        A holder earns `earned` in each of its `waits` slots. Returns for each entry of `ranking`
        its coin and its chance of being chosen, and then the mean reward in a slot.
        """
        earned, waits = earned[ranking.links], waits[ranking.links]
        best = np.zeros(len(waits)), np.zeros(len(waits)), 0.0
        for _ in range(_MOST_STEPS):
            price = best[2]
            coins = best_coins(ranking, waits * (earned - price), np.zeros(1), self.up)
            chosen = chances_chosen(ranking, coins, self.up, self.down)
            gain = float((chosen * waits) @ earned / (1 + chosen @ waits))
            if gain <= price:
                break
            best = coins, chosen, gain
        return best

    def _with_flows(self, order: Order, flows: Flows) -> "WaitingPolicy":
        """Return the policy whose occupation measure is in proportion to `flows`.

        If those are a sum over policies of this `order`, it serves what their mixture does. A
        holder that takes partners at their mean chance waits no less, so need be chosen no oftener.
        """
        partner_chosen = _ratio(flows.swaps, flows.holding[order.owners])
        waits = self._mean_waits(self._by_holder(order, partner_chosen))
        holder_chosen = _ratio(flows.holding, waits * flows.empty)[order.holders.links]
        holder_coins = coins_for(order.holders, holder_chosen, self.up, self.down)
        partner_coins = coins_for(order.partners, partner_chosen, self.up, self.down)
        return WaitingPolicy(self, order, holder_coins, partner_coins)

    def _by_holder(self, order: Order, amounts: Floats) -> Floats:
        """Add up an amount for each entry of the partners' rankings over each link's list."""
        return np.bincount(order.owners, amounts, len(self.links)).astype(float)

    def _mean_waits(self, matched: Floats) -> Floats:
        """Return W = s·(1 − x^c)/(1 − x), for holders that find a partner with chance `matched`.

        s is the survival in a slot, c the cutoff, and x = s·(1 − matched). A link that finds no
        partner gets 0, and is never made the holder.
        """
        ending, log_lasting = self._ending(matched)
        waits = self._survival * -np.expm1(log_lasting) / ending
        return np.where(matched > _LEAST_RATE, waits, 0.0)

    def _slots_forgone(self, matched: Floats) -> Floats:
        """Return −(dW/dP)/W: the slots of waiting that one more swap costs a holder, on average.

        W is the mean wait at the chance P = `matched` of a partner. With s, c and x as in
        `_mean_waits`, that is s·(1/(1 − x) − c·x^(c − 1)/(1 − x^c)).
        """
        ending, log_lasting = self._ending(matched)
        cutoff = np.where(np.isfinite(self._cutoff), self._cutoff, 0.0)
        cut_short = _ratio(cutoff * np.exp(log_lasting) / (1 - ending), -np.expm1(log_lasting))
        forgone: Floats = self._survival * np.maximum(1 / ending - cut_short, 0.0)
        return forgone

    def _ending(self, matched: Floats) -> tuple[Floats, Floats]:
        """Return 1 − x, the chance that a slot ends a wait by a loss or a swap, and log(x^cutoff).

        `matched` is each holder's chance of a partner. 1 − x is kept just inside 0 and 1.
        """
        ending = np.clip(self._loss + self._survival * matched, _LEAST_RATE, 1 - 2.0**-53)
        return ending, self._cutoff * np.log1p(-ending)


@dataclass(frozen=True, eq=False)
class WaitingPolicy:
    """One policy of `family`: its rankings, and the chance with which each entry is accepted."""

    family: WaitingPolicies
    order: Order
    holder_coins: Floats
    partner_coins: Floats

    @property
    def requests(self) -> tuple[int, ...]:
        """The types that it may serve, as positions in the switch."""
        return self.family.requests

    @cached_property
    def swaps(self) -> Floats:
        """The mean swaps in a slot of each of `requests`, rounded down."""
        swaps = self.family.by_type(self.order, self._flows(self.family.up, self.family.down))
        return np.where(swaps > _LEAST_RATE, swaps * _ROUNDED_DOWN, 0.0)

    @property
    def cycle_slots(self) -> float:
        """The mean slots from one in which no pair waits to the next."""
        return 1 / self._flows(self.family.up, self.family.down).empty

    def gain_gradient(self, rewards: Floats) -> Floats:
        """Differentiate rewards·swaps in each link's chance that one try succeeds.

        It takes a backward difference in the link's chance of being up, with the policy fixed.
        """
        family = self.family

        def gain(fall: Floats) -> float:
            flows = self._flows(family.up - fall, family.down + fall)
            return float(rewards @ family.by_type(self.order, flows))

        steps, before = 1e-7 * family.up, gain(np.zeros(len(family.links)))
        after = np.array([gain(fall) for fall in np.diag(steps)])
        links = zip(family.storages, family.memories, strict=True)
        up_slopes = np.array([storage.fresh_slope(free)[1:].sum() for storage, free in links])
        gradient: Floats = _ratio(before - after, steps) * up_slopes
        return gradient

    def holders(self) -> Iterator[tuple[int, float, Ints, Ints, Floats]]:
        """Yield each holder in rank order: its link and coin, and its partners, types and coins.

        Links and types are positions in the switch. Entries that are never accepted are left out.
        """
        links, requests, order = np.array(self.family.links), np.array(self.requests), self.order
        for place, coin in zip(order.holders.links, self.holder_coins.tolist(), strict=True):
            if coin:
                entries = np.arange(*order.partners.starts[place : place + 2])
                entries = entries[self.partner_coins[entries] > 0]
                partners, types = order.partners.links[entries], order.types[entries]
                coins = self.partner_coins[entries]
                yield int(links[place]), coin, links[partners], requests[types], coins

    def entry(self) -> dict[str, Any]:
        """Write it into a certificate: each holder's link and coin, and its types and coins."""
        holders = [
            [link, coin, requests.tolist(), [1 if each == 1 else each for each in coins.tolist()]]
            for link, coin, _, requests, coins in self.holders()
        ]
        return {"kind": "waiting", "holders": holders}

    def _flows(self, up: Floats, down: Floats) -> Flows:
        """Return its occupation measure, if links are `up` and `down` with these chances."""
        return self.family.flows(self.order, self.holder_coins, self.partner_coins, up, down)


def waiting_table(mixture: Sequence[tuple[float, WaitingPolicy]]) -> WaitingTable:
    """Write policies, each after its share of the time, as one table that draws among them.

    One is drawn for each cycle, with a chance in proportion to share ÷ mean length of a cycle. By
    the renewal-reward theorem each then runs for its share, and nothing is lost at a change.
    """
    draws = np.array([share / policy.cycle_slots for share, policy in mixture])
    by_policy = [list(policy.holders()) for _, policy in mixture]
    every = (holder for holders in by_policy for holder in holders)
    links, coins, partners, requests, partner_coins = zip(*every, strict=True)
    return WaitingTable(
        links=tuple(np.union1d(links, np.concatenate(partners)).tolist()),
        requests=tuple(np.unique(np.concatenate(requests)).tolist()),
        draws=frozen(draws / draws.sum()),
        holder_starts=frozen(np.cumsum([0, *map(len, by_policy)])),
        holders=frozen(np.array(links)),
        holder_chances=frozen(np.array(coins)),
        partner_starts=frozen(np.cumsum([0, *map(len, partners)])),
        partners=frozen(np.concatenate(partners)),
        partner_requests=frozen(np.concatenate(requests)),
        partner_chances=frozen(np.concatenate(partner_coins)),
    )


def _flows_of(order: Order, holder_chosen: Floats, waits: Floats, partner_chosen: Floats) -> Flows:
    """Divide what happens in a cycle by its mean length: one empty slot, and the holder's wait.

    The `chosen` arrays have each entry's chance of being chosen from its ranking, and `waits` each
    link's mean slots as the holder.
    """
    holding = np.zeros(len(waits))
    holding[order.holders.links] = holder_chosen * waits[order.holders.links]
    cycle = 1 + float(holding.sum())
    return Flows(holding / cycle, 1 / cycle, partner_chosen * (holding / cycle)[order.owners])


def _ratio(numerators: Floats, denominators: Floats) -> Floats:
    """Divide entry by entry, with 0 where the denominator is 0."""
    ratios = np.zeros(len(numerators))
    np.divide(numerators, denominators, out=ratios, where=denominators > 0)
    return ratios
