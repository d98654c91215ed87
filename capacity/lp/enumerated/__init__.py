"""The definition written out as one LP: the reference that column generation is held to."""
