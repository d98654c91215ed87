"""The shape of the region, and the point of it that is nearest to a load."""
