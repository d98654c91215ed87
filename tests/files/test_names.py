"""A name stays text wherever it goes."""

import io

import pytest

import capacity
from capacity import InputError, Link, Request, Switch

NAMES = ["\x1b[31m[bold]<b>&", r"$\frac{_%#$"]
SWITCH = Switch([Link(NAMES[0], 0.5)], [Request(NAMES[:1], rate=0.1, name=name) for name in NAMES])


@pytest.mark.parametrize(
    "ask",
    [
        capacity.allocate,
        capacity.check,
        capacity.describe,
        capacity.margin,
        capacity.project,
        capacity.region,
        capacity.sensitivity,
        lambda switch: capacity.threshold(switch, f"{NAMES[0]}.p"),
    ],
)
def test_in_a_terminal_and_in_a_notebook(ask):
    result = ask(SWITCH)
    assert r"\x1b[31m[bold]<b>&" in str(result)
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;&amp;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_in_an_error():
    with pytest.raises(InputError) as error:
        Link(NAMES[0], 2)
    assert "\x1b" not in str(error.value)


def test_in_latex():
    assert r"\text{\$\textbackslash{}frac\{\_\%\#\$}" in capacity.region(SWITCH).latex()


def test_in_a_plot():
    ax, picture = capacity.plots.region({NAMES[1]: capacity.region(SWITCH)}), io.StringIO()
    ax.figure.savefig(picture, format="svg")  # As mathematics, the name would not parse.
    assert ax.get_ylabel() == r"\$\frac{_%#\$ (per slot)"
