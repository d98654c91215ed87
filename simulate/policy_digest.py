"""A name for a user's policy that changes when the policy does, for a sweep's results file.

It is a hash of the policy's bytecode and attributes, and of all that they refer to: defaults,
closures, global variables, and the user's other functions and classes. Code in an installed library
counts only by its name. Comments, line numbers and the process make no difference. What the policy
reads from a file as it runs cannot be seen.
"""

import copyreg
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from numba.extending import is_jitted

from capacity.model import Switch
from capacity.support.errors import InputError
from capacity.support.text import quote
from capacity.sweeps.records import fingerprint
from simulate.engine.policies.custom.interface import name_of


def policy_digest(policy: object) -> str:
    """Return a policy's name and hash, such as "OldestFirst sha256:0123456789abcdef"."""
    try:
        return f"{name_of(policy)} sha256:{_Hasher(policy).hash(policy)[:16]}"
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"a results file could not tell if the policy {quote(name_of(policy))} had changed, "
            f"since part of it cannot be recorded ({error}). Remove that part, or leave out `out`."
        ) from None


class _Hasher:
    """Hashes each object once, from the hashes of its parts."""

    def __init__(self, policy: object) -> None:
        # The policy's own package is followed even if it is installed.
        self._own_package = str(getattr(policy, "__module__", "")).partition(".")[0]
        # By id. The object is kept too, so that its id is not used again.
        self._known: dict[int, tuple[object, str]] = {}

    def hash(self, value: Any) -> str:
        """Return a hash of `value` that is the same in every process."""
        if value is None or value is ... or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._known:
            self._known[id(value)] = value, "a reference to itself"
            hashes = [self.hash(part) for part in self._parts(value)]
            text = repr([type(value).__name__, hashes])
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """List all that makes `value` what it is."""
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (set, frozenset):
            return sorted(map(self.hash, value))
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if isinstance(value, Switch):
            return [fingerprint(value)]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames
            return [value.co_code, value.co_exceptiontable, value.co_consts, names]
        if isinstance(value, property | cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if is_jitted(value):
            return [value.py_func]
        if wrapped := getattr(value, "__wrapped__", None):  # A cache, or a static method.
            return [wrapped]
        # Anything else is what pickle would save of it.
        reducer = copyreg.dispatch_table.get(type(value))
        saved: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(saved, str):
            return [getattr(value, "__module__", None), saved]
        return [list(part) if isinstance(part, Iterator) else part for part in saved]

    def _class_parts(self, kind: type) -> list[Any]:
        """List a class's bases and members, less what Python keeps there for its own use."""
        if self._is_library(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        members = {
            name: member
            for name, member in vars(kind).items()
            if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
        }
        return [kind.__name__, kind.__bases__, members]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        """List a function's code, and every value from outside that the code can name."""
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        if self._is_library(function.__globals__.get("__name__", "")):
            return [function.__module__, function.__qualname__, enclosed]
        names = sorted(set(_names_in(function.__code__)))
        # `helpers.score` names a module and then its attribute, so search the user's modules too.
        scopes: list[dict[Any, Any]] = [function.__globals__, dict(enumerate(enclosed))]
        used = []
        for scope in scopes:
            found = [scope[key] for key in (*range(len(enclosed)), *names) if key in scope]
            used += found
            for module in (each for each in found if isinstance(each, ModuleType)):
                is_new = not any(vars(module) is each for each in scopes)
                if is_new and not self._is_library(module.__name__):
                    scopes.append(vars(module))
        return [function.__code__, function.__defaults__, function.__kwdefaults__, used]

    def _is_library(self, module: str) -> bool:
        """Tell whether a module is Python's, this project's, or an installed package's."""
        package = module.partition(".")[0]
        if package in ("capacity", "simulate", *sys.builtin_module_names):
            return True
        file = getattr(sys.modules.get(module), "__file__", None)
        if file is None or package == self._own_package:
            return False
        is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
        return is_installed or Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and attributes that some code uses, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
