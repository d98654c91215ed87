"""The switch file. This module checks its shape; the model checks its values."""

import json
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING, fields
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Any

import tomli_w

from capacity.files.documents import parse_document, require_format, table
from capacity.files.text import read_text, source_name
from capacity.model import Link, Network, Node, Purification, Request, Switch, hardware_of, values
from capacity.model.link import awaits_herald
from capacity.model.network import checks
from capacity.model.network.network import SWAPPINGS
from capacity.model.node import SWAP_KEYS
from capacity.model.request import checked_users
from capacity.model.settings import (
    LINK_KEYS,
    NEEDED_TO_PURIFY,
    NETWORK_KEYS,
    NODE_KEYS,
    PURIFICATION_KEYS,
    REQUEST_KEYS,
    SWITCH_KEYS,
)
from capacity.model.switch import require_size
from capacity.model.values import NameIndex
from capacity.model.vectors import require_switch
from capacity.support.errors import InputError, LimitError, choose, located
from capacity.support.output import PathLike, replacing
from capacity.support.text import quote

# The newest format. A switch is written in the earliest that can hold it: see `format_of`.
FORMAT = 3

# Room for the most request types that a switch may have, each written out with long names.
MAX_MEGABYTES = 16

_TOP_KEYS = ("format", "name", "links", "requests", "purification", *SWITCH_KEYS)
_NETWORK_TOP_KEYS = ("nodes", "q", "swap_fidelity", *NETWORK_KEYS)
_LINK_KEYS = (*LINK_KEYS, "between")
_REQUEST_KEYS = ("users", "each", "name", *REQUEST_KEYS, "routes", "max_hops")

# Refuses so many links, request types and users over all types, if they are too many.
_SizeCheck = Callable[[int, int, int], None]

# A [[requests]] table before it is expanded, and its `each`.
_Family = tuple[Request, int | None]


def load(source: PathLike) -> Switch:
    """Open a TOML or JSON switch file: a path, "-" for standard input, or "example:NAME"."""
    with located(source_name(source)):
        if isinstance(source, str) and source.startswith("example:"):
            return loads(example(source))
        return loads(read_text(source, MAX_MEGABYTES))


def loads(text: str) -> Switch:
    """Read a switch from the text of a TOML or JSON file."""
    return switch_from_document(parse_document(text))


def save(switch: Switch, path: PathLike) -> None:
    """Write a switch file that `load` reads back as an equal switch: JSON for .json, else TOML."""
    require_switch(switch)
    text = dumps(switch, as_json=Path(path).suffix.lower() == ".json")
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def dumps(switch: Switch, *, as_json: bool = False) -> str:
    """Return the text of a switch's file. Refuse one that would be too large for `load`."""
    document = switch_to_document(switch)
    document["requests"] = _as_one_family(document["requests"]) or document["requests"]
    if as_json:
        text = json.dumps(document, indent=2, ensure_ascii=False) + "\n"
    else:
        text = tomli_w.dumps(document)
    if len(text.encode()) > MAX_MEGABYTES * 2**20:
        raise LimitError(
            f"the switch file would be larger than the limit of {MAX_MEGABYTES} MB, so it could "
            "not be opened again. Shorten the names."
        )
    return text


def example_names() -> tuple[str, ...]:
    """Return the names of the switch files that come with the package."""
    names = (file.name for file in resources.files("capacity.examples").iterdir())
    return tuple(sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml")))


def example(name: str) -> str:
    """Return the text of an example, to start a switch file from."""
    known = choose(name.removeprefix("example:"), example_names(), "example")
    return resources.files("capacity.examples").joinpath(f"{known}.toml").read_text("utf-8")


def switch_from_document(document: object) -> Switch:
    """Build a switch from the tables and lists of its file."""
    require_format(document, FORMAT)
    is_network = _is_network(document)
    top_keys = _TOP_KEYS + (_NETWORK_TOP_KEYS if is_network else ())
    entries = table(document, top_keys, required=("links", "requests"))
    entries.pop("format", None)
    check_size: _SizeCheck = checks.require_size if is_network else require_size
    links = _links(entries.pop("links"), check_size)
    users = [link.name for link in links]
    if is_network:
        _require_no_null(document, SWAP_KEYS)
        entries["nodes"] = _nodes(entries.get("nodes", {}))
        users = [node.name for node in checks.all_nodes(entries["nodes"], links, {})]
    kind = "node" if is_network else "link"
    families = _families(entries.pop("requests"), users, kind, check_size)
    if is_network:
        _require_few_restricted(families, entries.get("swapping", "together"))
    requests = tuple(request for family in families for request in _expanded(*family))
    if "purification" in entries:
        with located("purification"):
            keys = table(entries["purification"], PURIFICATION_KEYS, required=NEEDED_TO_PURIFY)
        entries["purification"] = Purification(**keys)
    return (Network if is_network else Switch)(links, requests, **entries)


def _is_network(document: object) -> bool:
    """Tell whether any link has `between`, or the file has a key that only a network can have."""
    if not isinstance(document, dict):
        return False
    links = document.get("links")
    tables = links.values() if isinstance(links, dict) else ()
    has_ends = any(isinstance(keys, dict) and "between" in keys for keys in tables)
    return has_ends or any(key in document for key in ("nodes", *NETWORK_KEYS))


def switch_to_document(switch: Switch) -> dict[str, Any]:
    """Return the tables and lists of a switch's file, leaving defaults out."""
    document: dict[str, Any] = {"format": format_of(switch)} | _stated(switch)
    if switch.purification:
        document["purification"] = _stated(switch.purification)
    links = {keys.pop("name"): keys for keys in map(_stated, document.pop("links"))}
    requests = [_stated(request) for request in document.pop("requests")]
    # All or none are written short: TOML puts numbers before tables, which would reorder the links.
    if all(list(keys) == ["p"] for keys in links.values()):
        links = {name: keys["p"] for name, keys in links.items()}
    if isinstance(switch, Network):
        del document["nodes"]
        document |= _node_tables(switch.nodes)
    return document | {"links": links, "requests": requests}


def _node_tables(nodes: Sequence[Node]) -> dict[str, Any]:
    """Return the table of nodes, after the keys that are the same for all of them."""
    tables = {keys.pop("name"): keys for keys in map(_stated, nodes)}
    common = {}
    for key in SWAP_KEYS:
        if len({getattr(node, key) for node in nodes}) == 1 and getattr(nodes[0], key) is not None:
            common[key] = getattr(nodes[0], key)
            for keys in tables.values():
                del keys[key]
    return common | {"nodes": tables}


def format_of(switch: Switch) -> int:
    """Return the earliest format that can hold the switch."""
    if isinstance(switch, Network) or _needs_format_3(switch):
        return 3
    return 2 if _needs_format_2(switch) else 1


def _needs_format_3(switch: Switch) -> bool:
    """Tell whether a switch has anything that a reader of format 2 would refuse."""
    return (
        any(awaits_herald(link) or link.dephasing is not None for link in switch.links)
        or any(request.swap_fidelity < 1 for request in switch.requests)
        or (switch.memories is not None and hardware_of(switch).keeps_pairs)
    )


def _needs_format_2(switch: Switch) -> bool:
    """Tell whether a switch has anything that a reader of format 1 would refuse."""
    links = switch.links
    return (
        hardware_of(switch).mentions_storage
        or any(link.period is not None or link.rounds is not None for link in links)
        or (switch.purification is not None and switch.purification.stage != "before")
        or (switch.memories is not None and any(link.most_pairs > 1 for link in links))
    )


def _nodes(entries: object) -> list[Node]:
    if not isinstance(entries, dict):
        raise InputError(
            f"nodes must be a table, such as {{ delft = {{ q = 0.9 }} }}, not {quote(entries)}."
        )
    checks.require_size(0, 0, 0, len(entries))
    nodes = []
    for name, entry in entries.items():
        with located(f"node {quote(name)}"):
            keys = _part(entry, NODE_KEYS)
        nodes.append(Node(name, **keys))
    return nodes


def _links(entries: object, check_size: _SizeCheck) -> tuple[Link, ...]:
    if not isinstance(entries, dict) or not entries:
        raise InputError(f"links must be a table, such as {{ alice = 0.7 }}, not {quote(entries)}.")
    check_size(len(entries), 0, 0)
    links = []
    for name, entry in entries.items():
        with located(f"link {quote(name)}"):
            keys = _part(entry, _LINK_KEYS) if isinstance(entry, dict) else {"p": entry}
        links.append(Link(name, **keys))
    return tuple(links)


def _families(
    entries: object, users: list[str], kind: str, check_size: _SizeCheck
) -> list[_Family]:
    listed = values.sequence(entries, "requests", "[[requests]] tables")
    check_size(0, len(listed), 0)
    index = NameIndex(users, kind)
    families, types, users_in_all = [], 0, 0
    for number, entry in enumerate(listed, 1):
        with located(f"request {number}"):
            keys = _part(entry, _REQUEST_KEYS, required=("users",))
            if isinstance(keys["users"], str) and keys["users"].strip().casefold() == "all":
                keys["users"] = users
            named = checked_users(keys["users"])
            with located("users"):
                keys["users"] = [users[index[user]] for user in named]
            each = _group_size(keys.pop("each"), len(named)) if "each" in keys else None
            members = math.comb(len(named), each or len(named))
            types, users_in_all = types + members, users_in_all + members * (each or len(named))
            check_size(0, types, users_in_all)
            if "routes" in keys and members > 1:
                raise InputError("routes is for one pair of users, so it cannot go with each.")
            if "name" in keys and each:
                values.short_name(keys["name"], "name")
            families.append((Request(**keys), each))
    return families


def _require_few_restricted(families: Sequence[_Family], swapping: object) -> None:
    """Refuse too many requests with listed routes now, since building them all takes seconds."""
    is_together = choose(swapping, SWAPPINGS, "swapping") == "together"
    sizes = (
        math.comb(len(request.users), each or len(request.users))
        for request, each in families
        if is_together or request.max_hops
    )
    checks.require_few_restricted(sum(sizes))


def _part(entry: object, keys: tuple[str, ...], required: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read a link's or a request's table, knowing that TOML files a late top-level key under it."""
    stated = entry if isinstance(entry, dict) else {}
    for key in stated:
        if key in SWAP_KEYS and "between" in stated:
            raise InputError(f"{key} belongs to a node. Move it under [nodes], or to the top.")
        if key in (*SWITCH_KEYS, *NETWORK_KEYS) and key not in keys:
            raise InputError(f"{key} belongs to the whole switch. Move it to the top of the file.")
        if key in REQUEST_KEYS and key not in keys:
            raise InputError(f"{key} belongs to a request. Move it under [[requests]].")
    _require_no_null(entry, set(keys) - {"name", "rate"})
    return table(entry, keys, required)


def _require_no_null(entry: object, keys: Collection[str]) -> None:
    """The defaults are those of perfect hardware, so a lost value must not fall back on one."""
    for key, value in entry.items() if isinstance(entry, dict) else ():
        if value is None and key.strip().casefold() in keys:
            raise InputError(f"{quote(key)} is null. Give it a value, or leave it out.")


def _group_size(each: object, users: int) -> int:
    if (size := values.whole(each, "each")) > users:
        raise InputError(f"each must be from 1 to the {users} users listed, not {size}.")
    return size


def _expanded(request: Request, each: int | None) -> list[Request]:
    if each is None:
        return [request]
    return [
        request._renamed(users, request.name and f"{request.name}:{'-'.join(users)}")
        for users in combinations(request.users, each)
    ]


def _as_one_family(requests: list[dict[str, Any]]) -> list[dict[str, Any]] | None:
    """Write the requests as one table with `each`, if that would expand to exactly these."""
    users = list(dict.fromkeys(user for request in requests for user in request["users"]))
    each = len(requests[0]["users"])
    if len(requests) == 1 or len(requests) != math.comb(len(users), each):
        return None
    shared = {key: value for key, value in requests[0].items() if key not in ("users", "name")}
    members = ({"users": group, "name": "-".join(group)} for group in combinations(users, each))
    if requests != [member | shared for member in members]:
        return None
    return [{"users": users, "each": each} | shared]


def _stated(part: Link | Node | Request | Purification | Switch) -> dict[str, Any]:
    return {
        field.name: getattr(part, field.name)
        for field in fields(part)
        if field.default is MISSING or getattr(part, field.name) != field.default
    }
