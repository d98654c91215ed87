"""The lock on a results file, under Windows's rules for files."""

import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from capacity import InputError
from capacity.sweeps import locks


@pytest.fixture
def as_on_windows(monkeypatch):
    """Locks are msvcrt's, and a file that is open cannot be removed."""
    fcntl, unlink = pytest.importorskip("fcntl"), Path.unlink

    def unlink_if_closed(path):
        if str(path) in (file.path for file in psutil.Process().open_files()):
            raise PermissionError
        unlink(path)

    msvcrt = SimpleNamespace(
        LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB, locking=lambda fd, mode, _: fcntl.flock(fd, mode)
    )
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(locks, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(Path, "unlink", unlink_if_closed)


@pytest.mark.usefixtures("as_on_windows")
def test_the_lock_outlasts_a_refused_rival_and_leaves_no_file(tmp_path):
    out = tmp_path / "results.csv"
    with locks.exclusive(out):
        for _ in range(2):
            with pytest.raises(InputError, match="another sweep"), locks.exclusive(out):
                pass
    assert not list(tmp_path.iterdir())
