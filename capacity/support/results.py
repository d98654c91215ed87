"""What every result has in common: frozen attributes, strict JSON and a readable report."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from capacity.support.arrays import frozen
from capacity.support.text import printable


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An answer. Subclasses are dataclasses with the same three options as this one.

    Each field is a JSON key, unless it is declared with `field(repr=False)`. So is each
    property that is named in `_LAZY_KEYS`.
    """

    _LAZY_KEYS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, field.name, frozen(value))

    def __getstate__(self) -> dict[str, Any]:
        return {name: _packed(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _unpacked(value) for name, value in state.items()})

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values, with None for what is not finite."""
        keys = [*(field.name for field in fields(self) if field.repr), *self._LAZY_KEYS]
        return {key: _plain(getattr(self, key)) for key in keys}

    def _report(self) -> str:
        """Write the answer for a person."""
        return "\n".join(f"{key}: {value}" for key, value in self.to_dict().items())

    def __repr__(self) -> str:
        return printable(self._report())

    def _repr_html_(self) -> str:
        # The class names stop MathJax from typesetting the dollar signs in a name.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'


class _WasReadOnly(dict[Any, Any]):
    """Stands in for a read-only mapping, which cannot be pickled or copied."""


def _packed(value: object) -> object:
    if isinstance(value, MappingProxyType):
        return _WasReadOnly({key: _packed(item) for key, item in value.items()})
    if type(value) is tuple:
        return tuple(map(_packed, value))
    return value


def _unpacked(value: object) -> object:
    if isinstance(value, _WasReadOnly):
        return MappingProxyType({key: _unpacked(item) for key, item in value.items()})
    if type(value) is tuple:
        return tuple(map(_unpacked, value))
    return frozen(value) if isinstance(value, np.ndarray) else value


def _plain(value: object) -> object:
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
