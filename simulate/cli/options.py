"""Options that several of the simulator's commands share, and their parsers."""

from typing import Annotated, Any

import typer


def option(metavar: str, meaning: str, default: str | None = None) -> Any:
    """Declare an option that arrives as text, for the library to read and to explain if wrong."""
    shown = "" if default is None else f"  [default: {default}]"
    return typer.Option(metavar=metavar, help=f"{meaning}.{shown}", show_default=False)


SeedOption = Annotated[str | None, option("N", "Repeat an earlier result", "a fresh seed")]
SlotsOption = Annotated[
    str | None, option("N", "The length of a run, such as 1e7", "chosen by expected events")
]
PolicyOption = Annotated[
    str, option("NAME", "max-weight, greedy, priority, random or schedule", "max-weight")
]
PriorityOption = Annotated[
    str | None, option("NAMES", "For the policy priority, who goes first", "the file's order")
]
PrecisionOption = Annotated[str, option("SHARE", "How wide an interval may be", "2%")]
ConfidenceOption = Annotated[str, option("SHARE", "The confidence of intervals", "99%")]
TimeLimitOption = Annotated[
    str, option("SECONDS", "End after this long, with what is known", "120")
]
WorkersOption = Annotated[str | None, option("N", "The most threads to use", "one a core")]


def parse_list(text: str | None) -> list[str] | None:
    """Split "a,b" into a list."""
    return None if text is None else [entry.strip() for entry in text.split(",")]
