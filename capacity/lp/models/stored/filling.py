"""One request type served alone in rounds, by the renewal-reward theorem (Ross 1996, section 3.6).

A round waits up to n slots until each of the type's *holders* has a pair, when it is *filled*. It
then waits up to m more, its *extra_slots*, for a slot in which the other links all make a *fresh*
pair, and swaps. `FillRule` has the rule slot by slot.

A holder that is up with the chance a, and whose pair lasts a slot with the chance s, holds one in
slot t with the chance a·(1 + λ + … + λ^(t−1)), for λ = s·(1 − a). Let F(t) be the product of these.
A round is filled by slot t with a chance of at least F(t), and so within E = Σ_{t<n} (1 − F(t))
slots on average, or ends. With b the chance that the other links are all up, S the product of the
holders' s, and G = 1 + x + … + x^m for x = S·(1 − b),

    swaps a slot ≥ F(n)·b·G/(E + F(n)·(G − 1)).

That is exact if no pair is lost at random. With one memory on each link and no expiry it is also
the best possible, 1/E: see `refill_inequality`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.stored.inequalities import Inequality
from capacity.lp.models.stored.link_arrays import (
    LinkArrays,
    geometric_sum,
    log_complement,
    rounding_allowance,
)
from capacity.model import hardware_of
from capacity.model.decisions import FillRule
from capacity.support.arrays import Bools, Floats

# A link is still empty after this many mean waits with a chance of 2e-9, so no round waits longer.
_WAITS = 20

# `quick_rounds` tries rounds of one slot, and of these shares of the longest that could help.
_SHARES_TRIED = (0.0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)

# The blocks of slots in a sum that need not be accurate to more than a part in a thousand.
FEW_BLOCKS = 512

# This many slots stand for a wait with no end.
_ENDLESS = 1e200

# The simulator counts slots in 64 bits, and no run is as long as this.
_LONGEST_EXPORTED = 10**18


class Round(NamedTuple):
    """A round of up to step·blocks slots of filling, and its proved swaps a slot.

    `holders` marks some of the type's links. The sum E is bounded in blocks of `step` slots.
    """

    swaps: float
    holders: Bools
    step: float
    blocks: int
    extra_slots: float


@dataclass(frozen=True, eq=False)
class FillPolicy:
    """A column that serves only the group's type number `request`, on its `links`, in rounds."""

    group: Group
    request: int
    links: LinkArrays
    round: Round

    @property
    def service(self) -> Floats:
        """The rate at which it serves each type. It is not kept, as the types may be very many."""
        rate: float = self.group.q[self.request] * self.round.swaps
        service = np.zeros(len(self.group.requests))
        service[self.request] = rate
        return service

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate. A verifier works out the swaps."""
        return {
            "kind": "fill",
            "request": group.requests[self.request],
            "holders": self.rule().holders,
            "step": int(self.round.step),
            "blocks": self.round.blocks,
            "extra_slots": int(self.round.extra_slots),
        }

    def rule(self) -> FillRule:
        """Write it out for the simulator. Links with unlimited storage are left to the plan."""
        _, holders, step, blocks, extra_slots = self.round
        position, finite = self.links.position, ~self.links.unlimited
        return FillRule(
            request=self.group.requests[self.request],
            holders=tuple(position[finite & holders].tolist()),
            fresh=tuple(position[finite & ~holders].tolist()),
            slots=min(int(step) * blocks, _LONGEST_EXPORTED),
            extra_slots=min(int(extra_slots), _LONGEST_EXPORTED),
        )

    def swap_slopes(self) -> Floats:
        """Differentiate its swaps in the p of each of its links, by a backward difference.

        A link with unlimited storage gets 0, since the rounds take it to have a pair always.
        """
        links, (_, holders, step, blocks, _) = _as_filled(self.links), self.round
        fewer = min(blocks, 4 * FEW_BLOCKS)

        def swaps(up: Floats) -> float:
            changed = links._replace(up=up)
            return float(_swaps_by_length(changed, holders, step * blocks / fewer, fewer)[-1])

        storages = hardware_of(self.group.switch).storages
        slopes, unchanged = np.zeros(len(holders)), swaps(links.up)
        for k in np.flatnonzero(~links.unlimited).tolist():
            change = 1e-6 * links.up * (np.arange(len(holders)) == k)
            storage = storages[links.position[k]]
            up_slope = -storage.fresh_slope(storage.width)[0]
            slopes[k] = (unchanged - swaps(links.up - change)) / change[k] * up_slope
        return slopes


def split_off_fills(mixture: PolicyMixture) -> tuple[list[tuple[float, FillPolicy]], PolicyMixture]:
    """Return a mixture's `FillPolicy`s, each after its share, and the rest with theirs."""
    shared = list(zip(mixture.shares.tolist(), mixture.policies, strict=True))
    fills = [(share, policy) for share, policy in shared if isinstance(policy, FillPolicy)]
    rest = [(share, policy) for share, policy in shared if not isinstance(policy, FillPolicy)]
    policies, shares = tuple(policy for _, policy in rest), np.array([share for share, _ in rest])
    return fills, PolicyMixture(mixture.group, policies, shares)


def quick_rounds(links: LinkArrays) -> list[Round]:
    """Choose a round for each of many types at once. `links` has a row for each type.

    It tries a few lengths n, and takes the mean time of filling to be all of n.
    """
    supply, links = _unlimited_supply(links), _as_filled(links)
    # The axes are the choice of holders, the length of the round, the type and its links.
    holders = np.array(list(_choices_of_holders(links)))[:, None]
    shares = np.array(_SHARES_TRIED)[:, None]
    slots = np.maximum(np.floor(shares * _longest_round(links, holders)), 1.0)
    held = links.up * geometric_sum(_log_decay(links), slots[..., None])
    swaps = _swaps(links, holders, slots, np.where(holders, held, 1.0).prod(axis=-1), slots)

    types = np.arange(len(supply))
    choice, length = np.divmod(swaps.reshape(-1, len(types)).argmax(axis=0), len(shares))
    best, best_slots = swaps[choice, length, types], slots[choice, length, types]
    best_holders = holders[choice, 0, types]
    best = np.minimum(best, supply) / rounding_allowance(links.up.shape[1])
    extra_slots = _most_extra_slots(links, best_holders, best_slots)
    chosen = zip(
        best.tolist(), best_holders, best_slots.tolist(), extra_slots.tolist(), strict=True
    )
    return [Round(swaps, holders, slots, 1, wait) for swaps, holders, slots, wait in chosen]


def best_round(links: LinkArrays, most_blocks: int) -> Round:
    """Choose a round for the one type that has these `links`, summing E in up to `most_blocks`."""
    supply, links, rounds = float(_unlimited_supply(links)), _as_filled(links), []
    for holders in _choices_of_holders(links):
        step, blocks = _blocks(float(_longest_round(links, holders)), most_blocks)
        swaps = _swaps_by_length(links, holders, step, blocks)
        blocks = 1 + int(swaps.argmax())
        proved = min(float(swaps.max()), supply) / rounding_allowance(len(holders))
        extra_slots = float(_most_extra_slots(links, holders, np.array(step * blocks)))
        rounds.append(Round(proved, holders, step, blocks, extra_slots))
    return max(rounds, key=lambda each: each.swaps)


def refill_inequality(request: int, links: LinkArrays, most_blocks: int) -> Inequality:
    """Bound a type's swaps by the time that `links`, its links of one memory, take to refill.

    A swap of the type leaves them all empty, so each must make a pair before the next. Whatever
    else is done, that takes at least the longest of their geometric waits, whose mean is
    Σ_t (1 − F(t)) with no loss. The sum is bounded below in up to `most_blocks` blocks.
    """
    links = links._replace(log_survival=np.zeros(len(links.up)))
    step, blocks = _blocks(math.ceil(_wait_for_all(links.up)), most_blocks)
    filled = _chances_filled(links, step, blocks)
    mean_wait = step * float((1 - _most_in_blocks(filled, step)).sum())
    reason = {"by": "refill", "request": request, "step": int(step), "blocks": blocks}
    return Inequality((request,), np.ones(1), rounding_allowance(len(links.up)) / mean_wait, reason)


def _swaps_by_length(links: LinkArrays, holders: Bools, step: float, blocks: int) -> Floats:
    """Return one type's swaps a slot, if rounds fill for 1, 2, … `blocks` times `step` slots."""
    filled = _chances_filled(links.at(holders), step, blocks)
    filling = step * _running_sum(1 - _least_in_blocks(filled, step))
    return _swaps(
        links, holders, step * np.arange(1, blocks + 1, dtype=np.float64), filled[1:], filling
    )


def _swaps(
    links: LinkArrays, holders: Bools, slots: Floats, filled: Floats, filling: Floats
) -> Floats:
    """Return F·b·G/(E + F·(G − 1)), for rounds that fill for up to `slots`.

    F is `filled`, the chance that they do fill, and E is `filling`, the mean slots spent on it.
    G is the mean number of tries for the fresh pairs, each of which succeeds with the chance b.
    """
    all_fresh = np.where(holders, 1.0, links.up).prod(axis=-1)
    log_all_survive = np.where(holders, links.log_survival, 0.0).sum(axis=-1)
    log_again = log_all_survive + log_complement(all_fresh)
    retries = np.exp(log_again) * geometric_sum(log_again, _most_extra_slots(links, holders, slots))
    swaps: Floats = filled * (all_fresh * (1 + retries)) / (filling + filled * retries)
    return swaps


def _chances_filled(holders: LinkArrays, step: float, blocks: int) -> Floats:
    """Return F(t), the chance that all the `holders` hold a pair, at t = 0, step, … blocks·step."""
    slots, filled = step * np.arange(blocks + 1, dtype=np.float64), np.ones(blocks + 1)
    for up, log_decay in zip(holders.up, _log_decay(holders), strict=True):
        filled *= up * geometric_sum(log_decay, slots)
    return filled


def _least_in_blocks(filled: Floats, step: float) -> Floats:
    """Bound from below the mean of F over each block of `step` slots, given F at the blocks' ends.

    F is log-concave. So with R = F(t + step)/F(t), and x from 0 to 1,

        F(t + x·step) ≥ F(t)·R^x ≥ F(t)·(1 + x·(1 − 1/R)).
    """
    start, end = filled[:-1], filled[1:]
    inverse_ratio = np.divide(start, end, out=np.ones(len(start)), where=end > 0)
    mean_x = (1 - 1 / step) / 2
    least: Floats = start * (1 + mean_x * (1 - inverse_ratio))
    return least


def _most_in_blocks(filled: Floats, step: float) -> Floats:
    """Bound from above the mean of F over each block of `step` slots, given F at the blocks' ends.

    F is log-concave. So with R = F(t)/F(t − step), and x from 0 to 1,

        F(t + x·step) ≤ F(t)·R^x ≤ F(t)·(1 + x·(R − 1)).

    F also rises, so it is at most F(t + step), which serves where R is large or unknown.
    """
    before, start, end = np.append(0.0, filled[:-2]), filled[:-1], filled[1:]
    known = before > 1e-200
    slope = np.where(known, start * (start / np.where(known, before, 1.0) - 1), np.inf)
    mean_x = (1 - 1 / step) / 2
    return start + mean_x * np.minimum(slope, 2 * (end - start))


def _running_sum(terms: Floats) -> Floats:
    """Return the partial sums of `terms` ≥ 0, rounded up by an error for each addition."""
    return np.cumsum(terms) * (1 + 2.0**-52 * np.arange(len(terms)))


def _choices_of_holders(links: LinkArrays) -> Iterator[Bools]:
    """Yield a few ways to mark the holders, who are always the links whose pairs last longest.

    They are: all the links; one; all but one; and those above the largest drop in the mean life.
    Links with unlimited storage rank last, as it makes no difference whether they are marked.
    """
    life, size = np.minimum(links.life, _ENDLESS), links.up.shape[-1]
    order = np.argsort(np.where(links.unlimited, 0.0, -life), axis=-1, kind="stable")
    rank, finite = np.argsort(order, axis=-1), (~links.unlimited).sum(axis=-1, keepdims=True)
    yield rank < size
    if size > 1:
        yield rank < 1
    if size > 2:
        yield rank < np.maximum(finite - 1, 1)
    if size > 3:
        drops = -np.diff(np.log(np.take_along_axis(life, order, axis=-1)), axis=-1)
        yield rank <= drops.argmax(axis=-1, keepdims=True)


def _longest_round(links: LinkArrays, holders: Bools) -> Floats:
    """Return the most slots worth filling for: until F has settled, or a pair could expire."""
    settled = _wait_for_all(np.where(holders, -np.expm1(_log_decay(links)), 1.0))
    return np.minimum(np.ceil(settled), 1 + _shortest_cutoff(links, holders))


def _wait_for_all(chances: Floats) -> Floats:
    """Return the slots by which events with these chances in a slot have almost surely all come."""
    slots: Floats = (_WAITS + math.log(chances.shape[-1])) / chances.min(axis=-1)
    return slots


def _most_extra_slots(links: LinkArrays, holders: Bools, slots: Floats) -> Floats:
    """Return the slots for which a round that has filled for `slots` can wait before any expiry."""
    return np.clip(1 + _shortest_cutoff(links, holders) - slots, 0.0, _ENDLESS)


def _shortest_cutoff(links: LinkArrays, holders: Bools) -> Floats:
    """Return the least of the holders' cutoffs, which may be infinite."""
    shortest: Floats = np.where(holders, links.cutoff, np.inf).min(axis=-1)
    return shortest


def _blocks(slots: float, most_blocks: int) -> tuple[float, int]:
    """Cut nearly all of `slots` into equal blocks, and return their length and their number."""
    step = float(math.ceil(slots / most_blocks))
    return step, int(slots // step)


def _log_decay(links: LinkArrays) -> Floats:
    """Return log λ for each link: λ is the chance that a pair lasts a slot, and none is made."""
    return links.log_survival + log_complement(links.up)


def _as_filled(links: LinkArrays) -> LinkArrays:
    """Take each link with unlimited storage to be always up: its stock supplies the swaps."""
    return links._replace(up=np.where(links.unlimited, 1.0, links.up))


def _unlimited_supply(links: LinkArrays) -> Floats:
    """Return the most swaps a slot that each type's links with unlimited storage can supply."""
    supply: Floats = links.mean.min(axis=-1, where=links.unlimited, initial=np.inf)
    return supply
