"""How a block is written in a certificate. docs/certificates.md has the format."""

from typing import Any

from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.holdings import holdings_of


def block_entry(block: Block) -> dict[str, Any]:
    """Describe a block's model, and list the holdings by which its states are numbered."""
    views = [
        {
            "link": link,
            "buffer": view.buffer,
            "cutoff": view.cutoff,
            "generous": view.generous,
            "holdings": holdings_of(view).held,
        }
        for link, view in zip(block.links, block.design.views, strict=True)
    ]
    return {"stride": block.design.stride, "views": views}
