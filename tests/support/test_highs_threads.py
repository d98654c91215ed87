"""No thread ends with HiGHS's scheduler alive, which can deadlock on Windows."""

import threading
from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest

import capacity
from capacity.explorer.worker import Worker

scheduler_size = getattr(highspy.Highs, "getThreadSchedulerNumThreads", None)


def on_the_page(switch):
    Worker(lambda call: call()).start(map(capacity.margin, [switch]), id, id)


def enumerated(switch):
    capacity.margin(switch, method="enumerate")


def on_an_executor(switch):
    with ThreadPoolExecutor(1) as executor:
        capacity.sweep(switch, {"p": [0.5]}, executor=executor)


@pytest.mark.skipif(scheduler_size is None, reason="This highspy does not show its scheduler.")
@pytest.mark.parametrize("solve", [on_the_page, enumerated, on_an_executor])
def test_a_thread_stops_its_scheduler_before_it_ends(paper, monkeypatch, solve):
    solving, left = set(), []
    run_highs, run_thread = highspy.Highs.run, threading.Thread.run

    def noting(highs):
        solving.add(threading.current_thread())
        return run_highs(highs)

    def to_the_end(thread):
        run_thread(thread)
        if thread in solving:
            left.append(scheduler_size())

    monkeypatch.setattr(highspy.Highs, "run", noting)
    monkeypatch.setattr(threading.Thread, "run", to_the_end)
    earlier = set(threading.enumerate())
    solve(paper)
    for thread in set(threading.enumerate()) - earlier:
        thread.join(240)
    assert set(left) == {0}
