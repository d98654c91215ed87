"""Rules and cuts in polynomial time, for groups with too many states to visit."""
