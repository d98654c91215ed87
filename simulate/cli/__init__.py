"""The `simulate` command."""

from capacity.cli import shell
from simulate.cli import commands, sweep

app = shell.new_app(
    "simulate",
    "Simulate a quantum switch: is a load stable, where is the boundary, and does theory agree?",
    "simulate validate example:three-users",
)
for command, examples in (commands.EXAMPLES | sweep.EXAMPLES).items():
    app.command(epilog=shell.examples(*examples))(command)


def main() -> None:
    """Run the command."""
    shell.run(app)
