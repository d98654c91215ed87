"""Plumbing that both packages share. Nothing here knows what a switch is."""
