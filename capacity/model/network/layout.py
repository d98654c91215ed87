"""Where to draw each node: at its coordinates, or else near its neighbours.

A node without coordinates is placed by stress majorisation (Gansner, Koren and North 2004), which
makes distances on the page as like as it can to distances in hops.
"""

from collections import defaultdict

import numpy as np
import rustworkx
from numpy.typing import NDArray

from capacity.model.network.network import Network
from capacity.support.arrays import Bools, Floats

Places = NDArray[np.complex128]

# A step costs nodes², so a large network gets fewer: about a second's worth.
_MOST_STEPS, _FEWEST_STEPS, _WORK = 400, 10, 4e7
# How far nodes are moved from their start, in hops. A small network tries each, since the stress
# has local minima, such as a twisted ring.
_SHAKES, _SMALL = (0.1, 1.0, -1.0, 2.0, -2.0), 60


def node_positions(network: Network) -> Floats:
    """Return a row (x, y) for each node, with north up. Draw both axes to the same scale.

    The rows fit in the unit square, and are the same on every call.
    """
    points = _projected(network)
    known: Bools = ~np.isnan(points[:, 0] + points[:, 1])
    if len(np.unique(points[known], axis=0)) < 2:  # One place fixes no scale.
        known[:] = False
    if not known.all():
        points = _completed(points, known, _hops(network))
    points = points - points.min(axis=0)
    return _separated(points / points.max())


def link_curves(network: Network, points: Floats) -> list[Floats]:
    """Return each link's line, as rows (x, y). Links between the same two nodes bow apart."""
    parallel = defaultdict(list)
    for link, ends in enumerate(network.link_ends):
        parallel[min(ends), max(ends)].append(link)
    along, curves = np.linspace(0, 1, 13)[:, None], {}
    for (one, other), links in parallel.items():
        chord = points[other] - points[one]
        for place, link in enumerate(links):
            bow = (place - (len(links) - 1) / 2) / len(links) * np.array([-chord[1], chord[0]])
            curves[link] = points[one] + along * chord + along * (1 - along) * bow
    return [curves[link] for link in range(len(network.links))]


def _projected(network: Network) -> Floats:
    """Return the equirectangular projection about the nodes' middle; NaN where one has no place."""
    degrees = np.array([(node.longitude, node.latitude) for node in network.nodes], dtype=float)
    east, north = np.radians(degrees).T
    known = ~np.isnan(east + north)
    if not known.any():
        return degrees
    # Angles from the circular mean keep a network that crosses the date line in one piece.
    middle = np.angle(np.exp(1j * east[known]).sum())
    from_middle = (east - middle + np.pi) % (2 * np.pi) - np.pi
    return np.column_stack([from_middle * np.cos(north[known].mean()), north])


def _hops(network: Network) -> Floats:
    """Return the hops between each two nodes. Unconnected ones are a little further than any."""
    graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(network.nodes)))
    graph.add_edges_from_no_data(list(network.link_ends))
    hops = rustworkx.distance_matrix(graph, parallel_threshold=len(network.nodes) + 1)
    hops[hops == 0] = hops.max() + 1
    np.fill_diagonal(hops, 0)
    return hops


def _completed(points: Floats, known: Bools, hops: Floats) -> Floats:
    """Place the nodes that are not `known`, leaving the others where they are."""
    if known.any():
        fixed, between = points[known], hops[np.ix_(known, known)]
        apart = np.linalg.norm(fixed[:, None] - fixed, axis=2)
        fixed = fixed / np.median(apart[apart > 0] / between[apart > 0])  # Now a hop is about 1.
        start = fixed[hops[:, known].argmin(axis=1)]
        start[known] = fixed
    else:
        start = _classical_scaling(hops)
    # As complex numbers. Nodes that start at one point could never part, so each is moved a little.
    moves = np.where(known, 0, _spiral(len(hops)))
    shakes = _SHAKES if len(hops) <= _SMALL else _SHAKES[:1]
    layouts = [_majorised(start @ [1, 1j] + shake * moves, known, hops) for shake in shakes]
    places = min(layouts, key=lambda layout: round(_stress(layout, hops), 2))
    return np.column_stack([places.real, places.imag])


def _stress(places: Places, hops: Floats) -> float:
    """Sum the squares of the distances' relative errors."""
    apart = np.abs(places[:, None] - places)
    return float(((apart[hops > 0] / hops[hops > 0] - 1) ** 2).sum())


def _majorised(places: Places, known: Bools, hops: Floats) -> Places:
    """Move the nodes that are not `known` to a local minimum of the stress, in place."""
    free = np.flatnonzero(~known)
    wanted = hops[free]
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    for _ in range(int(np.clip(_WORK / wanted.size, _FEWEST_STEPS, _MOST_STEPS))):
        offsets = places[free, None] - places
        ideal = places + wanted * offsets / np.maximum(np.abs(offsets), 1e-9)
        # All move at once, so a whole step could swing to and fro.
        places[free] += 0.8 * ((weights * ideal).sum(axis=1) - places[free])
    return places


def _classical_scaling(distances: Floats) -> Floats:
    """Return the plane points whose inner products best match these distances (Torgerson 1952)."""
    products = -(distances**2) / 2
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    sizes, vectors = np.linalg.eigh(products)
    points: Floats = vectors[:, :-3:-1] * np.sqrt(np.maximum(sizes[:-3:-1], 0))
    return points * np.where(points[0] > 0, -1, 1)  # An eigenvector's sign is arbitrary.


def _separated(points: Floats) -> Floats:
    """Move nodes that are at one place a little apart, so that each can be seen."""
    _, place, sharing = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    shift = np.where(sharing[place.ravel()] > 1, 0.01 * _spiral(len(points)), 0)
    moved: Floats = points + np.column_stack([shift.real, shift.imag])
    return moved.clip(0, 1)


def _spiral(size: int) -> Places:
    """Return points of the unit circle, each a golden angle from the last."""
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(size)
    return np.asarray(np.exp(1j * angles))
