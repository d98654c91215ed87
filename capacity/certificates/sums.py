"""Upper bounds on h(w) that are sums of others: h is subadditive, and rises with w."""

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from capacity.certificates.checks import SupportBound, require, with_underflow
from capacity.certificates.pool import CheckWitness
from capacity.certificates.reading import read_indices, read_keys, read_list, read_numbers
from capacity.files.documents import table
from capacity.model import Switch


def sum_bound(
    check_witness: CheckWitness, switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]
) -> SupportBound:
    """Bound h(weights) by adding up the entry's `cuts`, each with its own weights and witness.

    Their sum is g·λ ≤ total, so h ≤ t·total for the least t with t·g ≥ weights.
    """

    def checked_cut(item: object) -> tuple[dict[int, float], SupportBound]:
        required = ("requests", "weights")
        cut = table(item, (*required, "witness"), required)
        requests = read_indices(cut["requests"], "requests", len(switch.requests))
        stated = read_numbers(cut["weights"], "weights", len(requests))
        require(min(stated, default=0) >= 0, "a weight is negative")
        listed = zip(requests, stated, strict=True)
        own = {i: w for i, w in listed if w and not switch.why_unservable(i)}
        nothing = SupportBound(Fraction(0))
        return own, check_witness(switch, own, cut.get("witness")) if own else nothing

    cuts = read_list(read_keys(entry, "cuts")["cuts"], "cuts", checked_cut)
    covered: dict[int, Fraction] = defaultdict(Fraction)
    for own, _ in cuts:
        for i, weight in own.items():
            covered[i] += Fraction(weight)
    require(all(covered[i] for i in weights), "a type that has a weight is in none of the cuts")
    multiple = max(Fraction(w) / covered[i] for i, w in weights.items())
    # A cut may weigh other types far more than these, so each has its own allowance.
    total = sum(with_underflow(found, own) for own, found in cuts)
    return SupportBound(multiple * total, all(found.exact for _, found in cuts))
