"""Lengths that come with no unit, and lengths from coordinates."""

import math

from capacity.files.imports.draft import Notes, Place, short
from capacity.support.errors import InputError

EARTH_RADIUS_KM = 6371.0088  # The mean radius of the WGS 84 ellipsoid.

# 200 dB of fibre. A number with no unit that is larger may well be of metres.
_LONGEST_BARE_KM = 1000


def bare_length_unit(
    longest: float, given: str | None, shown: tuple[str, str] | None, notes: Notes
) -> str:
    """Return the unit of a file's lengths that state none, and note the choice.

    Args:
        longest: The largest of those lengths.
        given: The unit that the user gave, if any.
        shown: The unit that something else in the file points to, and what that is.
    """
    notes.bare_lengths = True
    if given is not None:
        doubt = f" They may be in {shown[0]}: {shown[1]}." if shown and shown[0] != given else ""
        notes.assumed.append(f"Lengths with no unit are in {given}, as --length-unit says.{doubt}")
        return given
    if shown is not None:
        notes.assumed.append(f"Lengths with no unit are taken to be in {shown[0]}: {shown[1]}.")
        return shown[0]
    if longest > _LONGEST_BARE_KM:
        raise InputError(
            f"the length {short(longest)} could be in metres or kilometres. Say which, with "
            "--length-unit m or --length-unit km."
        )
    notes.assumed.append("Lengths with no unit are taken to be in km. --length-unit m says metres.")
    return "km"


def great_circle(one: Place, other: Place) -> float:
    """Return the kilometres between two (latitude, longitude) pairs, by the haversine formula."""
    north, east = (math.radians(b - a) for a, b in zip(one, other, strict=True))
    cosines = math.cos(math.radians(one[0])) * math.cos(math.radians(other[0]))
    haversine = math.sin(north / 2) ** 2 + cosines * math.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, haversine)))
