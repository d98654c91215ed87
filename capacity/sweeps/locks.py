"""One sweep at a time on a file. The system frees the lock however its holder ends."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from capacity.support.errors import InputError
from capacity.support.output import PathLike, writing

_held: set[BinaryIO] = set()


@contextmanager
def exclusive(path: PathLike) -> Iterator[None]:
    """Lock a hidden file beside `path`, which itself gets replaced and so cannot hold the lock."""
    target = Path(os.path.realpath(path))
    marker = target.with_name(f".{target.name}.lock")
    with writing(path):
        file = marker.open("ab")
    try:
        with file:
            if not _take(file) or not _is_at(file, marker):
                raise InputError(
                    f"{path}: another sweep is writing to it. Wait, or use another file."
                )
            _held.add(file)
            try:
                yield
            finally:
                _held.discard(file)
                _remove(marker)  # While it is locked, or it might be the next holder's.
    finally:
        if sys.platform == "win32":
            _remove(marker)  # Windows removes no file that is open, so the last to close it does.


def _remove(marker: Path) -> None:
    with suppress(OSError):
        marker.unlink()


def _take(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks at all, which is no reason to refuse to run.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _is_at(file: BinaryIO, marker: Path) -> bool:
    """Tell whether `file` is still the marker: its last holder may just have removed it."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), marker.stat())
    except FileNotFoundError:
        return False


def _let_go() -> None:
    """A forked worker of a user's executor may outlive the sweep, and must not keep its lock."""
    while _held:
        _held.pop().close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go)
