"""What a switch's description works out to."""

import numpy as np

from capacity.analysis.describe_result import Description, LinkSummary
from capacity.model import Switch, hardware_of
from capacity.model.vectors import require_switch


def describe(switch: Switch) -> Description:
    """Work out each link's p, purification and storage, and each type's rate and fidelity."""
    require_switch(switch)
    links = tuple(_summary(switch, link) for link in range(len(switch.links)))
    fidelities = np.array([delivery.fidelity for delivery in hardware_of(switch).deliveries])
    return Description(links, switch.request_names, switch.q, switch.rates, switch, fidelities)


def _summary(switch: Switch, link: int) -> LinkSummary:
    supply, storage = switch.supplies[link], hardware_of(switch).storages[link]
    return LinkSummary(
        name=switch.link_names[link],
        p=float(switch.p[link]),
        mean_pairs=supply.mean,
        rounds=supply.rounds,
        pair_yield=supply.pair_yield,
        fidelity=supply.fidelity,
        problem=supply.problem,
        buffer=storage.buffer,
        lifetime=storage.lifetime,
        cutoff=storage.cutoff,
        coherence=storage.coherence,
    )
