"""The cache of compiled kernels only ever saves time."""

import errno
import runpy
import signal
from pathlib import Path
from unittest import mock

import numba
import pytest
from numba.core import event
from numba.core.compiler import CompileResult

from capacity.support import compiled
from capacity.support.compiled import cores, kernel
from capacity.support.deadlines import Deadline


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that defines one kernel anew, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "scaling.py"

    def define(factor=2):
        text = f"def scaled(x):\n    return {factor} * x\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        return kernel(runpy.run_path(str(source), run_name=__name__)["scaled"])

    return define


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def with_a_hole(data):
    """Zeros in the machine code, as a power cut leaves them."""
    middle = len(data) // 4
    return data[:middle] + bytes(512) + data[middle + 512 :]


def entries(folder):
    """The files of machine code in a cache."""
    return sorted(file for file in folder.rglob("*") if file.suffix in (".kernel", ".nbc"))


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-40], with_a_hole])
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, damage):
    fresh()(1)
    (file,) = entries(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    second, third = fresh(), fresh()
    assert (second(21), third(21)) == (42, 42)
    assert (len(second.stats.cache_hits), len(third.stats.cache_hits)) == (0, 1)


def test_an_entry_is_loaded_only_for_its_own_signature(fresh, tmp_path):
    """Two processes that race can leave one signature's code under the other's name."""
    assert (fresh()(1), fresh()(0.25)) == (2, 0.5)
    first, second = entries(tmp_path)
    codes = first.read_bytes(), second.read_bytes()
    first.write_bytes(codes[1])
    second.write_bytes(codes[0])
    assert (repr(fresh()(1)), repr(fresh()(0.25))) == ("2", "0.5")


def test_a_full_disk_neither_stops_a_kernel_nor_revives_an_old_one(fresh, monkeypatch):
    assert fresh(2)(1) == 2
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert [fresh(30)(1), fresh(30)(1)] == [30, 30]


@pytest.mark.parametrize(
    "name",
    [
        "caching.CompileResultCacheImpl",
        "caching.FunctionCache",
        "compiler.CompileResult._rebuild",
        "compiler.CompileResult._reduce",
        "codegen.CPUCodegen.magic_tuple",
    ],
)
@pytest.mark.parametrize("changed", [False, True])
def test_kernels_outlive_a_private_part_of_numba(fresh, monkeypatch, name, changed):
    assert fresh(2)(1) == 2
    if changed:
        monkeypatch.setattr(f"numba.core.{name}", lambda: None)
    else:
        monkeypatch.delattr(f"numba.core.{name}")
    for module in sorted(Path(compiled.__file__).parent.glob("*.py")):
        if "import numba" in module.read_text("utf-8"):
            runpy.run_path(str(module))
    assert [fresh(2)(1), fresh(30)(1), fresh(30)(1)] == [2, 30, 30]


@pytest.mark.usefixtures("hearing")
def test_ctrl_c_does_not_break_off_the_loading_of_machine_code(fresh, monkeypatch):
    fresh()(1)
    rebuild, finished = CompileResult._rebuild, []

    def pressed_in(*parts):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)
        return rebuild(*parts)

    monkeypatch.setattr(CompileResult, "_rebuild", pressed_in)
    with pytest.raises(KeyboardInterrupt):
        fresh()(1)
    assert finished


def test_options_reach_numba():
    assert kernel(with_a_hole, _nrt=False).targetoptions["_nrt"] is False


def test_with_compiling_turned_off_a_kernel_is_its_function(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert kernel(with_a_hole, _nrt=False) is with_a_hole


def test_cores_are_counted_as_loky_counts_them_under_a_quota(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert cores() == 1


def test_compiling_uses_none_of_a_time_limit():
    now = mock.Mock(return_value=0.0)
    with mock.patch("time.monotonic", now), mock.patch("time.perf_counter", now):
        deadline = Deadline.after(10)
        with event.trigger_event("numba:compile"):
            now.return_value += 20
            with event.trigger_event("numba:compile"):  # A callee, which must count only once.
                now.return_value += 30
        now.return_value += 4
        assert deadline.seconds_left == pytest.approx(6)
