"""Questions about the capacity region, and their answers."""
