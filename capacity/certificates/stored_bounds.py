"""An upper bound on h(w) for a switch that keeps pairs, as a sum of valid inequalities.

Let y_i be the mean swaps a slot of type i. Each of the witness's `limits` is an inequality
gains·y ≤ bound that every policy obeys. Most kinds come from counting pairs. The last is the
bound of value iteration for an average-reward MDP (Odoni 1969; Puterman 1994, section 8.5). Give
each post-decision state s any value V(s), and let

    U(a) = max over the matchings and discards in the state a of (their gains + V(what is left)).

Then no policy gains more in an epoch, in the long run, than max_s E[U(next state) | s] − V(s).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.certificates.checks import SupportBound, require
from capacity.certificates.reading import (
    read_index,
    read_keys,
    read_list,
    read_numbers,
    read_sized,
)
from capacity.certificates.stored_links import (
    LinkModel,
    LinkState,
    as_integers,
    generation_rate,
    loss_chance,
    pair_count,
    read_link_models,
    youngest,
)
from capacity.certificates.stored_renewal import partners_bound, refill_bound
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values
from capacity.support.errors import InputError, LimitError, choose
from capacity.support.text import quote

# A value for each state, as Python's own integers of any size, with an axis for each link model.
StateValues = NDArray[np.object_]

# This limits the time that a file can ask of the verifier.
_MOST_STEPS = 10**8


class _Inequality(NamedTuple):
    """Σ_i gains[i]·(the mean swaps a slot of type i) ≤ bound, under every policy."""

    gains: dict[int, Fraction]
    bound: Fraction


class _Swap(NamedTuple):
    """What a swap of one type gains, and for each link model whether it takes a pair from it."""

    gain: int
    needs: list[bool]


def stored_bound(
    switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]
) -> SupportBound:
    """Bound h(weights) by a non-negative combination of valid inequalities: weak duality.

    Their sum is g·y ≤ total, where y is the types' swap rates. A swap of type i serves the weight
    w_i·q_i, so h ≤ t·total for the least t with t·g_i ≥ w_i·q_i for every i.

    The `entry` lists the inequalities as `limits`, each with its multiplier.
    """
    listed = read_keys(entry, "limits")["limits"]
    gains: dict[int, Fraction] = defaultdict(Fraction)
    total = Fraction(0)
    for factor, inequality in read_list(listed, "limits", lambda item: _read_term(item, switch)):
        total += factor * inequality.bound
        for request, gain in inequality.gains.items():
            gains[request] += factor * gain
    require(all(gains[i] for i in weights), "a type that has a weight is in none of the limits")
    multiple = max(
        Fraction(w) * Fraction(switch.requests[i].q) / gains[i] for i, w in weights.items()
    )
    return SupportBound(multiple * total)


def _read_term(item: object, switch: Switch) -> tuple[Fraction, _Inequality]:
    """Read one valid inequality on the swap rates, and return its multiplier and the inequality.

    The file calls it a limit. Its `factor` is the multiplier, and `by` names the argument that
    proves it, which reads the other keys and computes the bound.
    """
    if not isinstance(item, dict):
        raise InputError(f"a limit must be a table, not {quote(item)}.")
    details = dict(item)
    factor = Fraction(values.number(details.pop("factor", None), "factor"))
    require(factor >= 0, "a limit's factor is negative")
    prove = _INEQUALITIES[choose(details.pop("by", None), _INEQUALITIES, "limit")]
    return factor, prove(switch, details)


def _link_inequality(switch: Switch, entry: dict[str, Any]) -> _Inequality:
    """Return the inequality: the types on the entry's `link` swap no more pairs than it makes."""
    link = read_index(read_keys(entry, "link")["link"], "link", len(switch.links))
    requests = (i for i, links in enumerate(switch.request_links) if link in links)
    return _Inequality(dict.fromkeys(requests, Fraction(1)), generation_rate(switch, link))


def _max_swaps_inequality(switch: Switch, entry: dict[str, Any]) -> _Inequality:
    """Return the inequality: all the types together make at most `max_swaps` swaps a slot."""
    read_keys(entry)  # The entry must have no keys, as this inequality needs no data.
    require(switch.max_swaps is not None, "a limit rests on max_swaps, and the switch has none")
    gains = dict.fromkeys(range(len(switch.requests)), Fraction(1))
    return _Inequality(gains, Fraction(switch.max_swaps or 0))


def _overlap_inequality(switch: Switch, entry: dict[str, Any]) -> _Inequality:
    """Return a bound on the swap rate of the entry's `request`, whose pairs must overlap in time.

    Charge each swap to its youngest pair. When that was made, the swap's other pairs were there.
    So the swap rate is at most Σ_j (link j's rate of pairs)·Π_{k ≠ j} P(link k holds a pair).
    """
    request = read_index(read_keys(entry, "request")["request"], "request", len(switch.requests))
    links = switch.request_links[request]
    holding = {link: _chance_of_holding(switch, link) for link in links}
    bound = Fraction(0)
    for last in links:
        others_hold = math.prod(holding[link] for link in links if link != last)
        bound += generation_rate(switch, last) * others_hold
    return _Inequality({request: Fraction(1)}, bound)


def _chance_of_holding(switch: Switch, link: int) -> Fraction:
    """Bound the chance that a link holds a pair, under any policy.

    It is at most the mean pairs that would be held if every channel always tried and none was
    spent. By Little's law, that is the rate of pairs times the mean slots that one can last.

    A pair lasts at most cutoff + 1 slots, and on average at most 1/(its chance of loss in a slot).
    """
    storage, rate = hardware_of(switch).storages[link], generation_rate(switch, link)
    bounds = [Fraction(1)]
    if storage.cutoff is not None:
        bounds.append(rate * (storage.cutoff + 1))
    if storage.loss:
        bounds.append(rate / loss_chance(storage))
    return min(bounds)


def _on_total_swaps(requests: Sequence[int], bound: Fraction) -> _Inequality:
    """Return the inequality: these types together make at most `bound` swaps a slot."""
    return _Inequality(dict.fromkeys(requests, Fraction(1)), bound)


def _bellman_inequality(switch: Switch, entry: dict[str, Any]) -> _Inequality:
    """Return the inequality Σ_i gain_i·(type i's swaps a slot) ≤ an MDP's Bellman residual a slot.

    The MDP is a relaxation of the switch: its link models can do all that the links can, and a link
    that has no model always has a pair. Any values give a true bound, and good ones a tight bound.

    In the entry, `views` has the link models, `stride` the slots between decisions, `gains` each
    type's reward for a swap, and `values` a relative value for each joint post-decision state, with
    the first link's state varying fastest.
    """
    required = ("stride", "views", "gains", "values")
    entries = table(entry, (*required, "max_swaps"), required)
    models, epoch_slots = read_link_models(entries, switch)
    shape = [len(model.states) for model in models]
    gains = dict(read_list(entries["gains"], "gains", lambda item: _read_gain(item, switch)))
    stated = read_numbers(entries["values"], "values", math.prod(shape))
    require(min([*stated, *gains.values()]) >= 0, "a value or a gain is negative")
    for model in models:
        require(_is_relaxation(model), "a limit's model cannot do all that its link can")
    max_swaps = _read_max_swaps(switch, entries.get("max_swaps"), epoch_slots)

    # The denominators of doubles are powers of two, so the largest makes them all integers.
    ratios = [number.as_integer_ratio() for number in (*stated, *gains.values())]
    scale = max(denominator for _, denominator in ratios)
    scaled = [numerator * (scale // denominator) for numerator, denominator in ratios]
    scaled_values, scaled_gains = scaled[: len(stated)], scaled[len(stated) :]
    # The spare last axis keeps the arrays from becoming scalars.
    post_values = np.array(scaled_values, dtype=object).reshape([*shape, 1], order="F")
    swaps = [
        _Swap(gain, [model.link in switch.request_links[i] for model in models])
        for i, gain in zip(gains, scaled_gains, strict=True)
        if gain
    ]

    pre_values = _pre_decision_values(post_values, models, swaps, max_swaps)
    residual = _largest_residual(pre_values, post_values, models, swaps)
    exact_gains = {i: Fraction(gain) for i, gain in gains.items()}
    return _Inequality(exact_gains, residual / scale / epoch_slots)


def _read_gain(entry: object, switch: Switch) -> tuple[int, float]:
    """Read [request type, the gain of one of its swaps]."""
    request, gain = read_sized(entry, "a type and its gain", 2)
    return read_index(request, "the type", len(switch.requests)), values.number(gain, "a gain")


def _is_relaxation(model: LinkModel) -> bool:
    """Tell whether a model of a link can do all that the real link can.

    Its pairs must last as long, where a cutoff of None is for ever. If it decides less often than
    every slot, it must be `optimistic` (round ages and losses in the link's favour), to make up for
    that. A smaller buffer is allowed, since the bound pays for the pairs that overflow.
    """
    real_cutoff = model.storage.cutoff
    lasts = model.cutoff is None or (real_cutoff is not None and model.cutoff >= real_cutoff)
    return lasts and (model.epoch_slots == 1 or model.optimistic)


def _read_max_swaps(switch: Switch, stated: object, epoch_slots: int) -> int | None:
    """Read a relaxation's limit on swaps an epoch, if any. It must allow all the switch does.

    An epoch is the `epoch_slots` slots between two decisions. None stands for no limit.
    """
    if stated is None:
        return None
    limit = values.whole(stated, "max_swaps")
    require(
        switch.max_swaps is not None and limit >= switch.max_swaps * epoch_slots,
        "a limit's model allows fewer swaps than the switch does",
    )
    return limit


def _pre_decision_values(
    post_values: StateValues, models: Sequence[LinkModel], swaps: list[_Swap], max_swaps: int | None
) -> StateValues:
    """Return U(a), the largest total of gains + V(what is left), over the actions in each state a.

    V is `post_values`. Each pass allows one more swap, up to `max_swaps`. With no limit, V must be
    its own U after one pass: if no one swap or discard improves on V, no sequence of them can.

    The arrays have an axis for each link, indexed by its model's states. Each of `swaps` is a
    type's gain, and for each link whether it takes a pair.
    """
    # For each link and each of its states, the state that is left when the oldest pair goes.
    without_oldest = [
        [model.index(youngest(state, pair_count(state) - 1)) for state in model.states]
        for model in models
    ]

    # Discards. States with fewer pairs come first, so each sees the best of all that it can reach.
    best = post_values.copy()
    for axis, model in enumerate(models):
        by_link_state = np.moveaxis(best, axis, 0)  # Writing to this writes to `best`.
        for k in np.argsort([pair_count(state) for state in model.states]).tolist():
            by_link_state[k] = np.maximum(by_link_state[k], by_link_state[without_oldest[axis][k]])

    if best.size * len(swaps) * (max_swaps or 1) > _MOST_STEPS:
        raise LimitError(f"a limit would take more than {_MOST_STEPS:,} steps to check.")
    for _ in range(max_swaps or 1):
        with_fewer, best = best, best.copy()
        for gain, needs in swaps:
            # A link's state 0 is the empty one, so a swap needs each of its links to be past that.
            possible = tuple(slice(1, None) if needed else slice(None) for needed in needs)
            after_swap = with_fewer
            for axis in np.flatnonzero(needs).tolist():
                after_swap = after_swap.take(without_oldest[axis][1:], axis)
            best[possible] = np.maximum(best[possible], after_swap + gain)
    require(
        max_swaps is not None or bool((best == post_values).all()),
        "a state's value is less than a swap or a discard would make of it",
    )
    return best


def _largest_residual(
    pre_values: StateValues,
    post_values: StateValues,
    models: Sequence[LinkModel],
    swaps: list[_Swap],
) -> Fraction:
    """Bound max_s E[U(next state) | s] − V(s) from above, for U = `pre_values`, V = `post_values`.

    The links move independently, so the mean is taken over one link's axis at a time. Two credits
    keep it an upper bound. A pair that overflows a model's buffer earns the largest reward of a
    swap on its link (`swap.gain`). And since the links' transition probabilities are rounded down
    to a fixed number of bits, whatever is missing from a row's sum earns the highest value.

    The arrays hold integers, with an axis for each link. s runs over the post-decision states.
    """
    means, scale = pre_values, 1  # `means` holds the true means times `scale`.
    highest = pre_values.max()
    for axis, model in enumerate(models):
        indices = [k for k, state in enumerate(model.states) if _is_post_decision(model, state)]
        transitions = {k: model.transitions(model.states[k]) for k in indices}
        largest_gain = max((swap.gain for swap in swaps if swap.needs[axis]), default=0)
        credits = {}
        for k, row in transitions.items():
            overflow = model.mean_overflow(model.states[k], row)
            missing_chance = 1 - sum(row.values())
            credits[k] = largest_gain * overflow + missing_chance * highest
        highest += max(credits.values())  # The next link averages values that include these.

        (*rows, scaled_credits), denominator = as_integers([*transitions.values(), credits])
        by_link_state = np.moveaxis(means, axis, 0)
        averaged = [
            sum(chance * by_link_state[j] for j, chance in row.items()) + scaled_credits[k] * scale
            for k, row in zip(indices, rows, strict=True)
        ]
        means = np.moveaxis(np.array(averaged), 0, axis)
        post_values = post_values.take(indices, axis)
        scale *= denominator
    return Fraction(max(0, (means - post_values * scale).max()), scale)


def _is_post_decision(model: LinkModel, state: LinkState) -> bool:
    """Tell whether an optimal policy may have to leave a link in this state after a decision.

    It cannot keep more pairs than the real link has memories for. And it need not keep a pair that
    expires before the next epoch, since discarding that pair comes to the same.

    A state lists (age, pairs), oldest first. Pairs of `last_age` are about to expire, and it is
    None if none ever do. A `buffer` of None sets no limit.
    """
    oldest_age = state[0][0] if state else None
    last_age = model.last_age
    expiring = oldest_age is not None and last_age is not None and oldest_age >= last_age
    pairs = pair_count(state)
    return not expiring and pairs <= (model.storage.buffer or pairs)


# By the value of a limit's key `by`.
_INEQUALITIES: dict[str, Callable[[Switch, dict[str, Any]], _Inequality]] = {
    "link": _link_inequality,
    "max_swaps": _max_swaps_inequality,
    "overlap": _overlap_inequality,
    "partners": lambda switch, entry: _on_total_swaps(*partners_bound(switch, entry)),
    "refill": lambda switch, entry: _on_total_swaps(*refill_bound(switch, entry)),
    "values": _bellman_inequality,
}
