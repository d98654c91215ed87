"""Phrases that several reports share."""

from capacity.model import Switch


def slot_count(slots: int) -> str:
    """Write "40,000 slots" or "1e+12 slots"."""
    return f"{slots:,} slot{'s' * (slots != 1)}" if slots < 10**10 else f"{slots:.3g} slots"


def percent(share: float) -> str:
    """Write 0.99 as "99%" and 0.01234 as "1.234%"."""
    return f"{100 * share:.4g}%"


def time_unit(switch: Switch) -> tuple[float, str, str]:
    """Return the length of a slot in the reader's unit, and the names for rates and for times."""
    if switch.slot_seconds is None:
        return 1.0, "a slot", "slots"
    return switch.slot_seconds, "a second", "seconds"
