"""The hardware on which earlier releases gave wrong answers, which saved files may still hold."""

import math

from capacity.model.link import Link, tries_of
from capacity.model.supply import UNDERFLOWED, Supply
from capacity.model.switch import Switch, hardware_of


def correction_for(switch: Switch) -> str | None:
    """Say what an earlier release may have got wrong about this switch, if anything."""
    corrections = map(_correction, hardware_of(switch).links, switch.supplies)
    return next(filter(None, corrections), None)


def _correction(link: Link, supply: Supply) -> str | None:
    tries = tries_of(link)
    if not math.isclose(tries, round(tries), rel_tol=1e-14):
        return (
            f"the period of link {link.name} does not divide the slot, and its chance of a pair "
            "was overstated"
        )
    if link.pairs is None and link.most_pairs < link.channels:
        return (
            f"link {link.name} has fewer memories than channels, and all its channels may have "
            "been counted"
        )
    if supply.distribution[-1] == UNDERFLOWED:
        return f"link {link.name} has a chance too small for a double, which was taken for 0"
    return None
