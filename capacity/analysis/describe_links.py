"""The parts of `describe` that check a link against physics: its loss, and its timing."""

import math

from capacity.model import Link, Switch, hardware_of, units
from capacity.model.cautions import heralding_note
from capacity.model.link import fibre_decibels, tries_of
from capacity.support.text import (
    columns,
    count,
    paragraph,
)

_MOST_NOTES = 5


def loss_table(switch: Switch) -> str:
    """Tabulate each link budget in dB, part by part; or return nothing if no link has one."""
    links = [link for link in switch.links if link.p is None and link.pairs is None]
    if not links:
        return ""
    rows = [[link.name, *(parts := _decibels(link)), sum(parts)] for link in links]
    table = columns(["link", "fibre (dB)", "loss (dB)", "efficiency (dB)", "total (dB)"], rows)
    if not any(all(_decibels(link)[:2]) for link in links):
        return table
    note = "Note: loss is added to the fibre's. If it is a measured total, leave out the length."
    return f"{table}\n{paragraph(note)}"


def timing_notes(switch: Switch) -> str:
    """Name the links whose tries outlast a slot, or cannot be as quick as they are said to be."""
    notes = map(_slow_note, hardware_of(switch).links)
    found = [f"Note: {note}." for note in notes if note]
    if (others := len(found) - _MOST_NOTES) > 0:
        found[_MOST_NOTES:] = [f"There are such notes on {count(others, 'more link')}."]
    return "\n".join(filter(None, [heralding_note(switch), *map(paragraph, found)]))


def _decibels(link: Link) -> tuple[float, float, float]:
    efficiency = 1.0 if link.efficiency is None else link.efficiency
    missed = abs(10 * math.log10(efficiency)) if efficiency else math.inf
    return fibre_decibels(link), units.LOSS.read(link.loss or "0 dB", "loss"), missed


def _slow_note(link: Link) -> str | None:
    tries = tries_of(link)
    if tries < 1 - 1e-9:
        return (
            f"one try on link {link.name} outlasts a slot, and {tries:.3g} of a try counts in each"
        )
    return None
