"""What a network refuses, and how the names in its description are resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from capacity.model.link import UNLIMITED, Link
from capacity.model.network.graph import Graph
from capacity.model.node import Node
from capacity.model.purification import Purification
from capacity.model.request import Request
from capacity.model.values import NameIndex, look_alikes
from capacity.support.errors import InputError, LimitError, located, suggestion
from capacity.support.text import count, quote

MAX_NODES = 2_000
MAX_LINKS = 5_000
MAX_REQUESTS = 200_000  # Every pair of 632 nodes.
MAX_USERS_IN_ALL = 600_000
MAX_ROUTES_IN_ALL = 50_000


def require_size(links: int, requests: int, users_in_all: int, nodes: int = 0) -> None:
    """Refuse a network that passes a limit on its size. It need not have been built."""
    for size, limit, noun in (
        (nodes, MAX_NODES, "node"),
        (links, MAX_LINKS, "link"),
        (requests, MAX_REQUESTS, "request type"),
        (users_in_all, MAX_USERS_IN_ALL, "user"),
    ):
        if size > limit:
            where = " over all its request types" if noun == "user" else ""
            raise LimitError(f"the network has {count(size, noun)}{where}; the limit is {limit:,}.")


def require_few_restricted(requests: int) -> None:
    """Refuse so many requests that need listed routes, if one route each would be too many."""
    if requests > MAX_ROUTES_IN_ALL:
        raise LimitError(
            f"{requests:,} request types need a list of routes; the limit is "
            f"{MAX_ROUTES_IN_ALL:,} routes in all. Ask for fewer, or give the network "
            'swapping = "stepwise" and no max_hops.'
        )


def all_nodes(
    listed: Sequence[Node], links: Sequence[Link], defaults: Mapping[str, Any]
) -> tuple[Node, ...]:
    """Return the nodes listed and then the others that links name, with `defaults` filled in."""
    index = NameIndex([node.name for node in listed], "node")
    linked, unlisted = set(), dict[str, str]()
    for link in links:
        if link.between is None:
            raise InputError(
                f"link {quote(link.name)} has no between. In a network every link names its two "
                'nodes, as between = ["delft", "utrecht"].'
            )
        for end in link.between:
            if (position := index.find(end)) is None:
                unlisted.setdefault(end.casefold(), end)
            linked.add(position)
    # A list of every node may hold one that has no link. In a partial list, that is a slip.
    for position, node in enumerate(listed):
        if unlisted and position not in linked:
            hint = suggestion(node.name, list(unlisted.values()))
            raise InputError(f"nodes lists {quote(node.name)}, which no link names. {hint}")
    require_size(0, 0, 0, len(listed) + len(unlisted))
    for one, other in look_alikes([*(node.name for node in listed), *unlisted.values()]):
        if index.find(other) is None:
            raise InputError(
                f"the nodes {quote(one)} and {quote(other)} look like one. Spell them alike, or "
                "list both under [nodes]."
            )
    nodes = (*listed, *map(Node, unlisted.values()))
    if shared := {node.name for node in nodes} & {link.name for link in links}:
        raise InputError(f"a node and a link are both named {quote(min(shared))}. Rename one.")
    return tuple(
        replace(node, **{key: each for key, each in defaults.items() if getattr(node, key) is None})
        for node in nodes
    )


def check_storage(links: Sequence[Link], min_fidelity: float | None) -> None:
    """Refuse the keys that contradict `stepwise`, whose memories are perfect and unlimited."""
    # Decay alone changes no rate, but with `min_fidelity` it sets a cutoff.
    decay = () if min_fidelity is None else ("coherence", "dephasing")
    for link in links:
        for key in ("buffer", "lifetime", "cutoff", *decay):
            if (value := getattr(link, key)) not in (None, UNLIMITED):
                cause = " with min_fidelity" if key in decay else ""
                raise InputError(
                    f"link {quote(link.name)} has {key} = {quote(value)}{cause}, and "
                    'swapping = "stepwise" assumes perfect, unlimited memories. '
                    f'Leave {key} out, or use swapping = "together".'
                )


def check_purification(purification: Purification | None) -> None:
    """Refuse purification after the swap, whose batches could mix pairs from several routes."""
    if purification is not None and purification.stage != "before":
        raise InputError(
            'a network purifies only its links\' pairs, so it takes no stage = "after". '
            'Use stage = "before".'
        )


def check_request(request: Request) -> None:
    """Refuse what only a switch's request may have, and limits that a request cannot use."""
    for key in ("q", "swap_fidelity"):
        if getattr(request, key) != 1:
            raise InputError(
                f"in a network, {key} belongs to the nodes that swap. Give it under nodes, or once "
                "for the whole network."
            )
    if len(request.users) < 2:
        raise InputError("users names one node. A request in a network needs two or more.")
    if len(request.users) > 2 and (request.routes or request.max_hops):
        key = "routes" if request.routes else "max_hops"
        raise InputError(f"{key} is only for a request between two users. Leave it out.")


def stated_paths(
    request: Request, index: NameIndex, graph: Graph
) -> tuple[tuple[int, ...], ...] | None:
    """Return a request's `routes` as positions, each from its first user to its second."""
    if request.routes is None:
        return None
    users, paths = [index[user] for user in request.users], []
    for number, names in enumerate(request.routes, 1):
        with located(f"route {number}"):
            path = tuple(index[name] for name in names)
            if {path[0], path[-1]} != set(users):
                first, second = map(quote, request.users)
                raise InputError(
                    f"it runs from {quote(names[0])} to {quote(names[-1])}. List every node from "
                    f"{first} to {second}."
                )
            for place, node in enumerate(path):
                if node in path[:place]:
                    raise InputError(f"it visits {quote(names[place])} twice, so it is not a path.")
            for place, (one, other) in enumerate(pairwise(path)):
                if other not in graph.neighbours[one]:
                    raise InputError(
                        f"no link joins {quote(names[place])} and {quote(names[place + 1])}, so it "
                        "is not a path. List every node on the way."
                    )
            if request.max_hops is not None and len(path) - 1 > request.max_hops:
                raise InputError(
                    f"it has {len(path) - 1} hops, and max_hops = {request.max_hops}. "
                    "Leave one of the two out."
                )
            paths.append(path if path[0] == users[0] else path[::-1])
    return tuple(paths)


def check_centre(users: Sequence[int], graph: Graph, *, stepwise: bool) -> None:
    """Refuse three or more users who need a listed route, if only a tree could join them."""
    if graph.can_join(users) and not graph.centres(users):
        model = "under min_fidelity or purification" if stepwise else 'with swapping = "together"'
        remedy = "Leave that key out" if stepwise else 'Use swapping = "stepwise"'
        raise InputError(
            f"{model}, three or more users must all be neighbours of one node, and these are "
            f"not. {remedy}."
        )
