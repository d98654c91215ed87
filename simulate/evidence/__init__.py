"""What simulated counts show: intervals, verdicts, and the ways of bracketing a boundary."""
