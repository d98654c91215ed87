"""Networks whose capacities are known. Nodes are named by number, and link "u-v" joins u and v.

Every builder takes `Network`'s options, such as swapping="stepwise". Rates are 1.
"""

from dataclasses import replace

from benchmarks.networks import grid_edges, mesh, numbered
from capacity import Network, Node, Request

__all__ = ["chain", "diamond", "dumbbell", "grid", "mesh", "numbered", "star"]


def chain(links, p=0.9, q=0.6, **options):
    return numbered({(k, k + 1): p for k in range(links)}, [(0, links)], q, **options)


def diamond(p=0.5, q=0.9, **options):
    return numbered(dict.fromkeys([(0, 1), (0, 2), (1, 3), (2, 3)], p), [(0, 3)], q, **options)


def grid(requests=((0, 8),), size=3, p=0.6, q=0.9, **options):
    return numbered(dict.fromkeys(grid_edges(size), p), requests, q, **options)


def dumbbell(q=0.8, **options):
    links = {(0, 2): 0.9, (1, 2): 0.8, (2, 3): 0.7, (3, 4): 0.9, (3, 5): 0.6}
    return numbered(links, [(0, 4), (1, 5)], q, **options)


def star(switch, **options):
    """The network of a switch whose types share one q and one swap_fidelity."""
    ((q, swap_fidelity),) = {(each.q, each.swap_fidelity) for each in switch.requests}
    return Network(
        [replace(link, between=("hub", f"at {link.name}")) for link in switch.links],
        [
            Request([f"at {user}" for user in each.users], rate=each.rate, name=each.name)
            for each in switch.requests
        ],
        nodes=[Node("hub", q, max_swaps=switch.max_swaps, swap_fidelity=swap_fidelity)],
        q=0,
        slot=switch.slot,
        purification=switch.purification,
        min_fidelity=switch.min_fidelity,
        **options,
    )
