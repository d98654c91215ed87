"""How kernels are compiled and cached, and how many can run at once."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

from capacity.support.interrupts import uninterrupted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: object) -> _Function:
    """Compile `function` on first use, without the GIL, and cache it on disk if that is possible.

    `options` are further options for numba. Kernels that call each other must share a file: the
    cache misses edits to a callee elsewhere.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable.
        compiled._cache = _DispensableCache(function)  # As cache=True does with numba's own.
    return cast(_Function, compiled)


def cores() -> int:
    """Return the number of cores that this process may use, given its affinity and CPU quota."""
    from loky import cpu_count

    return int(cpu_count())


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Machine code with a hole in it still unpickles, and would crash the process when run."""

    def reduce(self, compiled: object) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, context: object, payload: tuple[int, bytes]) -> object:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise pickle.UnpicklingError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(data))


class _DispensableCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that only saves time: if it cannot be read or written, the kernel is compiled."""

    _impl_class = _Checksummed

    def load_overload(self, signature: object, context: object) -> object:
        try:
            with uninterrupted():  # Ctrl-C inside llvmlite can get memory freed twice.
                return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise nearly anything.
            self._forget()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # The index is written first, and may now point to the code of an older source file.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()
