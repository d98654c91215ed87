"""Ctrl-C never leaves a lock taken, wherever it lands."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from capacity.support.interrupts import uninterrupted
from capacity.sweeps.workers import Workers
from simulate.engine.pacing import Pacer

pytestmark = pytest.mark.usefixtures("hearing")

TAKING_LOCKS = ("Condition.__enter__", "_AcquireFutures.__enter__")


def test_ctrl_c_waits_for_the_end_of_the_block_unless_it_comes_twice():
    survived = []

    def press(times):
        with uninterrupted():
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)
            survived.append(times)

    for times in (1, 2):
        with pytest.raises(KeyboardInterrupt):
            press(times)
    press(0)
    assert survived == [1, 0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_way_with_ctrl_c_is_kept():
    heard = []
    for handler in (signal.SIG_IGN, lambda number, _: heard.append(number)):
        signal.signal(signal.SIGINT, handler)
        with uninterrupted():
            signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is handler
    assert heard == [signal.SIGINT]


def test_another_thread_has_nothing_to_hold():
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(uninterrupted()(abs), -1).result() == 1


def interrupt(work, at):
    """Press Ctrl-C just as `work` has taken its `at`-th lock. Tell whether it took so many."""
    taken, pressed = count(), []

    def watch(frame, event, _):
        if event == "c_return" and frame.f_code.co_qualname in TAKING_LOCKS and next(taken) == at:
            try:
                signal.raise_signal(signal.SIGINT)
                pressed.append("held")
            except KeyboardInterrupt:  # Letting it go on would hang the tests.
                pressed.append("left a lock taken")

    sys.setprofile(watch)
    try:
        work()
    except KeyboardInterrupt:
        pressed.append("stopped")
    finally:
        sys.setprofile(None)
    assert pressed in ([], ["held", "stopped"])
    return bool(pressed)


def sweeping():
    def work():
        with ThreadPoolExecutor(2) as executor:
            Workers(executor=executor).each(abs, range(3), lambda *_: None)

    return work


def simulating():
    return lambda: Pacer(workers=2).map(abs, range(3))


@pytest.mark.parametrize(
    "prepare",
    [sweeping, simulating],
)
def test_ctrl_c_at_each_lock_stops_the_work_and_leaves_none_taken(prepare):
    work = prepare()
    locks = next(at for at in count() if not interrupt(work, at))
    assert locks >= 2
