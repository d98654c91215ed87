"""What a switch's description works out to."""

from capacity.analysis.describe_result import Description, LinkSummary
from capacity.model import Switch
from capacity.model.vectors import require_switch


def describe(switch: Switch) -> Description:
    """Work out each link's p and purification, and each request type's rate a slot."""
    require_switch(switch)
    links = tuple(
        LinkSummary(name, p, each.mean, each.rounds, each.pair_yield, each.fidelity, each.problem)
        for name, p, each in zip(switch.link_names, switch.p.tolist(), switch.supplies, strict=True)
    )
    return Description(links, switch.request_names, switch.q, switch.rates, switch)
