"""Simulation of a quantum switch."""
