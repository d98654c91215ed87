"""The parts of `describe` that check a link against physics: its loss, and its timing."""

import math

from capacity.model import Link, Switch, hardware_of, units
from capacity.model.link import fibre_decibels, tries_of
from capacity.support.text import columns, count, paragraph

# Light in glass of index 1.4, in km/s. That is a little quicker than in any telecom fibre, so that
# what does not fit at this speed surely does not.
_FIBRE_SPEED = 299_792.458 / 1.4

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
    """Name the links whose tries cannot be as quick as they are said to be."""
    notes = (_timing_note(link, switch) for link in hardware_of(switch).links)
    found = [f"Note: {note}." for note in notes if note]
    if (others := len(found) - _MOST_NOTES) > 0:
        found[_MOST_NOTES:] = [f"There are such notes on {count(others, 'more link')}."]
    return "\n".join(map(paragraph, found))


def _decibels(link: Link) -> tuple[float, float, float]:
    efficiency = 1.0 if link.efficiency is None else link.efficiency
    missed = abs(10 * math.log10(efficiency)) if efficiency else math.inf
    return fibre_decibels(link), units.LOSS.read(link.loss or "0 dB", "loss"), missed


def _timing_note(link: Link, switch: Switch) -> str | None:
    tries = tries_of(link)
    if tries < 1 - 1e-9:
        return (
            f"one try on link {link.name} outlasts a slot, and {tries:.3g} of a try counts in each"
        )
    if switch.slot_seconds is None or link.length is None or (tries == 1 and link.period is None):
        return None
    crossing = units.LENGTH.read(link.length, "length") / _FIBRE_SPEED
    if tries * crossing <= switch.slot_seconds:
        return None
    light = f"light takes at least {_time(crossing)} to cross its {link.length}"
    if link.period is not None:
        period = _time(switch.slot_seconds / tries)
        return f"link {link.name} has a period of {period}, but {light}"
    return (
        f"the {link.attempts:,} attempts of link {link.name} cannot fit in a slot of {switch.slot} "
        f"one after another: {light}"
    )


def _time(seconds: float) -> str:
    powers = units.TIME.powers
    unit = next((unit for unit, power in powers.items() if seconds >= 10.0**power), "ps")
    return f"{seconds / 10.0 ** powers[unit]:.4g} {unit}"
