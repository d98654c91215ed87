"""`capacity describe` and `example`: looking at a switch file, and getting one to start from."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import typer

import capacity
from capacity.cli.options import JsonOption, SetOption, SwitchArgument, open_switch
from capacity.cli.shell import finish
from capacity.files.switch_file import switch_to_document
from capacity.support.results import Result


def describe(
    source: SwitchArgument, settings: SetOption = None, as_json: JsonOption = False
) -> None:
    """Show each link's p and the order of the request types."""
    finish(capacity.describe(open_switch(source, settings)), as_json)


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", show_default=False)] = None,
    as_json: JsonOption = False,
) -> None:
    """List the example switches, or print one to start from."""
    if name is None:
        summaries = {n: capacity.example(n).splitlines()[0][2:] for n in capacity.example_names()}
        finish(_Examples(summaries), as_json)
    text = capacity.example(name)
    if as_json:
        text = json.dumps(switch_to_document(capacity.loads(text)), indent=2)
    finish(text.rstrip("\n"), as_json)


@dataclass(frozen=True, eq=False, repr=False)
class _Examples(Result):
    examples: dict[str, str]

    def _report(self) -> str:
        width = max(map(len, self.examples))
        return "\n".join(f"{name:{width}}  {summary}" for name, summary in self.examples.items())


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    describe: ("capacity describe example:purified",),
    example: ("capacity example", "capacity example three-users > switch.toml"),
}
