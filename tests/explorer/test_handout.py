"""The page's commands mean the same in sh, cmd.exe and PowerShell."""

import html
import re
import shlex

import pytest

import capacity
from capacity import Link, Request, Switch
from capacity.explorer.views import handout


@pytest.mark.parametrize(
    ("name", "quoted"),
    [
        *((name, f'"{name},b"') for name in ("a", "a b", "R&D (o'clock)", "a|c;<d>^", "东京")),
        *((name, '"00,1"') for name in ('a"', "$a", "%PATH%", "a`", "a\\", "a!", "“a”", "a,c")),
    ],
)
def test_the_axes_are_in_double_quotes_with_nothing_that_a_shell_expands(name, quoted):
    names = [name, "b", "0"]
    switch = Switch([Link("link", 0.5)], [Request(["link"], rate=0.1, name=each) for each in names])
    line = html.unescape(re.findall("<code[^>]*>(.*?)</code>", handout.commands(switch, (0, 1)))[2])
    assert line == f"capacity region switch.toml --axes={quoted}"
    axes = shlex.split(line)[-1].removeprefix("--axes=").split(",")
    assert capacity.region(switch, axes=axes).axes == (name, "b")
