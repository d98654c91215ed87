"""What only a real process shows: signals, pipes, encodings, terminals and start-up."""

import os
import signal
import subprocess
import sys

import pytest
import typer
from command_line import run
from families import CASES

pty = pytest.importorskip("pty")

CAPACITY = [sys.executable, "-m", "capacity"]


def test_a_closed_pipe_is_quiet_and_is_not_an_answer():
    reader, writer = os.pipe()
    os.close(reader)
    ran = subprocess.run([*CAPACITY, "describe", "example:paper"], stdout=writer, stderr=-1)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")


def test_a_terminal_that_is_not_utf_8():
    text = '[links]\n"東京" = 0.5\n[[requests]]\nusers = ["東京"]\n'.encode()
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    ran = subprocess.run([*CAPACITY, "describe", "-"], input=text, env=ascii_only, stdout=-1)
    assert ran.returncode == 0
    assert rb"\u6771\u4eac" in ran.stdout


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [(["equal-70.toml"], b"(gap "), (["pairs-11.json", "--method", "enumerate"], b"enumerated LP")],
)
def test_a_long_solve_shows_progress_and_stops_at_ctrl_c(arguments, shown):
    # Compile first: Ctrl-C inside LLVM can crash the process, and that is not what is tested here.
    warm_up = [*CAPACITY, "margin", *arguments, "--time-limit", "3"]
    subprocess.run(warm_up, cwd=CASES, capture_output=True, check=False)
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*CAPACITY, "margin", *arguments],
        cwd=CASES,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
        stdout=subprocess.PIPE,
        stderr=terminal,
        # A test run in the background would hand down its own deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        seen = b""
        while shown not in seen:
            seen += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stdout.read()) == (130, b"")
    os.close(screen)


@pytest.mark.parametrize(("thread", "orderly"), [("QueueFeederThread", True), ("solver", False)])
def test_ctrl_c_shuts_down_in_order_unless_a_thread_may_be_solving(thread, orderly):
    script = f"""if True:
        import atexit, threading, capacity.cli
        def interrupted(*_, **__):
            threading.Thread(target=threading.Event().wait, name={thread!r}, daemon=True).start()
            raise KeyboardInterrupt
        atexit.register(print, "orderly")
        capacity.check = interrupted
        capacity.cli.main()
    """
    command = [sys.executable, "-c", script, "check", "example:paper"]
    ran = subprocess.run(command, capture_output=True)
    assert (ran.returncode, b"orderly" in ran.stdout) == (130, orderly)


def test_the_first_run_says_that_it_is_compiling_and_imports_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "capacity", "check", "example:three-users"]
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.run(command, env=cold, capture_output=True) for _ in range(2))
    assert b"Compiling" in first.stderr
    assert second.stdout.startswith(b"Feasible")
    for absent in (b"Compiling", b"cvxpy", b"matplotlib", b"distributed"):
        assert absent not in second.stderr


@pytest.mark.parametrize("traceback", ["", "1"])
@pytest.mark.parametrize("error", [EOFError("Ran out of input"), typer.Abort(), SystemExit(1)])
def test_exit_code_1_is_only_ever_an_answer(monkeypatch, error, traceback):
    def fail(*_, **__):
        raise error

    monkeypatch.setenv("QSWITCH_TRACEBACK", traceback)
    monkeypatch.setattr("capacity.check", fail)
    ran = run("capacity check example:paper")
    assert ran.code == 3
    assert f"internal failure: {error!r}" in ran.err
    assert ("Traceback" in ran.err) == bool(traceback)


def test_a_plot_with_no_compiler_no_backend_and_no_latex(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    unusual = {"NUMBA_DISABLE_JIT": "1", "MPLBACKEND": "absent", "MATPLOTLIBRC": str(tmp_path)}
    ran = subprocess.run(
        [*CAPACITY, "region", "example:paper", "--plot", tmp_path / "region.png"],
        env=os.environ | unusual | {"PATH": ""},
        capture_output=True,
    )
    assert ran.returncode == 0, ran.stderr
    assert b"4 facets, 9 vertices" in ran.stdout
    assert (tmp_path / "region.png").read_bytes().startswith(b"\x89PNG")
