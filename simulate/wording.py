"""Phrases that several reports share."""

import math

from capacity.model import Switch


def short_count(number: int) -> str:
    """Write "40,000" or "1e12"."""
    return f"{number:,}" if number < 10**10 else f"{number:.3g}".replace("e+", "e")


def slot_count(slots: int) -> str:
    """Write "40,000 slots" or "1e12 slots"."""
    return "1 slot" if slots == 1 else f"{short_count(slots)} slots"


def agreement(agree: bool | None) -> str:
    """Write the headline of a validation."""
    answer = {True: "agree", False: "disagree", None: "could not be compared in full"}
    return f"Theory and simulation {answer[agree]}"


def percent(share: float) -> str:
    """Write 0.99 as "99%" and 0.01234 as "1.234%"."""
    return f"{100 * share:.4g}%"


def share(fraction: float) -> str:
    """Write a share of capacity as "92.9%", or "?" if it was not measured."""
    return f"{fraction:.1%}" if math.isfinite(fraction) else "?"


def is_too_wide(lower: float, upper: float) -> bool:
    """Tell whether an interval is wider than any that can be asked for, and so names no figure."""
    return not upper <= 1.5 * lower


def time_unit(switch: Switch) -> tuple[float, str, str]:
    """Return the length of a slot in the reader's unit, and the names for rates and for times."""
    if switch.slot_seconds is None:
        return 1.0, "a slot", "slots"
    return switch.slot_seconds, "a second", "seconds"
