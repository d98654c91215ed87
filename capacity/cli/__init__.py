"""The `capacity` command."""

from capacity.cli import design, explore, feasibility, importing, shell, sweep, switches

app = shell.new_app(
    "capacity",
    "What can a quantum switch serve? Check a load, find its margin, and see what to improve.",
    "capacity check example:three-users",
)
for module in (feasibility, design, sweep, switches, importing, explore):
    for command, examples in module.EXAMPLES.items():
        name = command.__name__.rstrip("_")  # `import` is a keyword in Python.
        app.command(name, epilog=shell.examples(*examples))(command)


def main() -> None:
    """Run the command."""
    shell.run(app)
