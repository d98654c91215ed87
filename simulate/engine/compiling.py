"""How numba compiles the kernels that run once a slot, or more often.

They allocate nothing, so they do without numba's reference counts. Those would be raised and
lowered for every array of every argument in every call, which takes far longer than the work.

Two idioms recur in the kernels:

- `array[np.uint64(i)]` is `array[i]`. An unsigned index spares numba's test for a negative one.
- A *step* is a unit of work of about a nanosecond. Steps are counted and not timed, so that
  whatever is decided by them can be repeated.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from capacity.support.compiled import kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A kernel returns after about this many steps, so that Ctrl-C is heard.
STEPS_A_CALL = 100_000 if numba.config.DISABLE_JIT else 30_000_000


def _lean_options() -> dict[str, bool]:
    """Return the numba option that turns reference counting off, if this numba has it.

    The option is private. Should numba drop it, kernels are slower and give the same answers.
    """
    try:
        pkgutil.resolve_name("numba.core.cpu:CPUTargetOptions._nrt")
    except (ImportError, AttributeError):
        return {}
    return {"_nrt": False}


def lean_kernel(function: _Function) -> _Function:
    """Compile with numba, without reference counting, a function that allocates no array."""
    if numba.config.DISABLE_JIT:
        # Hashes and random bits wrap around on purpose, which only plain numpy warns of.
        return np.errstate(over="ignore")(function)
    return kernel(function, **_lean_options())


def subroutine(function: _Function) -> _Function:
    """Let compiled kernels call `function`, inlined. From Python it stays as it is."""
    options = {"error_model": "numpy", "forceinline": True, **_lean_options()}
    return cast(_Function, register_jitable(**options)(function))


def compiled_for(loop: Any, *arguments: Any) -> Any:
    """Return `loop` compiled for these arguments' types, which a call then need not infer again."""
    if numba.config.DISABLE_JIT:
        return loop
    return loop.compile(tuple(map(numba.typeof, arguments)))


def compiled_with(
    loop: Any, choose: Any, workspace: Any, arrays: Any, slot: Any, *others: Any
) -> Any:
    """Compile `loop(choose, workspace, arrays, slot, *others)` for these arguments' types.

    `choose` is a policy's kernel and `workspace` its own data. The last of `others` must be the
    random generator. Declaring `choose` as a function pointer gives it and the loop a cache entry
    each. Left to infer its type, numba would compile the loop afresh in every process.

    Returns the compiled loop, which takes the same arguments.
    """
    if numba.config.DISABLE_JIT:
        return loop
    types = [numba.typeof(example) for example in (workspace, arrays, slot, *others)]
    # choose(workspace, arrays, slot, ready, rng) returns two integers.
    signature = numba.types.UniTuple(numba.int64, 2)(*types[:3], numba.int64, types[-1])
    choose.compile(signature)
    return loop.compile((numba.types.FunctionType(signature), *types))
