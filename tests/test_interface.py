"""The public interface is a promise. interface.txt may gain entries, and must not lose any."""

import dataclasses
import inspect
from pathlib import Path

import typer
from command_line import APPS

import capacity
import simulate
from capacity.support.results import Result

PINNED = set((Path(__file__).parent / "interface.txt").read_text("utf-8").splitlines())
BUILT_BY_USERS = ("Link", "Network", "Node", "Purification", "Request", "Solver", "Switch")
# What the solvers and the simulator read of a network. The manual does not offer it.
INTERNAL = {
    f"capacity.Network.{name}"
    for name in (
        *("link_ends", "node_max_swaps", "node_q", "request_nodes"),
        *("request_routes", "route_switch", "routes"),
    )
}


def interface():
    """One line for each name, argument, attribute, flag and JSON key."""
    for module in (capacity, capacity.plots, simulate, simulate.plots):
        for name in module.__all__:
            yield from _member(f"{module.__name__}.{name}", getattr(module, name))
    for kind in Result.__subclasses__():
        fields = dataclasses.fields(kind)
        yield from (f"json {kind.__name__}.{field.name}" for field in fields if field.repr)
        yield from (f"json {kind.__name__}.{key}" for key in kind._LAZY_KEYS)
    for name, cli in APPS.items():
        for word, command in typer.main.get_command(cli.app).commands.items():
            for parameter in command.params:
                yield from (f"$ {name} {word} {flag}" for flag in parameter.opts if flag[0] == "-")


def _member(path, value):
    yield path
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        hidden = {field.name for field in fields if not (issubclass(value, Result) and field.repr)}
        for name in hidden | set(vars(value)):
            if not name.startswith("_") and f"{path}.{name}" not in INTERNAL:
                yield from _member(f"{path}.{name}", getattr(value, name, None))
        if value.__name__ not in BUILT_BY_USERS:
            return  # Users receive the other classes, and never build them.
    elif not inspect.isroutine(value) or inspect.isdatadescriptor(value) or not callable(value):
        return
    for place, parameter in enumerate(inspect.signature(value).parameters.values()):
        if parameter.name != "self":
            where = "*" if parameter.kind == parameter.KEYWORD_ONLY else place
            yield f"{path}({where}: {parameter.replace(annotation=parameter.empty)})"


def test_nothing_promised_is_gone():
    assert sorted(PINNED - set(interface())) == []


def test_nothing_is_public_by_accident():
    assert sorted(set(interface()) - PINNED) == []
