"""Local processes and users' executors, and what happens when they are stopped."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue

import highspy
import psutil
import pytest
from sweeping import PAPER, command, paper_scale, rows_in, run, wait_until

import simulate
from capacity import InputError, SolverError, read_sweep, sweep
from capacity.support import progress, source
from capacity.support.compiled import cores
from capacity.sweeps import runner, versions
from capacity.sweeps.processes import Processes
from capacity.sweeps.workers import Workers

posix = pytest.mark.skipif(os.name != "posix", reason="It uses POSIX signals and limits.")


@contextmanager
def started(line, cwd=None):
    """Run a command as a terminal's foreground job, and leave nothing of it behind."""
    with subprocess.Popen(
        command(line),
        cwd=cwd,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@posix
def test_a_killed_sweep_leaves_no_workers_and_resumes_to_the_same_rows(out, tmp_path):
    line = f"simulate sweep example:paper --vary p=0.7:1:40 --slots 1e6 --workers 2 --out {out}"
    with started(line) as process:
        wait_until(lambda: rows_in(out) >= 3)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        wait_until(lambda: all(map(has_ended, workers)))
    assert len(workers) >= 2
    assert 3 <= (kept := rows_in(out)) < 40

    resumed = run(line)
    assert resumed.returncode == 0
    assert f"already had {kept} of" in " ".join(resumed.stdout.split())
    seed, unbroken = read_sweep(out).settings["seed"], tmp_path / "unbroken.csv"
    simulate.sweep(PAPER, {"p": "0.7:1:40"}, slots=1e6, seed=seed, workers=1, out=unbroken)
    assert out.read_bytes() == unbroken.read_bytes()


@posix
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_points_that_would_take_days(out, workers):
    grid = "--vary load=0,1,1.1,1.2 --slots 1e14"
    with started(f"simulate sweep example:paper {grid} --workers {workers} --out {out}") as process:
        wait_until(lambda: rows_in(out) == 1)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=240)
        wait_until(lambda: all(map(has_ended, children)))
    assert process.returncode == 130
    assert b"Traceback" not in errors
    assert [(row["load"], row["error"]) for row in read_sweep(out).rows] == [(0, None)]


@posix
def test_a_full_disk_keeps_the_finished_rows(out):
    import resource

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    sweep(PAPER, {"p": [1]}, workers=1)  # Caching the kernels while there is room saves time.
    line = f"capacity sweep example:paper --vary p=0.1:1:10 --workers 1 --out {out}"
    stopped = run(line, preexec_fn=fill_disk)
    assert stopped.returncode == 2
    assert 0 < (kept := rows_in(out)) < 10
    assert f"cannot be written: File too large. It keeps {kept} finished rows" in stopped.stderr
    assert out.read_bytes().endswith(b"\n")
    assert sweep(PAPER, {"p": "0.1:1:10"}, out=out, workers=1).computed == 10 - kept


@posix
def test_the_orphans_of_a_users_forking_executor_do_not_block_resuming(out, tmp_path):
    (tmp_path / "study.py").write_text(
        "import concurrent.futures as futures, multiprocessing, capacity\n"
        "pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context('fork'))\n"
        "switch, vary = capacity.load('example:paper'), {'p': '0:1:100001'}\n"
        "capacity.sweep(switch, vary, out='results.csv', executor=pool)\n"
    )
    with started("study", cwd=tmp_path) as process:
        wait_until(lambda: rows_in(out) >= 1)
        orphans = psutil.Process(process.pid).children()
        process.kill()
        process.wait()
        assert sweep(PAPER, {"p": [1]}, out=out, workers=1).computed == 1
        assert not all(map(has_ended, orphans))


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import capacity\n"
        "result = capacity.sweep(capacity.load('example:paper'), {'p': [0.5, 1]})\n"
        "print(*result.column('scale'))\n"
    )
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert list(map(float, printed.split())) == pytest.approx([paper_scale(0.5), paper_scale(1)])


def test_a_dying_worker_costs_only_the_point_that_keeps_killing_it(tmp_path):
    first_try = tmp_path / "first-try"
    first_try.touch()

    def measure(switch, _seed):
        if switch.p[0] == 0.2 and first_try.exists():
            first_try.unlink()
            os._exit(1)
        if switch.p[0] == 0.3:
            os._exit(1)
        return {"scale": 1.0, "threads": os.environ["OPENBLAS_NUM_THREADS"]}

    question = runner.Question("capacity", ("scale", "threads"), {}, measure, accept=id)
    result = runner.run(question, PAPER, {"p": "0.1:0.4:4"}, None, Workers(workers=2))
    assert list(result.column("threads")) == ["1", "1", None, "1"]
    assert "worker process died" in result.rows[2]["error"]
    assert not first_try.exists()


def test_any_executor_gives_the_same_rows_and_is_left_open(monkeypatch):
    monkeypatch.setattr("capacity.sweeps.workers._IN_FLIGHT", 3)
    options = {"vary": {"p": "0.5:1:8"}, "slots": 10**4, "seed": 0}
    with ThreadPoolExecutor(4) as executor:
        threaded = simulate.sweep(PAPER, executor=executor, **options)
        assert executor.submit(abs, -1).result() == 1
    assert threaded.rows == simulate.sweep(PAPER, workers=1, **options).rows


def test_losing_the_executor_is_not_blamed_on_the_points(out, monkeypatch):
    monkeypatch.setattr("capacity.sweeps.workers._IN_FLIGHT", 1)
    executor = ThreadPoolExecutor(1)
    with (
        progress.watch(lambda _, share: share == 0.5 and executor.shutdown()),
        pytest.raises(SolverError, match="lost its workers"),
    ):
        sweep(PAPER, {"p": "0.1:0.4:4"}, out=out, executor=executor)
    assert [(row["p"], row["error"]) for row in read_sweep(out).rows] == [(0.1, None), (0.2, None)]


def test_a_worker_of_another_version_is_refused(out, monkeypatch):
    def version():
        return "1.0" if threading.current_thread() is threading.main_thread() else "0.9"

    monkeypatch.setattr(versions, "version", version)
    with ThreadPoolExecutor(1) as executor, pytest.raises(InputError, match=r"another: 0\.9"):
        sweep(PAPER, {"p": [1]}, out=out, executor=executor)
    assert not out.exists()


def test_a_change_to_the_source_is_another_version(tmp_path, monkeypatch):
    (file := tmp_path / "capacity" / "sweeps" / "versions.py").parent.mkdir(parents=True)
    names = []
    for text in (b"a = 1\n", b"a = 1\r\n", b"a = 2\n"):
        file.write_bytes(text)
        monkeypatch.setattr(source, "IMPORTED", source.Source(tmp_path))
        names.append(versions.version.__wrapped__())
    assert names[0] == names[1] != names[2]


def test_no_wait_is_endless_since_windows_could_not_interrupt_it(monkeypatch):
    class Watched(SimpleQueue):
        def get(self, timeout=None):
            assert timeout <= 1
            return super().get(timeout=timeout)

    monkeypatch.setattr("capacity.sweeps.workers.SimpleQueue", Watched)
    with ThreadPoolExecutor(1) as executor:
        assert sweep(PAPER, {"p": [1]}, executor=executor).computed == 1


@posix
def test_ctrl_c_is_quiet_while_the_workers_start():
    def importing(process):
        with suppress(psutil.Error):
            return "popen_loky" in " ".join(process.cmdline())

    with started("capacity sweep example:paper --vary p=0:1:9999 --workers 2") as process:
        wait_until(lambda: sum(map(importing, psutil.Process(process.pid).children())) == 2)
        time.sleep(0.1)  # By now Python has put in the handler that prints a traceback.
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=240)
    assert (process.returncode, errors) == (130, b"Interrupted.\n")


@posix
@pytest.mark.parametrize(("hard", "warns"), [(24, True), (200, False)])
def test_a_low_limit_on_open_files_is_raised_or_named(hard, warns):
    import resource

    ran = run(
        "capacity sweep example:paper --vary p=0.1:1:10 --workers 3",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (24, hard)),
    )
    assert ran.returncode == 0
    assert ("Lower workers, or raise `ulimit -n`" in ran.stderr) == warns


def test_a_worker_keeps_to_one_core():
    def room():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        return cores(), highs.run() == highspy.HighsStatus.kOk

    with Processes(1) as processes:
        assert processes.submit(room).result() == (1, False)
