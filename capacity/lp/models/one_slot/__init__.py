"""The exact oracle for pairs that last one slot: a dynamic program over every T-state."""
