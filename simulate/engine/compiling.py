"""How the kernels that run once a slot, or more often, are compiled.

They allocate nothing, so they do without numba's reference counts. Those would be raised and
lowered for every array of every plan in every call, which takes far longer than the work itself.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from capacity.support.compiled import kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A kernel returns after about this many nanoseconds, so that Ctrl-C is heard.
STEPS_A_CALL = 100_000 if numba.config.DISABLE_JIT else 30_000_000


def _lean_options() -> dict[str, bool]:
    """The option is private. Should numba drop it, kernels are slower and give the same answers."""
    try:
        pkgutil.resolve_name("numba.core.cpu:CPUTargetOptions._nrt")
    except (ImportError, AttributeError):
        return {}
    return {"_nrt": False}


def lean_kernel(function: _Function) -> _Function:
    """Compile a kernel that never makes an array."""
    if numba.config.DISABLE_JIT:
        # Hashes and random bits wrap around on purpose, which only plain numpy warns of.
        return np.errstate(over="ignore")(function)
    return kernel(function, **_lean_options())


def subroutine(function: _Function) -> _Function:
    """Let lean kernels call `function`. From Python it stays as it is."""
    options = {"error_model": "numpy", "forceinline": True, **_lean_options()}
    return cast(_Function, register_jitable(**options)(function))


def compiled_with(loop: Any, choose: Any, plan: Any, arrays: Any, slot: Any, *others: Any) -> Any:
    """Compile `loop(choose, plan, layout, slot, *others)`, whose last argument is the generator.

    Declaring the policy `choose` as a function pointer gives it and the loop a cache entry each.
    Left to infer the type, numba would compile the loop afresh in every process.
    """
    if numba.config.DISABLE_JIT:
        return loop
    types = [numba.typeof(example) for example in (plan, arrays, slot, *others)]
    signature = numba.types.UniTuple(numba.int64, 2)(*types[:3], numba.int64, types[-1])
    choose.compile(signature)
    return loop.compile((numba.types.FunctionType(signature), *types))
