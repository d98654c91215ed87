"""Phrases that several reports share."""

import math

import numpy as np

from capacity.model import Switch
from capacity.model.cautions import is_stepwise
from capacity.support.arrays import Floats
from capacity.support.text import ends, figure, known_digits, rounded_down, rounded_up

_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def why_no_waits(switch: Switch) -> str:
    """Say why a switch's waiting times would mean nothing, or else return ""."""
    reason = (
        'with swapping = "stepwise", memories are perfect and unlimited, so a network that '
        "stocked pairs in advance could make its waits as short as it liked"
    )
    return reason if is_stepwise(switch) else ""


def how_rare_types_are_measured(switch: Switch) -> str:
    """Name the evidence that covers types too rare for a run, to follow "on" or "from"."""
    if is_stepwise(switch):
        return "a separate run at full load, long enough to hold many of each"
    return "states drawn given that each type's links are up"


def short_count(number: int) -> str:
    """Write "40,000" or "1e12"."""
    return f"{number:,}" if number < 10**10 else figure(float(number), 3)


def slot_count(slots: int) -> str:
    """Write "40,000 slots" or "1e12 slots"."""
    return "1 slot" if slots == 1 else f"{short_count(slots)} slots"


def agreement(agree: bool | None) -> str:
    """Write the headline of a validation."""
    answer = {True: "agree", False: "disagree", None: "could not be compared in full"}
    return f"Theory and simulation {answer[agree]}"


def percent(share: float) -> str:
    """Write 0.99 as "99%" and 0.01234 as "1.234%"."""
    return f"{figure(100 * share)}%"


def share(fraction: float) -> str:
    """Write a share of capacity as "92.9%", or "?" if it was not measured."""
    return f"{fraction:.1%}" if math.isfinite(fraction) else "?"


def share_ends(lower: float, upper: float, least: float, most: float) -> tuple[str, str]:
    """Write an interval for a scale as shares of a capacity that lies from `least` to `most`.

    No policy passes capacity, so the shares stop at 100%, unless the interval says that one does.
    """
    low, high = lower / most, upper / least
    return ends(low, high if low > 1 else min(high, 1.0), percent=True)


def between(lower: float, upper: float) -> str:
    """Write "between 1.14 and 1.24", rounded outward."""
    return f"between {' and '.join(ends(lower, upper))}"


def point_estimate(value: float, lower: float, upper: float) -> str:
    """Write an estimate with no more digits than its interval supports."""
    return figure(value, min(known_digits(lower, upper), 4))


def with_error(mean: float, error: float) -> str:
    """Write a mean and the half-width of its interval, both to the second digit of that.

    >>> with_error(0.250137, 0.000452), with_error(22837.2, 1204), with_error(3.14159, math.nan)
    ('0.25014 ± 0.00046', '22,800 ± 1,300', '3.14')
    """
    if math.isnan(mean):
        return "-"
    if not 0 < error < math.inf:
        return figure(mean, 4 if error == 0 else 3)
    error = rounded_up(error, 2)
    places = 1 - math.floor(math.log10(error))
    mean = round(float(mean), places) + 0.0  # Adding zero drops the sign of -0.0.
    if 0 <= places <= 6:
        return f"{mean:,.{places}f} ± {error:,.{places}f}"
    return f"{figure(mean, 7)} ± {figure(error)}"


def wait_with_ends(wait: float, lower: float, upper: float) -> str:
    """Write a waiting time and its interval, if it has one.

    >>> wait_with_ends(46, 45, 48), wait_with_ends(422.46, 401.2, math.inf)
    ('46 (45 to 48)', '422 (401 or more)')
    """
    if math.isnan(lower):
        return "-" if math.isnan(wait) else figure(wait, 3)
    rest = "or more" if math.isinf(upper) else f"to {figure(rounded_up(upper, 3))}"
    return f"{figure(wait, 3)} ({figure(rounded_down(lower, 3))} {rest})"


def share_with_ends(fraction: float, lower: float, upper: float) -> str:
    """Write a share of requests and its interval, if it has one. Only all of them are "100%".

    >>> share_with_ends(0.73419, 0.7251, 0.7432), share_with_ends(1, 0.999962, 1)
    ('73.4% (72.5 to 74.4)', '100.0000% (99.9962 to 100.0000)')
    """
    if math.isnan(fraction):
        return "-"
    detail = (1 - fraction) / 10 if math.isnan(lower) else upper - lower
    places = max(1, -1 - math.floor(math.log10(detail))) if detail > 0 else 0
    if math.isnan(lower):
        return f"{fraction:.{max(places - 2, min(places, 1))}%}"
    step = 10.0**-places
    low, high = math.floor(100 * lower / step) * step, math.ceil(100 * upper / step - 1e-9) * step
    return f"{fraction:.{places}%} ({low:.{places}f} to {high:.{places}f})"


def duration(switch: Switch, slots: int) -> str:
    """Write a number of slots as "50 ms", or as "20 slots" if a slot has no length."""
    length, unit = wait_unit(switch, np.array([float(slots)]))
    return slot_count(slots) if unit == "slots" else f"{figure(slots * length)} {unit}"


def is_too_wide(lower: float, upper: float) -> bool:
    """Tell whether an interval is wider than any that can be asked for, and so names no figure."""
    return not upper <= 1.5 * lower


def wait_unit(switch: Switch, waits: Floats) -> tuple[float, str]:
    """Return the length of a slot in the unit that suits these waits, and that unit's name."""
    if switch.slot_seconds is None:
        return 1.0, "slots"
    known = waits[waits > 0]
    typical = switch.slot_seconds * (float(np.median(known)) if len(known) else 1.0)
    unit = next((unit for unit, length in _TIME_UNITS.items() if typical >= length), "ns")
    return switch.slot_seconds / _TIME_UNITS[unit], unit


def time_unit(switch: Switch) -> tuple[float, str, str]:
    """Return the length of a slot in the reader's unit, and the names for rates and for times."""
    if switch.slot_seconds is None:
        return 1.0, "a slot", "slots"
    return switch.slot_seconds, "a second", "seconds"
