"""No edit to either package leaves a stale kernel, even one far from the kernel's own file."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]

PAIR = """
from collections import namedtuple
Pair = namedtuple("Pair", "{}")
"""

PROBE = """
from capacity.constant import FACTOR
from simulate.engine.compiling import lean_kernel

@lean_kernel
def scaled_first(pair):
    return FACTOR * pair.first
"""

PROGRAM = """
import pathlib, sys
import capacity.support.compiled
if sys.argv[1:]:
    pathlib.Path("capacity/constant.py").write_text(sys.argv[1])
from simulate.pair import Pair
from simulate.probe import scaled_first
print(scaled_first(Pair(first=1, second=7)), len(scaled_first.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Copy the packages, add a kernel, and return a way to get its answer and its cache hits."""
    for package in ("capacity", "simulate"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignored)
        (tmp_path / package / "__init__.py").write_text("")  # This spares a second of imports.
    (tmp_path / "capacity/constant.py").write_text("FACTOR = 2")
    (tmp_path / "simulate/pair.py").write_text(PAIR.format("first second"))
    (tmp_path / "simulate/probe.py").write_text(PROBE)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def in_a_new_process(*arguments):
        command = [sys.executable, "-B", "-c", PROGRAM, *arguments]
        printed = subprocess.check_output(command, cwd=tmp_path, env=settings)
        return tuple(map(int, printed.split()))

    return in_a_new_process


def test_an_edit_to_either_package_replaces_the_cached_kernel(run, tmp_path):
    assert run() == (2, 0)
    (tmp_path / "simulate/pair.py").write_text(PAIR.format("second first"))
    assert run() == (2, 0)
    (tmp_path / "capacity/constant.py").write_text("FACTOR = 3")
    assert run() == (3, 0)
    assert len([file for file in (tmp_path / "cache").rglob("*") if file.is_file()]) == 1


def test_an_edit_between_two_imports_neither_reads_nor_spoils_the_cache(run, tmp_path):
    assert run() == (2, 0)
    assert run("FACTOR = 50") == (50, 0)
    (tmp_path / "capacity/constant.py").write_text("FACTOR = 2")
    assert run() == (2, 1)
