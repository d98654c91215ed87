"""The soak study's families of networks. Each is a function of a seed.

The small ones are files, which the brute force reads too. Their p are never equal, so that there is
no doubt about which routes are best.
"""

from copy import deepcopy
from itertools import combinations, pairwise

import numpy as np
from numpy.random import Generator

from benchmarks.networks import grid_edges, numbered
from benchmarks.soak.pairwise import Document
from capacity import Network

_STORAGE = (
    {},
    {"buffer": 1},
    {"buffer": 2},
    {"buffer": "unlimited"},
    {"lifetime": "3 slots"},
    {"cutoff": "1 slot"},
)


def small_network(swapping: str, seed: int) -> Document:
    """Up to 6 nodes, with parallel and dead links, every restriction, and each key of a link."""
    rng = np.random.default_rng([7, swapping == "stepwise", seed])
    theme = rng.choice(["plain", "channels", "stored", "floor", "purified"])
    roomy = swapping == "stepwise" or theme == "plain"  # The brute force can take more links.
    names = [f"n{k}" for k in range(rng.integers(3, 7 if roomy else 5))]
    ends = [(names[rng.integers(k)], names[k]) for k in range(1, len(names))]
    most = 9 if swapping == "stepwise" else 7 if roomy else 4
    for _ in range(rng.integers(most - len(ends) + 1)):
        ends.append(tuple(rng.choice(names, 2, replace=False).tolist()))
    document: Document = {"swapping": swapping, "slot": "100 us"}
    document["nodes"] = {name: _node(rng, theme) for name in names}
    rare = theme in ("plain", "channels") and rng.random() < 0.4
    scale = 10 ** -rng.uniform(0, 5) if rare else 1.0
    chances = scale * (
        10 ** -rng.uniform(0, 2, len(ends)) if rare else rng.uniform(0.15, 1, len(ends))
    )
    document["links"] = {
        f"l{j}": {"between": list(pair), **_link(rng, p, theme, swapping)}
        for j, (pair, p) in enumerate(zip(ends, chances.tolist(), strict=True))
    }
    if theme == "floor":
        document["min_fidelity"] = rng.uniform(0.6, 0.9)
    if theme == "purified":
        protocol = str(rng.choice(["dejmps", "bbpssw"]))
        document["purification"] = {"protocol": protocol, "target": rng.uniform(0.7, 0.9)}
    if rng.random() < 0.25:
        document["max_routes"] = int(rng.integers(1, 4))
    any_tree = swapping == "stepwise" and theme not in ("floor", "purified")
    document["requests"] = [_request(rng, ends, any_tree) for _ in range(rng.integers(1, 4))]
    return document


def _node(rng: Generator, theme: str) -> Document:
    keys = {"q": float(rng.choice([0, 1, rng.uniform(0.2, 1)], p=[0.08, 0.12, 0.8]))}
    if rng.random() < 0.25:
        keys["max_swaps"] = int(rng.choice([1, 1, 2]))
    if theme in ("floor", "purified") and rng.random() < 0.4:
        keys["swap_fidelity"] = rng.uniform(0.95, 1)
    return keys


def _link(rng: Generator, p: float, theme: str, swapping: str) -> Document:
    keys: Document = {"p": p * (rng.random() > 0.04)}
    if rng.random() < 0.2:
        keys = {"length": f"{-50 * np.log10(p) / 2} km", "efficiency": p**0.5}
    if rng.random() < 0.3:
        keys |= [{"attempts": 3}, {"period": "0.4 slots"}, {"period": "2 slots"}][rng.integers(3)]
    if theme == "channels" and rng.random() < 0.2:
        keys = {"pairs": [1 - p, p / 4, 3 * p / 4]}
    elif theme == "channels" or (theme != "plain" and rng.random() < 0.15):
        keys["channels"] = int(rng.integers(1, 4 if theme == "channels" else 3))
    if theme == "stored":
        keys |= _STORAGE[rng.integers(len(_STORAGE)) if swapping == "together" else 3]
    if theme == "floor":
        keys["fidelity"] = rng.uniform(0.88, 1)
        if swapping == "together":
            keys |= {"cutoff": f"{rng.integers(2)} slots", "coherence": "60 slots"}
            keys |= {"dephasing": "40 slots"} if rng.random() < 0.3 else {}
    if theme == "purified":
        rounds = int(rng.integers(2))
        keys |= {"fidelity": rng.uniform(0.88, 1), "rounds": rounds}
        keys["channels"] = int(rng.integers(1, 3)) + rounds
    return keys


def _request(rng: Generator, ends: list, any_tree: bool) -> Document:
    """Two users, perhaps with a restriction; or three, who have a common neighbour if they must."""
    names = sorted(set().union(*ends))
    centre = str(rng.choice(names))
    near = sorted(set().union(*(pair for pair in ends if centre in pair)))
    if rng.random() < 0.2 and len(pool := names if any_tree else near) > 2:
        return {"users": rng.choice(pool, 3, replace=False).tolist()}
    users = rng.choice(names, 2, replace=False).tolist()
    request: Document = {"users": users}
    if rng.random() < 0.15:
        request["max_hops"] = int(rng.integers(1, 4))
    elif rng.random() < 0.2:
        others = [name for name in names if name not in users]
        inner = (rng.permutation(others)[: rng.integers(3)].tolist() for _ in range(6))
        walks = {(users[0], *each, users[1]) for each in inner}
        joined = list(map(set, ends))
        if paths := [
            list(w) for w in sorted(walks) if all({*hop} in joined for hop in pairwise(w))
        ]:
            request["routes"] = paths
    return request


def neighbour(document: Document, rng: Generator) -> Document:
    """Return the same network but for one change, which may make it better or worse."""
    changed = deepcopy(document)
    node = changed["nodes"][rng.choice(list(changed["nodes"]))]
    link = changed["links"][rng.choice(list(changed["links"]))]
    request = changed["requests"][rng.integers(len(changed["requests"]))]
    edit = rng.integers(6)
    if edit == 0:
        node["q"] = rng.uniform(0.2, 1)
    elif edit == 1 and node.pop("max_swaps", None) is None:
        node["max_swaps"] = 1
    elif edit == 2 and (key := "p" if "p" in link else "efficiency") in link:
        link[key] = min(1.0, link[key] * rng.uniform(0.5, 2))
    elif edit == 3:
        ends = rng.choice(list(changed["nodes"]), 2, replace=False).tolist()
        changed["links"]["new"] = link | {"between": ends}
    elif edit == 4 and not (request.pop("routes", None) or request.pop("max_hops", None)):
        changed["max_routes"] = 1 if changed.get("max_routes", 16) > 1 else 16
    elif edit == 5:
        changed["nodes"] = {name: keys | {"q": 1.0} for name, keys in changed["nodes"].items()}
    return changed


def large_network(seed: int) -> Network:
    """A grid of 16 to 36 nodes with a few requests, in either model, too large to list."""
    rng = np.random.default_rng([8, seed])
    size, middle = int(rng.integers(4, 7)), rng.uniform(-5, 0)
    links = {edge: 10 ** (middle - rng.random()) for edge in grid_edges(size)}
    pairs = list(combinations(range(size * size), 2))
    requests = [pairs[k] for k in rng.choice(len(pairs), rng.integers(1, 9), replace=False)]
    swapping = str(rng.choice(["together", "stepwise"], p=[0.7, 0.3]))
    network = numbered(links, requests, rng.uniform(0.3, 1), swapping=swapping)
    options = [{}, {"channels": 5}, {"max_swaps": 1}, {"buffer": "unlimited"}, {"max_routes": 2}]
    if swapping == "together":
        options.append({"lifetime": f"{10**-middle * 3} slots", "max_routes": 3})
    return network.with_settings(options[rng.integers(len(options))])
