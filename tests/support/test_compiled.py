"""The cache of compiled kernels only ever saves time."""

import errno
import runpy
import signal

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from capacity.support.compiled import cores, kernel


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


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-40], with_a_hole])
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, ending, damage):
    fresh()(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    second, third = fresh(), fresh()
    assert (second(21), third(21)) == (42, 42)
    assert (len(second.stats.cache_hits), len(third.stats.cache_hits)) == (0, 1)


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_disk_neither_stops_a_kernel_nor_revives_an_old_one(fresh, monkeypatch, step):
    assert fresh(2)(1) == 2
    monkeypatch.setattr(IndexDataCacheFile, step, full_disk)
    assert [fresh(30)(1), fresh(30)(1)] == [30, 30]


@pytest.mark.usefixtures("hearing")
def test_ctrl_c_does_not_break_off_the_loading_of_machine_code(fresh, monkeypatch):
    fresh()(1)
    load, finished = IndexDataCacheFile.load, []

    def pressed_in(cache, key):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)
        return load(cache, key)

    monkeypatch.setattr(IndexDataCacheFile, "load", pressed_in)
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
