"""Compiled kernels on disk, each valid only for the source and the signature that made it.

numba's own cache watches only the file that defines a kernel, though machine code also holds its
callees, its constants and the order of its tuples' fields. And it finds an entry by a number that
two processes can both hand out. Here an entry is one file, which holds its own key and a checksum.

The cache only saves time. It needs private parts of numba, so all of them are reached inside
`load_overload` and `save_overload`, where any failure means that the kernel is compiled.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np

from capacity.support import source
from capacity.support.interrupts import uninterrupted

# Versions of Python may share a folder, and each tidies only its own entries.
_SUFFIX = f".{sys.implementation.cache_tag}.kernel"


class KernelCache:
    """Stands in for the cache of one of numba's dispatchers, which calls the two public methods."""

    def __init__(self, function: Callable[..., Any], no_cache: object) -> None:
        self._function, self._no_cache = function, no_cache
        # The packages' fingerprint cannot vouch for a file that lies elsewhere, or in an archive.
        self._own_source = _digest(Path(inspect.getfile(function)).read_bytes())

    def __getattr__(self, name: str) -> object:
        """Leave whatever else numba asks to its own object for a kernel that has no cache."""
        return getattr(self._no_cache, name)

    def load_overload(self, *arguments: Any, **_: object) -> object:
        """Return the compiled kernel for a signature and a target context, or None."""
        # Ctrl-C inside llvmlite can get memory freed twice.
        with suppress(Exception), uninterrupted():
            if not source.IMPORTED.edited():
                return self._load(*arguments)
        return None

    def save_overload(self, *arguments: Any, **_: object) -> None:
        """Keep the compiled kernel for a signature, and remove the entries of other source."""
        with suppress(Exception):
            if not source.IMPORTED.edited():
                self._save(*arguments)

    def _load(self, signature: object, context: Any) -> object:
        from numba.core.compiler import CompileResult

        context.refresh()
        key = self._key(signature, context.codegen())
        checksum, _, entry = self._path(key).read_bytes().partition(b"\n")
        # Machine code with a hole in it still unpickles, and would crash the process when run.
        if checksum != _digest(entry).encode():
            return None
        saved_key, code = pickle.loads(entry)
        return CompileResult._rebuild(context, *pickle.loads(code)) if saved_key == key else None

    def _save(self, signature: object, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if compiled.lifted or compiled.library.has_dynamic_globals or self._function.__closure__:
            return  # The code depends on objects of this process.
        for file in self._folder.glob(f"*{_SUFFIX}"):
            if not file.name.endswith(_ending()):
                with suppress(OSError):
                    file.unlink()
        key = self._key(signature, compiled.codegen)
        entry = dumps((key, dumps(compiled._reduce())))
        # No lock is needed: a file that is half written, or written twice over, fails its checksum.
        self._path(key).write_bytes(_digest(entry).encode() + b"\n" + entry)

    def _key(self, signature: object, codegen: Any) -> tuple[object, ...]:
        name = self._function.__module__, self._function.__qualname__
        return _build(), self._own_source, name, signature, codegen.magic_tuple()

    def _path(self, key: tuple[object, ...]) -> Path:
        return self._folder / f"{self._function.__name__}-{_digest(repr(key).encode())}{_ending()}"

    @cached_property
    def _folder(self) -> Path:
        """Where numba would cache: in NUMBA_CACHE_DIR, beside the source, or in the user's home."""
        return Path(numba.njit(cache=True)(self._function).stats.cache_path)


def _build() -> str:
    """Name what every kernel depends on."""
    return f"{source.IMPORTED.fingerprint} numba {numba.__version__} numpy {np.__version__}"


def _ending() -> str:
    """Return how the name of every entry of this build ends."""
    return f"-{_digest(_build().encode())}{_SUFFIX}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
