"""The parts of the page, one to a file. Only these turn users' names into markup or labels."""
