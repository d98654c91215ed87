"""A real scheduler and real workers, all on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import types
from contextlib import ExitStack, suppress

import pytest
from distributed import Client
from sweeping import PAPER, command, wait_until

import simulate
from capacity import InputError, SolverError, sweep
from capacity.support import progress
from capacity.sweeps.cluster import Cluster as Connection

_LOCAL = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"


class Cluster:
    """A new scheduler, a client of it, and workers on demand."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self.scheduler = self._start(f"scheduler --port 0 --scheduler-file {folder}/contact.json")
        wait_until(self.address)
        self.client = stack.enter_context(Client(self.address(), set_as_default=False))

    def address(self):
        with suppress(FileNotFoundError, json.JSONDecodeError):
            return json.loads((self._folder / "contact.json").read_text())["address"]

    def worker(self, name, **options):
        flags = f"--nthreads 1 --no-nanny --local-directory {self._folder} --name {name}"
        return self._start(f"worker {self.address()} {flags}", **options)

    def _start(self, line, **options):
        process = subprocess.Popen(command(f"dask {line} {_LOCAL}"), **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def test_killing_a_worker_changes_no_row(cluster, out, tmp_path):
    client = cluster.client
    workers = {name: cluster.worker(name) for name in ("doomed", "spared")}
    client.wait_for_workers(2, timeout=240)
    about = client.scheduler_info()["workers"]
    (doomed,) = (address for address in about if about[address]["name"] == "doomed")
    killed_at = []

    def kill_in_mid_task(_, share):
        if not killed_at and share >= 0.1 and client.processing()[doomed]:
            workers["doomed"].kill()
            killed_at.append(share)

    options = {"vary": {"p": "0.7:1:40"}, "slots": 10**6, "seed": 0}
    with progress.watch(kill_in_mid_task):
        result = simulate.sweep(PAPER, out=out, scheduler=client.scheduler.address, **options)
    assert killed_at
    assert (result.failed, len(client.nthreads())) == (0, 1)
    simulate.sweep(PAPER, out=tmp_path / "local.csv", workers=1, **options)
    assert out.read_bytes() == (tmp_path / "local.csv").read_bytes()


def test_another_version_is_refused_and_each_loss_is_told_in_one_line(cluster, out, tmp_path):
    """One story, since each process takes seconds to start."""
    (tmp_path / "capacity").mkdir()
    (tmp_path / "capacity" / "__init__.py").touch()
    worker = cluster.worker("old", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    cluster.client.wait_for_workers(1, timeout=240)
    for where in ({"scheduler": cluster.address()}, {"executor": cluster.client.get_executor()}):
        with pytest.raises(InputError, match="a worker has another: an older one"):
            sweep(PAPER, {"p": [1]}, out=out, **where)
    assert not out.exists()

    def stall():
        module = sys.modules["capacity.sweeps.versions"] = types.ModuleType("versions")
        module.version = lambda: time.sleep(240)

    cluster.client.run(stall)
    line = f"capacity sweep example:paper --vary p=0:1:50 --scheduler {cluster.address()}"
    with subprocess.Popen(command(line), stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: any(cluster.client.processing().values()))
        cluster.client.close()
        worker.kill()
        assert "has no workers left. The sweep waits" in process.stderr.readline()
        cluster.scheduler.kill()
        (last_words,) = process.stderr.read().splitlines()
    assert process.returncode == 3
    assert f"the Dask scheduler at {cluster.address()} stopped answering" in last_words


@pytest.mark.parametrize("accepts", [False, True])
def test_an_unreachable_or_silent_scheduler_is_named(out, monkeypatch, accepts):
    monkeypatch.setattr("capacity.sweeps.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if accepts:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match=f'no Dask scheduler answers at "{address}"'):
            sweep(PAPER, {"p": [1]}, out=out, scheduler=address)
    assert not out.exists()


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"qswitch-capacity\[dask\]"):
        sweep(PAPER, {"p": [1]}, scheduler="never used")


def test_a_scheduler_that_falls_silent_is_given_up(monkeypatch):
    monkeypatch.setattr("capacity.sweeps.cluster.SILENCE_SECONDS", 0.01)
    over = threading.Event()
    client = types.SimpleNamespace(status="running", get_executor=dict, nthreads=over.wait)
    with pytest.raises(SolverError, match="stopped answering"):
        Connection(client, "nowhere").poll()
    over.set()
