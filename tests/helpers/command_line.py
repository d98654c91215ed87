"""Running the commands as a user does, but in this process, which is far quicker."""

import io
import json
import shlex
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

import capacity.cli
import simulate.cli

APPS = {"capacity": capacity.cli, "simulate": simulate.cli}


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


def run(line, stdin=b""):
    """Run one command line, which may end in `> FILE`."""
    words, out, err = shlex.split(line), io.StringIO(), io.StringIO()
    target = words[-1] if words[-2:-1] == [">"] else None
    with (
        mock.patch.object(sys, "argv", words[:-2] if target else words),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        warnings.catch_warnings(),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        APPS[words[0]].main()
    if target:
        Path(target).write_text(out.getvalue(), encoding="utf-8")
    return Ran(stop.value.code, "" if target else out.getvalue(), err.getvalue())
