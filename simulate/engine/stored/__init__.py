"""Switches whose links keep pairs from one slot to the next."""
