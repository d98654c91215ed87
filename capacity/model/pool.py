"""A switch whose links share a pool of memories, rewritten so that each has memories of its own."""

from collections.abc import Sequence
from dataclasses import replace

from capacity.model.link import MAX_BUFFER
from capacity.model.switch import Switch, hardware_of


def without_pool(switch: Switch, buffers: Sequence[int]) -> Switch:
    """Return the switch with no `memories`, and with at most buffers[j] memories on link j.

    Links and types keep their positions. The rounds of purification and the cutoffs were chosen for
    the switch as it is, so they are stated, and stay the same.
    """
    hardware, links = hardware_of(switch), []
    for j, (link, most) in enumerate(zip(switch.links, buffers, strict=True)):
        storage = hardware.storages[j]
        buffer = min(most, storage.buffer or most)  # A buffer of None is unlimited.
        links.append(
            replace(
                link,
                buffer=buffer if buffer <= MAX_BUFFER else "unlimited",
                cutoff=None if storage.cutoff is None else f"{storage.cutoff} slots",
                rounds=hardware.links[j].rounds,
            )
        )
    return replace(switch, links=tuple(links), memories=None, min_fidelity=None)
