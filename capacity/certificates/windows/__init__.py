"""The turns and witnesses of large groups, checked with no code from the solvers."""
