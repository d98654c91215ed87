"""Reading what a user's policy returned, and saying why it is illegal if it is."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from capacity.model import Switch, values
from capacity.support.arrays import Ints
from capacity.support.errors import InputError
from capacity.support.text import count, quote


class IllegalDecisionError(InputError):
    """A policy's decision breaks a rule. Only the loop knows the slot, which `in_slot` adds."""


def illegal(name: str, queues: Ints, pairs: Ints, cause: object) -> IllegalDecisionError:
    """Return the error for a decision that the policy `name` made on these queues and pairs."""
    given = f"given queues {quote(queues.tolist())} and pairs {quote(pairs.tolist())}"
    return IllegalDecisionError(f"policy {quote(name)}, {given}: {cause}")


def in_slot(error: BaseException, slot: int) -> BaseException:
    """Name the slot in which a policy failed. A policy's own exception keeps its type and text."""
    if isinstance(error, IllegalDecisionError):
        return InputError(f"slot {slot:,}: {error}")
    if isinstance(error, Exception) and not isinstance(error, InputError):
        error.add_note(f"The policy raised this in slot {slot:,}.")
    return error


def listed(chosen: object) -> object:
    """Run a generator now, so that an exception in it is not taken for an illegal decision."""
    is_list = isinstance(chosen, Iterable) and not isinstance(chosen, str | Mapping)
    return list(chosen) if is_list and getattr(chosen, "ndim", 1) else chosen  # type: ignore


def positions(switch: Switch, chosen: object) -> list[int]:
    """Read a list of request types, each by name or by position, as positions."""
    if not isinstance(chosen, list):
        raise InputError(f"it must return a list of request types, not {quote(chosen)}.")
    last, requests = len(switch.requests) - 1, []
    for entry in chosen:
        if isinstance(entry, str):
            requests.append(switch.request_index(entry))
        elif isinstance(entry, _WHOLE) and not isinstance(entry, bool) and 0 <= entry <= last:
            requests.append(int(entry))
        else:
            shown = quote(entry.item() if isinstance(entry, np.generic) else entry)
            raise InputError(f"a type is a name or a position from 0 to {last}, not {shown}.")
    return requests


_WHOLE = (int, np.integer)


def pairs_left(switch: Switch, requests: list[int], pairs: Ints) -> list[int]:
    """Check that a swap of each of `requests` is a matching. Return the pairs that it leaves."""
    if switch.max_swaps is not None and len(requests) > switch.max_swaps:
        raise InputError(f"it chose {len(requests)} swaps, and max_swaps = {switch.max_swaps}.")
    left: list[int] = pairs.tolist()
    spent = Counter(link for request in requests for link in switch.request_links[request])
    for link, needed in spent.items():
        if needed > left[link]:
            raise InputError(
                f"its choice {quote(requests)} is not a matching: it needs {count(needed, 'pair')} "
                f"on link {quote(switch.link_names[link])}, which holds {left[link]}."
            )
        left[link] -= needed
    return left


def discards(switch: Switch, given: object, requests: list[int], pairs: Ints) -> list[int]:
    """Read the pairs to discard by link, which must be among those that the swaps leave."""
    dropped = _by_link(switch, given, "discard")
    if any(dropped):
        left = pairs_left(switch, requests, pairs)
        for name, wanted, spare in zip(switch.link_names, dropped, left, strict=True):
            if wanted > spare:
                raise InputError(
                    f"it discards {count(wanted, 'pair')} on link {quote(name)}, which holds "
                    f"{spare} after the swaps."
                )
    return dropped


def allocation(switch: Switch, given: object, held: Ints) -> list[int]:
    """Read the memories by link, which must fit the pool and cover the pairs already `held`."""
    memories = _by_link(switch, given, "the answer of allocate")
    if sum(memories) > (switch.memories or 0):
        raise InputError(
            f"it allocates {sum(memories)} memories, and memories = {switch.memories}."
        )
    for name, quota, pairs in zip(switch.link_names, memories, held.tolist(), strict=True):
        if quota < pairs:
            raise InputError(
                f"it allocates {quota} to link {quote(name)}, which holds {count(pairs, 'pair')}. "
                "Each stored pair needs a memory, until a Decision discards it."
            )
    return memories


def sleep(given: object) -> float:
    """Read for how many slots a policy need not be called."""
    if not isinstance(given, int | float | np.integer | np.floating) or not given >= 0:
        raise InputError(f"sleep must be a number of slots, 0 or more, not {quote(given)}.")
    return float(given)


def _by_link(switch: Switch, given: object, what: str) -> list[int]:
    """Read a whole number for each link: a list in order, or a mapping from names."""
    links = len(switch.links)
    entries = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(entries, Mapping):
        named = {switch.link_index(name): entry for name, entry in entries.items()}
        entries = [named.get(link, 0) for link in range(links)]
    if isinstance(entries, str) or not isinstance(entries, Sequence) or len(entries) != links:
        raise InputError(
            f"{what} must have a number for each of the {count(links, 'link')}, or be a mapping "
            f"from their names, not {quote(entries)}."
        )
    return [
        int(entry)
        if isinstance(entry, _COUNTS) and entry >= 0
        else values.whole(entry, f"{what}, for link {quote(name)},", least=0)
        for name, entry in zip(switch.link_names, entries, strict=True)
    ]


# A comparison such as `age >= 5` may stand for a count of 0 or 1.
_COUNTS = (int, np.integer, np.bool_)
