"""The capacity region of a quantum entanglement switch."""

from capacity.files.switch_file import load
from capacity.model import Link, Purification, Request, Switch
from capacity.support.errors import InputError, LimitError, SolverError

__all__ = [
    "InputError",
    "LimitError",
    "Link",
    "Purification",
    "Request",
    "SolverError",
    "Switch",
    "load",
]
