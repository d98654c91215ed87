"""Turns and witnesses for stored pairs, in exact arithmetic and with no code from the solvers."""
