"""What both commands do around their work: output, progress, errors and exit codes."""

import atexit
import gc
import io
import json
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from contextlib import ExitStack, suppress
from enum import IntEnum
from importlib import metadata
from typing import Annotated, Any, NoReturn

import typer
from numba.core import event

from capacity.support import progress
from capacity.support.errors import InputError, SolverError
from capacity.support.results import Result
from capacity.support.text import printable


class Exit(IntEnum):
    """The exit codes."""

    YES = 0
    NO = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    INTERRUPTED = 130


def new_app(name: str, summary: str, example: str) -> typer.Typer:
    """Return a command with `--version`, whose help is plain text and ends with an example."""
    app = typer.Typer(
        name=name,
        help=summary,
        epilog=examples(example),
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    def show_version(asked: bool) -> None:
        if asked:
            print(f"qswitch-capacity {metadata.version('qswitch-capacity')}")
            raise typer.Exit

    version_option = typer.Option(
        "--version", callback=show_version, is_eager=True, help="Show the version and exit."
    )

    @app.callback()
    def _options(version: Annotated[bool, version_option] = False) -> None:
        pass

    return app


def examples(*commands: str) -> str:
    """Return the end of a `--help`. The backspace asks that its lines be kept."""
    heading = "Examples:" if len(commands) > 1 else "Example:"
    return "\n  ".join([f"\b\n{heading}", *commands])


def finish(result: Result | str, as_json: bool, answer: bool | None = True) -> NoReturn:
    """Print a result, and exit with the code for its answer: yes, no, or None for undecided."""
    _display.close()
    if as_json and isinstance(result, Result):
        result = json.dumps(result.to_dict(), allow_nan=False)
    print(result, flush=True)
    raise typer.Exit({True: Exit.YES, False: Exit.NO, None: Exit.UNDECIDED}[answer])


def run(app: typer.Typer) -> None:
    """Run a command so that whatever goes wrong ends in a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # A last collection of numba's objects takes a tenth of a second.
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    try:
        with progress.watch(_display.show), event.install_listener("numba:compile", _Compiling()):
            try:
                app(prog_name=app.info.name)
            finally:
                _display.close()
    except SystemExit as stop:
        _review(stop)
        raise
    except (Exception, KeyboardInterrupt) as error:
        _explain(error)


def _review(stop: SystemExit) -> None:
    """Typer ends some failures with exit code 1, which here would read as "no"."""
    reason = stop.__context__
    if isinstance(reason, BrokenPipeError):
        os._exit(128 + getattr(signal, "SIGPIPE", 13))
    if stop.code == Exit.INTERRUPTED:
        _interrupt()
    if stop.code == Exit.NO and not isinstance(reason, typer.Exit):
        _explain(stop if reason is None else reason.__cause__ or reason)


def _explain(error: BaseException) -> NoReturn:
    if isinstance(error, InputError):
        _fail(str(error), Exit.BAD_INPUT)
    if _interrupted(error):
        _interrupt()
    if isinstance(error, MemoryError):
        _fail("the machine ran out of memory.", Exit.UNDECIDED)
    if isinstance(error, SolverError | OSError):
        _fail(str(error), Exit.UNDECIDED)
    if os.environ.get("QSWITCH_TRACEBACK"):
        traceback.print_exception(error)
    _fail(f"internal failure: {error!r}. QSWITCH_TRACEBACK=1 shows where.", Exit.UNDECIDED)


def _interrupted(error: BaseException | None) -> bool:
    """Tell whether Ctrl-C is behind an error: compiled code wraps it in others."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _interrupted(error.__cause__ or error.__context__)
    )


def _interrupt() -> NoReturn:
    _say("Interrupted.")
    # A queue's feeder ends by itself, and only an orderly shutdown frees that queue's semaphores.
    others = (thread for thread in threading.enumerate() if thread.name != "QueueFeederThread")
    if any(thread.daemon for thread in others):
        os._exit(Exit.INTERRUPTED)  # A thread left inside HiGHS can crash an orderly shutdown.
    sys.exit(Exit.INTERRUPTED)


def _say(message: str) -> None:
    with suppress(OSError):  # With nowhere to say it, the exit code must still be right.
        print(printable(message), file=sys.stderr, flush=True)


def _fail(message: str, code: Exit) -> NoReturn:
    _say(f"Error: {message}")
    sys.exit(code)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel is not in the cache."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            _say("Compiling for this machine. Later runs reuse the result.")

    def on_end(self, _: object) -> None:
        pass


class _Display:
    """A progress bar on standard error, if that is a terminal and the work proves long."""

    def __init__(self) -> None:
        self._appears_at = time.monotonic() + 1.0
        self._open = ExitStack()
        self._bar: Any = None

    def show(self, text: str, fraction: float | None) -> None:
        if self._bar is None:
            if time.monotonic() < self._appears_at or not sys.stderr.isatty():
                return
            self._bar = self._open.enter_context(_new_bar())
            self._bar.add_task("", total=None)
        total = None if fraction is None else 1.0
        self._bar.update(0, description=printable(text), total=total, completed=fraction or 0.0)

    def close(self) -> None:
        self._open.close()
        self._bar = None


def _new_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )


_display = _Display()
