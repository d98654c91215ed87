"""The switch, slot by slot. Nothing here knows the capacity region."""
