"""Both bounds for links that keep pairs in a pool of M memories, from switches that have no pool.

**Below.** While each link is given a fixed number of memories, at most M in all, the links are an
ordinary switch with those buffers. The pooled switch can run any policy of that one.

**Above.** Two inequalities hold under every policy, and so does their sum.

- A pair of link j takes at least t_j memory-slots to make, on average, and a slot has M of them.
- With the lesser of its buffer and M on every link, and no pool, a switch can do all that the
  pooled one can. It tries at least as many channels, and discards its oldest pairs to match.
"""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

from capacity.certificates.checks import (
    Service,
    SupportBound,
    exact_chances,
    require,
    require_shares,
)
from capacity.certificates.reading import (
    GroupSchedule,
    PolicyEntry,
    read_group,
    read_indices,
    read_keys,
    read_numbers,
    read_sized,
)
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values
from capacity.model.link import MAX_BUFFER
from capacity.model.pool import without_pool
from capacity.support.errors import located

# These check evidence of any kind about a switch: a group's policies, and a witness for weights.
CheckPolicies = Callable[[Switch, GroupSchedule], Iterable[Service]]
CheckWitness = Callable[[Switch, Mapping[int, float], object], SupportBound]

_without_pool = lru_cache(maxsize=4)(without_pool)


def divided_service(
    check_policies: CheckPolicies, switch: Switch, group: GroupSchedule, policy: PolicyEntry
) -> Service:
    """Check a `schedule` of the switch that has the stated `buffers` and no pool, and credit it.

    Only the `tried` links are really given their buffers, so it may serve only their types. If it
    looks at any other link, that link's pairs can be imagined, by drawing lots.
    """
    require(switch.memories is not None, "a turn divides a pool, and the switch has none")
    require(policy.tried <= set(group.links), "a turn gives memories to a link of another group")
    divided = _without_pool(switch, _read_buffers(switch, policy))
    with located("schedule"):
        schedule = read_group(policy.details["schedule"], divided)
        require(len(set(schedule.links)) == len(schedule.links), "a turn uses a link twice")
        shares = [Fraction(each.share) for each in schedule.policies]
        require_shares(shares, "a division's turns")
        services = list(check_policies(divided, schedule))

    rates: dict[int, Fraction] = {}
    for share, served in zip(shares, services, strict=True):
        for request, rate in served.rates.items():
            if rate:
                rates[request] = rates.get(request, 0) + share * Fraction(rate)
    for request in rates:
        require(
            policy.tried.issuperset(switch.request_links[request])
            and not divided.why_unservable(request)
            and not hardware_of(divided).is_too_rare(request),
            f"a turn serves {switch.request_names[request]} without the memories for it",
        )
    most_swaps = max((served.most_swaps for served in services), default=0)
    return Service(rates, most_swaps, all(served.exact for served in services))


def divided_memories(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> int:
    """Count the memories that a division of the pool gives out: the buffers of the links tried."""
    buffers = _read_buffers(switch, policy)
    return sum(buffers[link] for link in policy.tried)


def _read_buffers(switch: Switch, policy: PolicyEntry) -> tuple[int, ...]:
    """Read the `buffers` of a turn that divides the pool: one for each link of the switch."""
    listed = read_keys(policy.details, "buffers", "schedule")["buffers"]
    buffers = read_indices(
        read_sized(listed, "buffers", len(switch.links)), "buffers", MAX_BUFFER + 1
    )
    require(min(buffers) > 0, "a turn has a buffer of no memories")
    return buffers


def memories_bound(
    check_witness: CheckWitness, switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]
) -> SupportBound:
    """Bound h(weights) by `price` times the inequality of memory time, plus a cut with no pool.

    That cut, if there is one, has its own `weights` and `witness`. The sum is g·λ ≤ total, so
    h ≤ t·total for the least t with t·g ≥ weights.
    """
    entries = table(entry, ("price", "weights", "witness"), required=("price",))
    pool, price = switch.memories or 0, Fraction(values.number(entries["price"], "price"))
    require(pool > 0, "the witness rests on memories, and the switch has none")
    types = len(switch.requests)
    stated = read_numbers(entries.get("weights", [0] * types), "weights", types)
    require(price >= 0 and min(stated) >= 0, "a price or a weight is negative")

    links = {link for i in weights for link in switch.request_links[i]}
    slots = {link: _memory_slots_a_pair(switch, link, pool) for link in links}
    covered = {}
    for i in weights:
        a_swap = sum(slots[link] for link in switch.request_links[i])
        covered[i] = Fraction(stated[i]) + price * a_swap / Fraction(switch.requests[i].q)
    require(all(covered.values()), "a type that has a weight is in neither inequality")

    total, exact = price * pool, True
    if own := {i: stated[i] for i in weights if stated[i]}:
        unpooled = _without_pool(switch, (pool,) * len(switch.links))
        bound, exact = check_witness(unpooled, own, entries.get("witness"))
        total += bound
    return SupportBound(total * max(Fraction(w) / covered[i] for i, w in weights.items()), exact)


def _memory_slots_a_pair(switch: Switch, link: int, pool: int) -> Fraction:
    """Return the least, over the memories that a link can be given, of memories/mean usable pairs.

    With no purification the mean is concave in the memories, so the least is at 1.
    """
    hardware = hardware_of(switch)
    most = min(hardware.widths[link], pool) if switch.supplies[link].successes else 1
    yields = []
    for given in range(1, most + 1):
        chances = exact_chances(hardware.chances(link, given).tolist())
        yields.append(sum((n * chance for n, chance in enumerate(chances)), Fraction(0)) / given)
    return 1 / max(yields)
