"""How kernels are compiled and cached, and how many can run at once."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from capacity.support.deadlines import CLOCK
from capacity.support.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: object) -> _Function:
    """Compile `function` on first use, without the GIL, and cache it on disk if that is possible.

    `options` are further options for numba.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(AttributeError, OSError):  # numba has changed, or there is no source to read.
        compiled._cache = KernelCache(function, compiled._cache)
    return cast(_Function, compiled)


def cores() -> int:
    """Return the number of cores that this process may use, given its affinity and CPU quota."""
    from loky import cpu_count

    return int(cpu_count())


class _CompileTimer(event.Listener):  # type: ignore[misc]
    """Keeps compilation off the clock of time limits. numba compiles in one thread at a time."""

    def on_start(self, _: object) -> None:
        CLOCK.start_compiling()

    def on_end(self, _: object) -> None:
        CLOCK.stop_compiling()


event.register("numba:compile", _CompileTimer())
