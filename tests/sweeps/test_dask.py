"""A real scheduler and real workers, all on the loopback interface."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from distributed import Client
from sweeping import PAPER, command, wait_until

import simulate
from capacity import InputError, sweep
from capacity.support import progress

_LOCAL = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"


@pytest.fixture
def cluster(tmp_path):
    """Yield a client of a new scheduler, and its two worker processes by name."""
    contact = tmp_path / "scheduler.json"

    def start(line):
        process = stack.enter_context(subprocess.Popen(command(f"dask {line} {_LOCAL}")))
        stack.callback(process.kill)
        return process

    def address():
        with suppress(FileNotFoundError, json.JSONDecodeError):
            return json.loads(contact.read_text())["address"]

    with ExitStack() as stack:
        start(f"scheduler --port 0 --scheduler-file {contact}")
        wait_until(address)
        worker = f"worker {address()} --nthreads 1 --no-nanny --local-directory {tmp_path}"
        workers = {name: start(f"{worker} --name {name}") for name in ("doomed", "spared")}
        client = stack.enter_context(Client(address(), set_as_default=False))
        client.wait_for_workers(2, timeout=240)
        yield client, workers


def test_killing_a_worker_changes_no_row(cluster, out, tmp_path):
    client, workers = cluster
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


def test_an_unreachable_scheduler_is_named(out, monkeypatch):
    monkeypatch.setattr("capacity.sweeps.pools.CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match=f'no Dask scheduler answers at "{address}"'):
            sweep(PAPER, {"p": [1]}, out=out, scheduler=address)
    assert not out.exists()


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"qswitch-capacity\[dask\]"):
        sweep(PAPER, {"p": [1]}, scheduler="never used")
