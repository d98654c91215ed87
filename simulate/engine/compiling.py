"""How the kernels that run once a slot, or more often, are compiled.

They allocate nothing, so they do without numba's reference counts. Those would be raised and
lowered for every array of every plan in every call, which takes far longer than the work itself.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from capacity.support.compiled import kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])


def lean_kernel(function: _Function) -> _Function:
    """Compile a kernel that never makes an array."""
    compiled: Any = kernel(function)
    compiled.targetoptions["_nrt"] = False
    return cast(_Function, compiled)


def subroutine(function: _Function) -> _Function:
    """Let the lean kernels of the same file call `function`. From Python it stays as it is."""
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True}
    return cast(_Function, register_jitable(**options)(function))
