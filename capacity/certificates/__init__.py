"""Proofs of a margin that can be saved, and rechecked with no LP solver."""
